"""One step of the off-grid estimators for a batch of UEs.

It checks the input, brings it to unit power, and hands each UE that has a past to `joint_slot` or
`kalman_slot`, as the pilots decide. A UE that has none, or must start afresh, goes to `first_slot`.

There are two units. The pilot symbols and y are divided by the *pilot level*, the root mean square
of the first slot's symbols. Each UE's y is then divided by its *scale*, the root mean square of the
slot in which it started. So everything below works on numbers near one, at any path loss.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.channels.array import AntennaArray, fitting_array
from torchcsi.channels.multipath import response_to_taps
from torchcsi.checks import require, require_memory
from torchcsi.estimators.base import Estimate, check_pilots, variance_at
from torchcsi.estimators.offgrid.exact import Repeated, Stacked
from torchcsi.estimators.offgrid.first_slot import FirstSlot
from torchcsi.estimators.offgrid.grid import FINE, Grid
from torchcsi.estimators.offgrid.halves import BandHalves
from torchcsi.estimators.offgrid.history import LIMITS, History, fits_one_factor
from torchcsi.estimators.offgrid.iterative import Iterative
from torchcsi.estimators.offgrid.joint_slot import JointSlot
from torchcsi.estimators.offgrid.kalman import KalmanState
from torchcsi.estimators.offgrid.kalman_slot import KalmanSlot, innovation_posterior
from torchcsi.estimators.offgrid.later_slot import NewestPilots
from torchcsi.estimators.offgrid.posterior import Posterior
from torchcsi.estimators.offgrid.powers import LEAST_NOISE
from torchcsi.estimators.offgrid.state import AngleDelayBelief, AngleDelayState, SlotFit
from torchcsi.estimators.offgrid.window_powers import Network
from torchcsi.estimators.recursive import RecursiveEstimator
from torchcsi.gradients import USE_AN_UNROLLED_ESTIMATOR, without_gradient
from torchcsi.sensing.ambiguity import alias_period
from torchcsi.sensing.operator import PilotOperator
from torchcsi.tensors import abs2, peak, put, rows_where, take

# These affect only speed and memory.
_RESPONSE_ENTRIES = 2**23  # of the responses that one call of `step` is given
_WORK_ENTRIES = 2**21  # of the UEs' covariances or grids at once; more only leave the cache
_ITERATED_ENTRIES = 2**19  # the same of the grids alone, which conjugate gradients keep reading
_STACKED_USERS = 6  # at once where several slots are fitted; each holds five covariances


def posterior_for(grid: Grid, history: History) -> Posterior:
    """The form of the posterior that is quickest for the pilots of `history`."""
    if history.num_slots > 1 and not history.repeats:
        return Stacked(grid, history)
    if not fits_one_factor(history.num_pilots // history.num_slots, grid.num_angles):
        return Iterative(grid, history)
    return Repeated(grid, history) if history.repeats else Stacked(grid, history)


class _Input(NamedTuple):
    """One slot, checked.

    Attributes:
        slot: its y and symbols, over the `pilot_level`.
        num_taps: L, the hint where the paths lie.
        period: the distance in taps at which its pilots confuse delays.
    """

    slot: History
    grid: Grid
    pilot_level: Tensor
    num_taps: int
    period: int


class _CheckedPowers(NamedTuple):
    """A caller's powers [B, A, delays] with each UE's peak at one, and the grid they lie on."""

    power: Tensor
    grid: Grid


@dataclass(frozen=True)
class GridFilter(RecursiveEstimator[AngleDelayState]):
    """See `AngleDelay` for the attributes that it has too.

    Attributes:
        network: gives a first slot's starting powers.
        joint_slots: as in `HistoryLimits`. With more, the Kalman filter takes over at fewer pilots.
    """

    network: Network | None
    array: AntennaArray | str | None
    noise_var: float | None
    user_antennas: int
    joint_slots: float = LIMITS.joint_slots

    def chunk_rows(self, y: Tensor, theta: PilotOperator) -> int:
        require(
            self.user_antennas == 1 or y.shape[-3:-2] == (self.user_antennas,),
            f"y must be [..., {self.user_antennas} antennas of a user, T, P], not {list(y.shape)}",
        )
        num_users = _RESPONSE_ENTRIES // (theta.num_antennas * theta.num_subcarriers)
        return self.user_antennas * max(1, num_users)

    @without_gradient("This estimator", USE_AN_UNROLLED_ESTIMATOR)
    def step(
        self,
        y: Tensor,
        theta: PilotOperator,
        state: AngleDelayState | None = None,
        powers: Tensor | None = None,
    ) -> tuple[Estimate, AngleDelayState]:
        """As `AngleDelay.step`."""
        now = self._checked(y, theta, state)
        slot = now.slot
        given = None if powers is None else _checked_powers(powers, slot.y, now.grid)
        if state is None and slot.live.all():
            # A cold belief is large, and here every row of it would be overwritten.
            everyone = torch.arange(len(slot.y), device=y.device)
            fit, unit_y = self._first_fit(now, everyone, given)
            return self._result(now, fit, slot._replace(y=unit_y), None)

        past = AngleDelayBelief.cold(slot.y, now.grid) if state is None else state.belief
        has_started = past.scale > 0

        history = slot._replace(y=slot.y / past.scale.where(has_started, 1)[:, None, None])
        if state is not None:
            history = state.history.followed_by(history, now.grid.num_angles, self.joint_slots)

        # The two parts below write their UEs into this copy. A UE that has heard nothing yet is in
        # neither, and keeps the zeros of its cold belief.
        everyone = torch.arange(len(slot.y), device=y.device)
        no_error = torch.zeros_like(past.noise)
        fit = take(SlotFit(past, past.response, no_error), everyone)
        kalman = None if state is None else state.kalman
        surprised, kalman = self._go_on(now, has_started, history, fit, kalman)
        starts = surprised | (slot.live[:, 0] & ~has_started)
        self._start(now, starts, history, fit, given)
        return self._result(now, fit, history, kalman)

    def one_slot(self, y: Tensor, theta: PilotOperator) -> Estimate:
        """The network's own estimate from y [B, P] alone, with gradients."""
        now = self._checked(y, theta, None)
        # A slot of zeros has no scale, and its gradient would be NaN. Ones stand in for it.
        heard = now.slot.y.flatten(1).any(1)
        values = now.slot.y.where(heard[:, None, None], 1)
        first = self._first_slot(now, Stacked(now.grid, now.slot), values)
        response = first.differentiable_response() * (first.scale * heard)[:, None, None, None]
        response = response.flatten(0, 1)
        return Estimate(response_to_taps(response, theta.num_taps), response=response)

    def _go_on(
        self,
        now: _Input,
        users: Tensor,
        history: History,
        fit: SlotFit,
        kalman: KalmanState | None,
    ) -> tuple[Tensor, KalmanState | None]:
        """Update `fit` and `history` for the `users` [B].

        Returns who [B] must start afresh, and the Kalman filter's next state if it is in use.
        """
        surprised = torch.zeros_like(users)
        if not users.any():
            return surprised, None
        pilots = NewestPilots.of(history, now.grid, now.num_taps, now.period)
        uses_kalman = history.needs_kalman_filter(now.grid.num_angles, self.joint_slots)
        if uses_kalman:
            posterior: Posterior = innovation_posterior(now.grid, now.slot)
        else:
            posterior = posterior_for(now.grid, history)

        filters = []
        for rows in rows_where(users).split(_batch_size(posterior)):
            past = take(fit.belief, rows)
            known_noise = self._known_noise(past.scale * now.pilot_level)
            if uses_kalman:
                slot = KalmanSlot(posterior, history.users(rows), pilots, past, known_noise)
                later = slot.fit(None if kalman is None else take(kalman, rows))
            else:
                later = JointSlot(posterior, history.users(rows), pilots, past, known_noise).fit()
            put(fit, rows, later.fit)
            history.y[rows] = later.aligned_y
            surprised[rows] = later.surprised
            if later.kalman is not None:
                filters.append((rows, later.kalman))
        return surprised, _joined(filters, surprised) if filters else None

    def _start(
        self,
        now: _Input,
        users: Tensor,
        history: History,
        fit: SlotFit,
        given: _CheckedPowers | None,
    ) -> None:
        """Write the first slot of the `users` [B] into `fit`, and clear their earlier `history`."""
        if not users.any():
            return
        rows = rows_where(users)
        found, unit_y = self._first_fit(now, rows, given)
        put(fit, rows, found)
        history.live[rows, :-1] = False
        history.y[rows] = 0
        history.y[rows, :, -now.slot.num_pilots :] = unit_y

    def _first_fit(
        self, now: _Input, rows: Tensor, given: _CheckedPowers | None
    ) -> tuple[SlotFit, Tensor]:
        """The fit of the UEs `rows` to this slot alone, and their y [·, R, P] at unit power."""
        first = self._first_slot(now, posterior_for(now.grid, now.slot), now.slot.y[rows])
        if given is None:
            return first.fit(), first.y
        given_posterior = posterior_for(given.grid, now.slot)
        return first.fit_with_powers(given.power[rows], given_posterior), first.y

    def _first_slot(self, now: _Input, posterior: Posterior, y: Tensor) -> FirstSlot:
        scale = _rms(y)
        return FirstSlot(
            posterior=posterior,
            halves=BandHalves.of(posterior),
            y=y / scale.where(scale > 0, 1)[:, None, None],
            scale=scale,
            noise=self._known_noise(scale * now.pilot_level),
            num_taps=now.num_taps,
            period=now.period,
            batch_size=_batch_size(posterior),
            network=self.network,
        )

    def _known_noise(self, unit: Tensor) -> Tensor | None:
        """The caller's noise variance [B] for values in each UE's `unit` [B]."""
        if self.noise_var is None:
            return None
        noise = self.noise_var / unit.double().square()
        return noise.clamp(LEAST_NOISE, 1e6).to(unit.dtype)

    def _result(
        self, now: _Input, fit: SlotFit, history: History, kalman: KalmanState | None
    ) -> tuple[Estimate, AngleDelayState]:
        state = AngleDelayState(fit.belief, history, now.pilot_level, str(now.grid.array), kalman)
        return self._estimate(fit, now), state

    def _estimate(self, fit: SlotFit, now: _Input) -> Estimate:
        """`fit` in the caller's units, with one row per UE antenna."""
        scale = fit.belief.scale.repeat_interleave(self.user_antennas)
        error = fit.error.repeat_interleave(self.user_antennas)
        noise = fit.belief.noise.repeat_interleave(self.user_antennas)
        response = fit.response.flatten(0, 1) * scale[:, None, None]
        # A few rows at a time stay in the cache.
        taps = [response_to_taps(part, now.num_taps) for part in response.split(4)]
        return Estimate(
            torch.cat(taps),
            error_var=variance_at(error, scale),
            noise_var=noise * (scale * now.pilot_level).square(),
            response=response,
        )

    def _checked(self, y: Tensor, theta: PilotOperator, state: AngleDelayState | None) -> _Input:
        require(
            y.ndim == 2 and len(y) % self.user_antennas == 0,
            f"one slot of y must be [users·{self.user_antennas}, P pilots], not {list(y.shape)}",
        )
        pilots = check_pilots(y, theta).pilots
        size = theta.num_subcarriers
        require_memory("the frequency response", len(y) * theta.num_antennas * size * y.itemsize)
        grid = Grid(fitting_array(self.array, theta.num_antennas), size, y)
        y = y.unflatten(0, (-1, self.user_antennas))
        if state is None:
            pilot_level = _rms(pilots.symbols[None])[0]
        else:
            _check_state(state, y, grid)
            pilot_level = state.pilot_level
        slot = History.of(y / pilot_level, pilots.subcarriers, pilots.symbols / pilot_level)
        period = alias_period(slot.subcarriers, slot.symbols, size)
        return _Input(slot, grid, pilot_level, theta.num_taps, period)


