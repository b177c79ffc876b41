"""The paper's channel: Markov support shared by the antennas, AR(1) amplitudes."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchcsi.arguments import checks_arguments
from torchcsi.checks import require, require_memory, require_range
from torchcsi.tensors import complex_normal, uniform

# Half of the stratified draws have more active taps than usual, by so many standard deviations.
# A larger value finds rarer failures, and leaves fewer typical channels. At 2.2 those draws centre
# on the number of taps at which J-OMP fails with 40% overhead.
_TILT = 2.2


def doppler_correlation(doppler_hz: float, slot_seconds: float) -> float:
    """Slot-to-slot correlation ρ = J0(2π·doppler_hz·slot_seconds)."""
    from scipy.special import j0

    require_range("doppler_hz", doppler_hz, 0)
    require_range("slot_seconds", slot_seconds, 0)
    return float(j0(2 * math.pi * doppler_hz * slot_seconds))


@checks_arguments
@dataclass(frozen=True, kw_only=True)
class MarkovChannel:
    """Equations (3) to (5) of the paper; an active tap has unit power on each antenna.

    Attributes:
        num_antennas: M.
        num_taps: L, in samples.
        activity: μ, the probability that a tap is active.
        death_probability: p01, the probability that an active tap is off one slot later.
        doppler_hz: maximal Doppler frequency in Hz.
        slot_seconds: slot length in seconds.
        rho: amplitude correlation ρ between slots; overrides the two above.
    """

    num_antennas: int = 32
    num_taps: int = 64
    activity: float = 0.1
    death_probability: float = 0.16
    doppler_hz: float = 10.0
    slot_seconds: float = 0.5e-3
    rho: float | None = None

    def __post_init__(self) -> None:
        require_range("num_antennas", self.num_antennas, 1)
        require_range("num_taps", self.num_taps, 1)
        require(0 < self.activity < 1, f"activity must be inside (0, 1), not {self.activity}")
        require_range("death_probability", self.death_probability, 0, 1)
        require_range("the birth probability μ·p01/(1-μ)", self.birth_probability, 0, 1)
        require_range("rho", self.correlation, -1, 1)

    @property
    def correlation(self) -> float:
        """ρ in force."""
        if self.rho is not None:
            return self.rho
        return doppler_correlation(self.doppler_hz, self.slot_seconds)

    @property
    def birth_probability(self) -> float:
        """p10, which keeps the activity steady."""
        return self.activity * self.death_probability / (1 - self.activity)

    def sample(
        self,
        batch_size: int,
        num_slots: int,
        *,
        generator: torch.Generator,
        dtype: torch.dtype = torch.complex64,
    ) -> Tensor:
        """Taps [batch_size, num_slots, M antennas, L taps] on the generator's device."""
        _require_room(self, batch_size, num_slots, dtype)
        shape = (batch_size, self.num_antennas, self.num_taps)
        amplitudes = complex_normal(shape, generator, dtype)
        active = uniform((batch_size, 1, self.num_taps), generator) < self.activity
        slots = [amplitudes * active]
        for _ in range(num_slots - 1):
            amplitudes = _drifted(self, amplitudes, generator)
            active = _next_support(self, active, generator)
            slots.append(amplitudes * active)
        return torch.stack(slots, 1)


