"""The steps that every slot after the first shares, whichever way it is then fitted.

`joint_slot` fits it together with the last few slots, and `kalman_slot` takes it into a Kalman
filter. Both first remove the slot's own gain, phase and timing, both test whether the channel is
still the same, and both may widen the window of delays afterwards.

A slot's gain, phase and timing error together are its *offset*. A UE *jitters* if its slots have
such offsets.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.channels.multipath import delayed
from torchcsi.estimators.offgrid.directions import directionality
from torchcsi.estimators.offgrid.grid import USUAL, Grid
from torchcsi.estimators.offgrid.history import History
from torchcsi.estimators.offgrid.kalman import KalmanState
from torchcsi.estimators.offgrid.posterior import Posterior
from torchcsi.estimators.offgrid.powers import PowerLearner, Prior
from torchcsi.estimators.offgrid.state import AngleDelayBelief, SlotFit
from torchcsi.estimators.offgrid.window import Window, tap_evidence, widened
from torchcsi.estimators.offsets import Offset, find_offset, small_offset
from torchcsi.tensors import abs2


@dataclass(frozen=True)
class LaterSlotTuning:
    """Chosen by hand; no script fits them.

    Attributes:
        jitter_threshold: the evidence in nats from which slots are taken to have their own gain,
            phase and timing. Removing offsets that are not there costs accuracy.
        most_jitter: the cap on that evidence, which lets it fall again.
        least_predicted: the share of its usual power that the prediction of a slot's pilots must
            have to show an offset.
        timing_penalty: the nats that a timing must gain, since it is picked among many.
        surprise: a UE starts afresh if its misfit is too high by so much per pilot of a slot.
        newly_lit: an angle is new if the newest pilots give it so many times the earlier energy.
        clear_directions: the `directionality` at which flat powers give way to powers by angle.
            It is higher than in a first slot, because estimated gains look peaked anyway.
    """

    jitter_threshold: float = 4.0
    most_jitter: float = 40.0
    least_predicted: float = 0.2
    timing_penalty: float = 2.0
    surprise: float = 2.5
    newly_lit: float = 10.0
    clear_directions: float = 1.7


TUNING = LaterSlotTuning()


class NewestPilots(NamedTuple):
    """What the newest slot's pilots are to every UE.

    Attributes:
        timing_reach: the largest timing in taps that is looked for.
        period: the distance in taps at which they confuse delays.
        newly_lit: [A], the angles that they reach and the earlier ones missed.
    """

    timing_reach: int
    period: int
    newly_lit: Tensor

    @classmethod
    def of(cls, history: History, grid: Grid, num_taps: int, period: int) -> "NewestPilots":
        is_newest = history.is_newest
        newest = grid.energy_by_angle(history.symbols[is_newest]) / is_newest.sum()
        earlier = grid.energy_by_angle(history.symbols[~is_newest]) / (~is_newest).sum()
        return cls(
            timing_reach=min(num_taps, grid.num_subcarriers // 2),
            period=period,
            newly_lit=newest > TUNING.newly_lit * earlier.clamp(min=1e-6 * newest.max()),
        )


class LaterFit(NamedTuple):
    """What a later slot gives.

    Attributes:
        aligned_y: [B, R, n], the history's y without its slots' offsets.
        surprised: [B], who must start afresh.
        kalman: the next state of the Kalman filter, if that was used.
    """

    fit: SlotFit
    aligned_y: Tensor
    surprised: Tensor
    kalman: KalmanState | None = None


class OffsetGuesses(NamedTuple):
    """The newest slot's offset with a timing and without one.

    Attributes:
        jitter: [B], the evidence in nats that the UE's slots have offsets at all.
        applies: [B], whose newest slot is taken to have one.
    """

    timed: Offset
    untimed: Offset
    jitter: Tensor
    applies: Tensor

    @property
    def jitters(self) -> Tensor:
        """[B]: whose slots are taken to have offsets."""
        return self.jitter > TUNING.jitter_threshold


class LaterSlot:
    """The newest slot of `history`, for B UEs that have started.

    Args:
        past: what was believed of them before this slot.
        known_noise: σ² [B], if it is known.
    """

    def __init__(
        self,
        posterior: Posterior,
        history: History,
        pilots: NewestPilots,
        past: AngleDelayBelief,
        known_noise: Tensor | None,
    ) -> None:
        self.posterior = posterior
        self.grid = posterior.grid
        self.history = history
        self.pilots = pilots
        self.past = past
        self.known_noise = known_noise
        self.inside = past.window.inside()
        self.is_newest = history.is_newest
        self.newest_subcarriers = history.subcarriers[self.is_newest]
        self.heard = history.live[:, -1]
        self.has_new_angles = bool(pilots.newly_lit.any())
        # Where the pilots repeat, the atoms hold those of one slot only.
        repeats = len(posterior.slot) / posterior.atoms.num_pilots
        self.learner = PowerLearner(self.grid, posterior.atoms.energy * repeats)

    def past_prior(self) -> Prior:
        """Nothing is known of angles that only the newest pilots reach; they get the mean power."""
        power = self.past.power[..., : self.inside.shape[2]].contiguous()
        if self.has_new_angles:
            at_least_mean = power.maximum(power.mean(1, keepdim=True))
            power = torch.where(self.pilots.newly_lit[:, None], at_least_mean, power)
        noise = self.past.noise if self.known_noise is None else self.known_noise
        return Prior(power, noise, self.past.flat)

    def last_estimate_at_pilots(self) -> Tensor:
        """[B, R, P]: what the newest pilots would receive of the last slot's estimate."""
        symbols = self.history.symbols[self.is_newest]
        return (self.past.response[..., self.newest_subcarriers] * symbols.T).sum(2)

    def guess_offset(self) -> OffsetGuesses:
        """Compare the newest pilots with the last estimate.

        Whether slots have offsets at all is decided by a CUSUM test: with ℓ the log likelihood
        ratio of an offset against none, jitter ← max(0, jitter + ℓ).
        """
        y = self.history.y[..., self.is_newest]
        predicted = self.last_estimate_at_pilots()
        subcarriers = self.newest_subcarriers
        size = self.grid.num_subcarriers
        timed, nats = find_offset(y, predicted, subcarriers, size, self.pilots.timing_reach)
        untimed, _ = find_offset(y, predicted, subcarriers, size, 0)

        # Pilots in directions that the past has not seen cannot be compared with it.
        symbol_power = abs2(self.history.symbols[self.is_newest]).mean()
        usual_power = abs2(self.past.response).sum(2).mean((1, 2)) * symbol_power
        predicted_power = abs2(predicted).mean((1, 2))
        comparable = self.heard & (predicted_power > TUNING.least_predicted * usual_power)

        jitter = (self.past.jitter + nats * comparable).clamp(0, TUNING.most_jitter)
        applies = (jitter > TUNING.jitter_threshold) & comparable
        return OffsetGuesses(timed.where(applies), untimed.where(applies), jitter, applies)

    def polished(self, guesses: OffsetGuesses, predicted: Tensor) -> OffsetGuesses:
        """With the timed offset fitted between its search's steps, to `predicted` [B, R, P]."""
        if not guesses.applies.any():
            return guesses
        y = self.history_without(guesses.timed)[..., self.is_newest]
        rest = small_offset(y, predicted, self.newest_subcarriers, self.grid.num_subcarriers)
        return guesses._replace(timed=guesses.timed.followed_by(rest.where(guesses.applies)))

    def likelier_offset(self, guesses: OffsetGuesses, cost: Callable[[Offset], Tensor]) -> Offset:
        """The timed or the untimed guess, by the `cost` [B] of the pilots without each.

        Paths that fade at speed can mimic a timing, and only the whole model can tell.
        """
        num_values = self.history.y.shape[1] * len(self.newest_subcarriers)

        def with_jacobian(offset: Offset) -> Tensor:
            return cost(offset) + num_values * abs2(offset.gain).log()

        timed_cost = with_jacobian(guesses.timed) + TUNING.timing_penalty
        return guesses.timed.where(timed_cost < with_jacobian(guesses.untimed), guesses.untimed)

    def history_without(self, offset: Offset) -> Tensor:
        """The history's y [B, R, n] with the newest slot divided by its `offset`."""
        factor = offset.factor(self.newest_subcarriers, self.grid.num_subcarriers)
        y = self.history.y.clone()
        y[..., self.is_newest] /= factor[:, None]
        return y

    def is_surprised(self, misfit: Tensor, num_pilots: Tensor | int) -> Tensor:
        """[B]: a chi-squared test. Under the model, the `misfit` [B] is one per received value."""
        excess = misfit / self.history.y.shape[1] - num_pilots
        too_high = excess > TUNING.surprise * len(self.newest_subcarriers)
        return too_high & self.heard & (not self.has_new_angles)

    def slot_fit(
        self,
        *,
        gains: Tensor,
        error: Tensor,
        alpha: Tensor,
        prior: Prior,
        doppler: Tensor,
        offset: Offset,
        jitter: Tensor,
    ) -> SlotFit:
        """The estimate and the next belief, from the newest slot's `gains` [B, R, Q, A, D].

        Several slots can reveal directions and weak paths that the first one hid. So flat powers
        are tested again, and the window takes in the paths that are left in α.
        """
        past = self.past
        response = delayed(self.grid.to_band(gains), past.start[:, None, None])
        flat = past.flat
        if flat.any():
            in_beams = abs2(gains[:, :, :, self.grid.dft_beams]).flatten(1, 3).mT
            flat = flat & (directionality(in_beams) < TUNING.clear_directions)
        left_over = tap_evidence(self.posterior.atoms, self.posterior.on_newest_slot(alpha))
        window = widened(past.window, left_over, self.pilots.period)

        belief = AngleDelayBelief(
            scale=past.scale,
            start=window.start,
            width=window.width,
            power=self._powers_in(window, prior),
            noise=prior.noise,
            flat=flat,
            doppler=doppler,
            jitter=jitter,
            response=response,
        )
        size = self.grid.num_subcarriers
        band = torch.arange(size, device=response.device)
        as_measured = response * offset.factor(band, size)[:, None, None]
        return SlotFit(belief, as_measured, error * abs2(offset.gain))

    def steps_added_before(self, window: Window) -> Tensor:
        """[B]: the delay steps by which a wider `window` starts earlier than the past one."""
        return USUAL * ((self.past.start - window.start) % self.grid.num_subcarriers)

    def _powers_in(self, window: Window, prior: Prior) -> Tensor:
        """The powers [B, A, 2N] from the start of a wider `window`, with a floor on new delays."""
        power = self.grid.stored_powers(prior.power)
        if torch.equal(window.width, self.past.width):
            return power
        shifts = self.steps_added_before(window).tolist()
        power = torch.stack([row.roll(n, 1) for row, n in zip(power, shifts, strict=True)])

        inside = window.inside()
        in_window = power[..., : inside.shape[2]]
        at_floor = self.learner.with_floor(in_window, prior.noise, inside)
        in_window.copy_(in_window.where(in_window > 0, at_floor))
        return power