def _joined(filters: list[tuple[Tensor, KalmanState]], surprised: Tensor) -> KalmanState:
    """One state from those of each batch's rows. UEs that are `surprised` [B] get no filter."""
    num_delays = max(state.gain.shape[-1] for _, state in filters)
    example = filters[0][1].gain
    joined = KalmanState.empty(example, (len(surprised), *example.shape[1:-1], num_delays))
    for rows, state in filters:
        if surprised[rows].any():
            going_on = rows_where(~surprised[rows])
            state = take(state, going_on)
            rows = rows[going_on]
        put(joined, rows, state.with_delays(num_delays))
    return joined


def _check_state(state: AngleDelayState, y: Tensor, grid: Grid) -> None:
    """Refuse a state that does not go with y [B, R, P] and the grid."""
    kind = type(state).__name__
    require(isinstance(state, AngleDelayState), f"this estimator cannot go on from a {kind}")
    require(
        state.array in (None, str(grid.array)),
        f"the state is of the array {state.array}, and this estimator of {grid.array}",
    )
    held = state.belief.response
    shape = (*y.shape[:2], grid.array.num_ports, grid.num_subcarriers)
    require(
        (held.shape, held.dtype, held.device) == (shape, y.dtype, y.device)
        and state.belief.power.shape[1] == grid.num_angles,
        f"the state is {list(held.shape)} {held.dtype} on {held.device}; this slot needs "
        f"{list(shape)} {y.dtype} on {y.device}, from the array {grid.array}",
    )


