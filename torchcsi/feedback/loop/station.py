"""The base station's side of the closed loop."""

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.channels.array import AntennaArray, as_array
from torchcsi.channels.multipath import response_to_taps
from torchcsi.checks import require, require_memory, require_range, require_sizes
from torchcsi.estimators.base import Estimate
from torchcsi.estimators.offgrid.motion import FASTEST
from torchcsi.estimators.uplink import checked_sounding, sounding_period, wave_powers
from torchcsi.feedback.codec import are_bits
from torchcsi.feedback.loop import aiming, priors
from torchcsi.feedback.loop.kalman import Belief
from torchcsi.feedback.loop.measurements import KEPT, Measurements
from torchcsi.feedback.loop.modes import Dopplers
from torchcsi.feedback.loop.report import PILOTS_A_VALUE, REFERENCE_PILOTS, Layout
from torchcsi.feedback.loop.soundings import Soundings
from torchcsi.feedback.loop.space import Space
from torchcsi.sensing.pilots import Pilots
from torchcsi.tensors import put, rows_where, take

_REFITS, REFIT_EVERY = (1, 3, 10), 64  # soundings after which a user gets a new basis
_OWN_REFITS, _OWN_REFIT_EVERY = (4, 7, 10, 14, 19, 25), 16  # or, without any, reports
_SURPRISE = 12.0  # times the expected level, from which a report shows that the rays are others
# Levels over twice the expected add up to a doubt in the uplink, unless speed explains them.
_DOUBTFUL, _MOST_DOUBT, _SLOW = 2.0, 4.0, 0.35  # a ratio, nats, and radians a slot
_STEERING = 0.05  # the exponent by which the level moves the Doppler, if no uplink shows it

# Fitted on UMa by `scripts/fit_loop.py`. A higher floor gains there, but loses on few rays.
DOPPLER_MARGIN = 1.4  # over the uplink's figure, which leaves out the turn that all paths share
USUAL_LEVEL = 0.9  # of that expected, when the Doppler is right
OWN_FLOOR = 60.0  # times the median, below which an estimate's waves count as its error
FLOOR_SHARE = 0.01  # of the strongest wave, above which that floor never lies


class LoopState(NamedTuple):
    """All that a `LoopStation` remembers.

    Attributes:
        sizes: the rows, columns, polarisations, N, groups, users, their antennas, and bits.
        periodogram: [users, A, D], a weighted sum of the estimates', where there is no uplink.
        doubt: [users], in nats; past a limit, a user's soundings are not used.
        subcarriers: [slots, P], the last ones' pilots; `symbols` is [groups, slots, P, M].
    """

    sizes: Tensor
    belief: Belief
    soundings: Soundings
    reports: Measurements
    periodogram: Tensor
    doubt: Tensor
    subcarriers: Tensor
    symbols: Tensor