def stratified_sample(
    model: MarkovChannel, anchors: Tensor, num_slots: int, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """Taps [B, T, M, L] that cover every number of active taps, and their sampling ratios.

    This is stratified importance sampling. Rare channels with many taps carry most of an
    estimator's error. The model's number of active taps K has a binomial distribution p(K). Here
    it is drawn from q(K), an equal mixture of p and of a binomial with a higher activity. Each of
    the B trials takes one of B equal slices of q, for its slot in `anchors` [B]. From that slot the
    support's Markov chain runs both forwards and backwards.

    The second result is q(K)/p(K) for every slot, [B, T]. A sum is unbiased once each trial is
    divided by its anchor's factor or, if anchors are drawn evenly from some slots, by the mean
    over those (Veach and Guibas, SIGGRAPH 1995).
    """
    count = len(anchors)
    num_taps = model.num_taps
    activity = model.activity

    # The distributions p and q of the number of active taps.
    deviation = math.sqrt(activity * (1 - activity) / num_taps)
    higher_activity = min(activity + _TILT * deviation, (1 + activity) / 2)
    of_model = _binomial(num_taps, activity)
    proposal = (of_model + _binomial(num_taps, higher_activity)) / 2

    # Each trial gets its own slice of q, and so many active taps at random places.
    slice_numbers = uniform((count,), generator).argsort()
    quantiles = (slice_numbers + uniform((count,), generator)) / count
    num_active = torch.searchsorted(proposal.cumsum(0), quantiles).clamp(max=num_taps)
    at_anchor = uniform((count, 1, num_taps), generator).argsort() < num_active[:, None, None]

    # The chain runs T - 1 slots to either side. Each trial takes the T slots that put its anchor
    # in the right place.
    supports = [at_anchor]
    for _ in range(num_slots - 1):  # a chain of two states looks the same backwards
        supports.insert(0, _next_support(model, supports[0], generator))
        supports.append(_next_support(model, supports[-1], generator))
    slots = torch.arange(num_slots) + (num_slots - 1 - anchors[:, None])
    support = torch.stack(supports, 1).take_along_dim(slots[..., None, None], 1)

    taps = _amplitudes(model, count, num_slots, generator) * support
    ratios = proposal / of_model.clamp(min=1e-300)
    return taps, ratios[support.sum((2, 3))]


def _binomial(num_taps: int, activity: float) -> Tensor:
    """The probabilities [L + 1] that 0, 1, ... L taps are active."""
    from scipy.special import bdtr

    cumulative = torch.from_numpy(bdtr(range(num_taps + 1), num_taps, activity))
    return cumulative.diff(prepend=cumulative.new_zeros(1))


def shared_sample(
    model: MarkovChannel,
    count: int,
    num_slots: int,
    group: int,
    share: float,
    generator: torch.Generator,
) -> Tensor:
    """Taps [count, T, M, L] of which a `share` is common to each `group` of consecutive channels.

    That share of the L taps follows one chain for the whole group, so each channel alone is
    still a draw of `model`. Amplitudes stay independent.
    """
    groups = -(-count // group)
    common = uniform((groups, 1, 1, 1, model.num_taps), generator) < share
    supports = [uniform((groups, group, 1, model.num_taps), generator) < model.activity]
    for _ in range(num_slots - 1):
        supports.append(_next_support(model, supports[-1], generator))
    own = torch.stack(supports, 2)
    active = torch.where(common, own[:, :1], own).flatten(0, 1)[:count]
    return _amplitudes(model, count, num_slots, generator) * active


def _amplitudes(
    model: MarkovChannel, count: int, num_slots: int, generator: torch.Generator
) -> Tensor:
    _require_room(model, count, num_slots, torch.complex64)
    slots = [complex_normal((count, model.num_antennas, model.num_taps), generator)]
    for _ in range(num_slots - 1):
        slots.append(_drifted(model, slots[-1], generator))
    return torch.stack(slots, 1)


def _require_room(model: MarkovChannel, count: int, num_slots: int, dtype: torch.dtype) -> None:
    require_range("batch_size", count, 1)
    require_range("num_slots", num_slots, 1)
    entries = count * num_slots * model.num_antennas * model.num_taps
    require_memory("the channel draw", entries * dtype.itemsize)


def _drifted(model: MarkovChannel, amplitudes: Tensor, generator: torch.Generator) -> Tensor:
    rho = model.correlation
    innovation = complex_normal(amplitudes.shape, generator, amplitudes.dtype)
    return rho * amplitudes + math.sqrt(1 - rho**2) * innovation


def _next_support(model: MarkovChannel, active: Tensor, generator: torch.Generator) -> Tensor:
    draw = uniform(active.shape, generator)
    return torch.where(active, draw >= model.death_probability, draw < model.birth_probability)