def _checked_powers(powers: Tensor, y: Tensor, grid: Grid) -> _CheckedPowers:
    """The shape of `powers` tells whether they lie on the usual grid or on the fine one."""
    fine_grid = Grid(grid.array, grid.num_subcarriers, y, FINE)
    grids = {(len(y), one.num_angles, one.num_delays): one for one in (grid, fine_grid)}
    shapes = " or ".join(str(list(shape)) for shape in grids)
    require(
        isinstance(powers, Tensor) and powers.shape in grids and powers.is_floating_point(),
        f"powers must be a real tensor {shapes}: users, angles and delays",
    )
    largest = powers.amax((1, 2), keepdim=True)
    require(
        powers.isfinite().all() and powers.min() >= 0 and largest.min() > 0,
        "powers must be finite, not negative, and not all zero",
    )
    users, angles, delays = powers.shape
    return _CheckedPowers((powers / largest).to(y.real), grids[users, angles, delays])


def _rms(values: Tensor) -> Tensor:
    """The root mean square [B] of [B, ·, ·], without overflow."""
    largest = peak(values, 2)
    relative = values / largest.where(largest > 0, 1)[:, None, None]
    return largest * abs2(relative).mean((1, 2)).sqrt()


def _batch_size(posterior: Posterior) -> int:
    """How many UEs are fitted together."""
    grid = posterior.grid
    if isinstance(posterior, Iterative):
        entries = posterior.num_slots * grid.num_angles * grid.num_subcarriers
        return max(1, _ITERATED_ENTRIES // entries)
    entries = max(posterior.atoms.num_pilots**2, grid.num_angles * grid.num_subcarriers)
    # Several slots have a large table of pilot pairs, and reading it once serves a whole batch.
    least = _STACKED_USERS if posterior.num_slots > 1 else 2
    return max(least, _WORK_ENTRIES // entries)