class LoopStation:
    """Learns a group's downlink channels from pilots that it aims, and the signs that come back.

    In each slot call `sound` if there is an uplink, then `pilots`, then `step` with what
    `loop_report` made of them. Each pilot is aimed so that every user's predicted channel cancels
    in the air, so a sign says much of what is left. It is told neither noise nor speed.

    A user's gain and phase may change freely from slot to slot. Its timing must hold to about a
    twentieth of a sample, with delays from -8 samples to a tenth of N. It runs on the CPU.

    Args:
        array: the panel, such as "2x8x2".
        num_subcarriers: N.
        num_users: who share every pilot.
        bits: of a report.
        user_antennas: R. Each one reports, and the users' axis becomes [users, R].
        num_groups: G groups with their own pilots. All tensors then have a first axis for them.

    Attributes:
        num_pilots: P, in each slot.
    """

    def __init__(
        self,
        array: AntennaArray | str,
        num_subcarriers: int,
        num_users: int = 4,
        bits: int = 62,
        *,
        user_antennas: int = 1,
        num_groups: int | None = None,
    ) -> None:
        array, groups = as_array(array), 1 if num_groups is None else num_groups
        require_sizes(num_subcarriers, array.num_ports, 1)
        require_range("num_subcarriers", num_subcarriers, 16)
        require_range("num_groups", groups, 1)
        require_range("user_antennas", user_antennas, 1)
        require_range("num_users", num_users, 1, 2 * array.num_ports // user_antennas)
        self.bits, self._layout, self._space = bits, Layout(bits), Space(array, num_subcarriers)
        self.num_pilots, self._groups = self._layout.pilots, groups
        self._leading: tuple[int, ...] = (
            (num_users,) if user_antennas == 1 else (num_users, user_antennas)
        )
        self._batched = num_groups is not None
        if self._batched:
            self._leading = (groups, *self._leading)
        users, size = math.prod(self._leading), self._space.shape[0] * self._space.shape[1]
        require_memory("the station's filters", 8 * users * size * array.polarisations * bits)
        panel = (array.rows, array.columns, array.polarisations)
        sizes = torch.tensor([*panel, num_subcarriers, groups, num_users, user_antennas, bits])
        soundings, slots = Soundings.none(users, self._space), (KEPT, self.num_pilots)
        self._state = LoopState(
            sizes,
            priors.uninformed(users, self._space),
            soundings,
            Measurements.none(users, self._layout.values),
            soundings.periodogram.clone(),
            soundings.noise.clone(),
            torch.zeros(slots, dtype=torch.long),
            torch.zeros(groups, *slots, array.num_ports, dtype=torch.complex64),
        )
        self._sent: tuple[Tensor, Tensor] | None = None
        self._geometry: tuple[Tensor, float, tuple[Tensor, Tensor]] | None = None

    @property
    def state(self) -> LoopState:
        """Between two slots, for `save_tracker_state`. Set it on a station of the same sizes."""
        return copy.deepcopy(self._state)

    @state.setter
    def state(self, state: LoopState) -> None:
        sizes = self._state.sizes.tolist()
        require(
            isinstance(state, LoopState)
            and state.sizes.tolist() == sizes
            and _shapes(state) == _shapes(self._state),
            f"this station needs the state of a loop with the sizes {sizes}",
        )
        self._state, self._sent = copy.deepcopy(state), None

    @torch.no_grad()
    def sound(self, uplink: Tensor, subcarriers: Tensor, carrier_ratio: float = 1.0) -> None:
        """Take in this slot's uplink [users, M ports, tones]; zeros for a user who did not sound.

        Args:
            subcarriers: [tones], at the downlink's spacing and with its timing.
            carrier_ratio: the uplink's carrier frequency over the downlink's.
        """
        space, state = self._space, self._state
        require(
            isinstance(uplink, Tensor) and uplink.shape[:-2] == self._leading,
            f"the uplink must be a tensor {[*self._leading]} + [ports, tones]",
        )
        flat = uplink.cpu().flatten(0, -3)
        uplink, subcarriers = checked_sounding(
            flat, subcarriers, carrier_ratio, space.array.num_ports, space.size
        )
        geometry = self._uplink_geometry(subcarriers, carrier_ratio)
        if not len(rows := rows_where(uplink.flatten(1).any(1) & (state.doubt < _MOST_DOUBT))):
            return
        found, changed, audible = take(state.soundings, rows).added(
            uplink[rows], subcarriers, geometry, space
        )
        if not audible.all():
            rows, changed, found = rows[audible], changed[audible], take(found, rows_where(audible))
        put(state.soundings, rows, found)
        self._forget(rows[changed])
        doppler = (DOPPLER_MARGIN * found.doppler() / carrier_ratio).clamp(max=FASTEST)
        state.belief.doppler[rows] = doppler.where(found.weight.any(1), state.belief.doppler[rows])
        if len(due := rows_where(_is_due(found.received, _REFITS, REFIT_EVERY))):
            found = take(found, due)
            powers = found.powers(geometry)
            self._refit(
                rows[due], powers, None, found.of_waves(powers, geometry, carrier_ratio, space)
            )

    @torch.no_grad()
    def pilots(self, *, generator: torch.Generator) -> Pilots | list[Pilots]:
        """This slot's pilots, or each group's. Their mean Σ|symbol|² is under M."""
        space, belief, values = self._space, self._state.belief, self._layout.values
        order = [
            torch.randperm(space.size, generator=generator)
            for _ in range(-(-self.num_pilots // space.size))
        ]
        subcarriers = torch.cat(order)[: self.num_pilots]
        of_values, of_reference = self._parted(subcarriers)
        errors = space.response(belief.draw_errors(self._groups, values, generator), of_values)
        # A user of whom nothing is known yet still needs a beam for its reference.
        mean = belief.mean
        mean[:, 0] += 1e-3 * belief.basis[:, 0]
        predicted = space.response(mean, subcarriers).unflatten(0, (self._groups, -1))
        on_values = predicted[..., : of_values.numel()].unflatten(3, of_values.shape).movedim(3, 1)
        parts = [
            aiming.aimed(errors, on_values).flatten(1, 2),
            aiming.reference(predicted[..., of_values.numel() : -1]),
        ]
        symbols = torch.cat([*parts, 0 * parts[1][:, :1]], 1)
        self._sent = (subcarriers, symbols)
        found = [Pilots(subcarriers.clone(), x.clone(), space.size) for x in symbols]
        return found if self._batched else found[0]

    @torch.no_grad()
    def step(self, report: Tensor, lost: Tensor | None = None) -> Estimate:
        """Take in the reports [users, bits] of this slot's pilots, but for those `lost` [users].

        Returns:
            The estimate, whose `response` [users, M ports, N] has unit power and any phase.
        """
        require(self._sent is not None, "call pilots before each step")
        assert self._sent is not None
        require(
            are_bits(report, (*self._leading, self.bits)),
            f"report must be zeros and ones, {[*self._leading, self.bits]}",
        )
        heard = torch.ones(self._leading, dtype=torch.bool)
        if lost is not None:
            lost = torch.as_tensor(lost, device="cpu").bool()
            require(
                lost.ndim and lost.shape == heard.shape[: lost.ndim],
                f"lost must be {list(heard.shape)}",
            )
            heard[lost] = False
        (subcarriers, symbols), self._sent, state = self._sent, None, self._state
        belief = self._absorbed(report.cpu().flatten(0, -2), heard.flatten(), subcarriers, symbols)
        mean = belief.mean
        self._state = state._replace(
            belief=belief.predicted(),
            soundings=state.soundings.a_slot_later(),
            subcarriers=torch.cat([state.subcarriers[1:], subcarriers[None]]),
            symbols=torch.cat([state.symbols[:, 1:], symbols[:, None]], 1),
        )
        self._learn_from_estimates(belief, heard.flatten())
        response = self._space.response(mean).unflatten(0, self._leading).to(report.device)
        error = (belief.error * self._space.array.num_ports).view(self._leading).to(report.device)
        return Estimate(
            response_to_taps(response, int(self._space.taps[-1]) + 1),
            error_var=error,
            response=response,
        )

    def _absorbed(
        self, bits: Tensor, heard: Tensor, subcarriers: Tensor, symbols: Tensor
    ) -> Belief:
        """The belief after this slot's reports, which are also kept as measurements."""
        belief, reports = self._state.belief, self._state.reports
        functionals = self._functionals(torch.arange(len(bits)), subcarriers, symbols)
        expected = belief.looking_through(functionals)
        surprise = reports.append(self._layout.read(bits), heard, belief, expected)
        belief = belief.updated(expected, reports.values[:, -1], reports.variances[:, -1])
        belief = belief.with_learned_rest(self._space.shape, heard)

        sounded, doubt = self._state.soundings.received > 0, self._state.doubt
        telling = heard & sounded & (belief.doppler < _SLOW)
        doubt.add_((surprise.clamp(max=_SURPRISE) / _DOUBTFUL).log().where(telling, 0)).clamp_(
            min=0
        )
        surprise = surprise.where(heard & (reports.received > 2), USUAL_LEVEL)
        steering = _STEERING * ~self._state.soundings.weight.any(1)
        doppler = belief.doppler * (surprise / USUAL_LEVEL).clamp(1 / 3, 3) ** steering.float()
        if len(rows := rows_where((surprise > _SURPRISE) | (sounded & (doubt >= _MOST_DOUBT)))):
            doubt[rows] *= sounded[rows]  # with other rays, the uplink gets another chance
            put(self._state.soundings, rows, Soundings.none(len(rows), self._space))
            put(belief, rows, priors.uninformed(len(rows), self._space))
            self._forget(rows)
        return belief._replace(doppler=doppler.clamp(0.01, FASTEST))

    def _learn_from_estimates(self, belief: Belief, heard: Tensor) -> None:
        """Where there is no uplink, the estimates stand in for soundings."""
        space, state = self._space, self._state
        if not len(rows := rows_where(heard & (state.soundings.received == 0))):
            return
        newest = space.in_waves(take(belief, rows).mean)
        state.periodogram[rows] = 0.8 * state.periodogram[rows] + newest
        if len(rows := rows[_is_due(state.reports.received[rows], _OWN_REFITS, _OWN_REFIT_EVERY)]):
            own, periodogram = take(belief, rows), state.periodogram[rows]
            geometry = (space.waves.steering(1.0), space.waves.ramps(torch.arange(space.size)))
            floor = OWN_FLOOR * periodogram.flatten(1).median(1).values
            floor = floor.minimum(FLOOR_SHARE * periodogram.amax((1, 2))) + 1e-12
            # Half of the error is left to the second part, in the shape that it has learned.
            shape = own.rest_power / own.rest_power.sum(2, keepdim=True) / own.rest.shape[1]
            spare = own.error.clamp(max=1)[:, None, None] / 2 * shape
            self._refit(rows, wave_powers(periodogram, floor, *geometry), spare)

    def _refit(
        self,
        rows: Tensor,
        powers: Tensor,
        spare: Tensor | None,
        of_waves: Sequence[Dopplers | None] = (),
    ) -> None:
        """Give users the basis of the waves' `powers` [B, A, D], and replay their reports."""
        state, reports = self._state, take(self._state.reports, rows)
        belief = priors.from_waves(powers, spare, state.belief.doppler[rows], self._space, of_waves)
        for slot in reports.slots_in_use:
            functionals = self._functionals(rows, state.subcarriers[slot], state.symbols[:, slot])
            measured = (reports.values[:, slot], reports.variances[:, slot])
            belief = belief.updated(belief.looking_through(functionals), *measured).predicted()
        put(state.belief, rows, belief)

    def _forget(self, rows: Tensor) -> None:
        self._state.reports.forget(rows)
        self._state.periodogram[rows] = 0

    def _parted(self, subcarriers: Tensor) -> tuple[Tensor, Tensor]:
        """Those of the values [V, 4] and of the reference [8]."""
        values, reference, _ = subcarriers.tensor_split([-REFERENCE_PILOTS - 1, -1])
        return values.view(-1, PILOTS_A_VALUE), reference

    def _functionals(self, rows: Tensor, subcarriers: Tensor, symbols: Tensor) -> Tensor:
        """[rows, V + 1, Q, C], of a slot's pilots with `symbols` [G, P, M]."""
        of_values, of_reference = self._parted(subcarriers)
        values = symbols[:, : of_values.numel()].unflatten(1, of_values.shape)
        parts = [(values, of_values), (symbols[:, None, of_values.numel() : -1], of_reference)]
        by_group = torch.cat([self._space.functionals(*part) for part in parts], 1)
        return by_group[rows // (math.prod(self._leading) // self._groups)]

    def _uplink_geometry(self, subcarriers: Tensor, ratio: float) -> tuple[Tensor, Tensor]:
        known, space = self._geometry, self._space
        if known is None or known[1] != ratio or not torch.equal(known[0], subcarriers):
            require(
                sounding_period(subcarriers, space.size) >= len(space.taps),
                f"the uplink's tones are too far apart to tell {len(space.taps)} taps apart",
            )
            known = self._geometry = (
                subcarriers.clone(),
                ratio,
                (space.waves.steering(ratio), space.waves.ramps(subcarriers)),
            )
        return known[2]


def _is_due(count: Tensor, early: tuple[int, ...], every: int) -> Tensor:
    return torch.isin(count, torch.tensor(early)) | ((count % every == 0) & (count > early[-1]))


def _shapes(record: tuple) -> list:
    return [_shapes(x) if isinstance(x, tuple) else (x.shape, x.dtype) for x in record]
