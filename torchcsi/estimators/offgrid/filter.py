"""Carries a Gaussian model on the angle-delay grid through the slots.

`first_slot` starts a user, and `tracking` takes in each slot after that.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchcsi.channels.array import AntennaArray, fitting_array
from torchcsi.channels.multipath import response_to_taps
from torchcsi.checks import require, require_memory
from torchcsi.estimators.base import Estimate, check_pilots, variance_at
from torchcsi.estimators.offgrid.first_slot import FirstSlot, Network
from torchcsi.estimators.offgrid.grid import FINE, Grid
from torchcsi.estimators.offgrid.history import History
from torchcsi.estimators.offgrid.iterative import posterior_of
from torchcsi.estimators.offgrid.posterior import Posterior, Stacked
from torchcsi.estimators.offgrid.powers import LEAST_NOISE
from torchcsi.estimators.offgrid.state import AngleDelayState, Belief, Outcome
from torchcsi.estimators.offgrid.tracking import TrackedSlot
from torchcsi.estimators.recursive import RecursiveEstimator
from torchcsi.sensing.ambiguity import alias_period
from torchcsi.sensing.operator import PilotOperator
from torchcsi.tensors import abs2, peak, put, rows_where, take

_WORK_ENTRIES = 2**20  # of the users' covariances or grids at once; more only leaves the cache
_STACKED_USERS = 6  # at once; each holds five covariances


@dataclass(frozen=True)
class GridFilter(RecursiveEstimator[AngleDelayState]):
    """`network` gives a first slot's starting powers; see `AngleDelay` for the rest."""

    network: Network | None
    array: AntennaArray | str | None
    noise_var: float | None
    user_antennas: int

    def chunk_rows(self, y: Tensor, theta: PilotOperator) -> int:
        require(
            self.user_antennas == 1 or y.shape[-3:-2] == (self.user_antennas,),
            f"y must be [..., {self.user_antennas} antennas of a user, T, P], not {list(y.shape)}",
        )
        return self.user_antennas * max(1, 2**23 // (theta.num_antennas * theta.num_subcarriers))

    @torch.no_grad()
    def step(
        self,
        y: Tensor,
        theta: PilotOperator,
        state: AngleDelayState | None = None,
        powers: Tensor | None = None,
    ) -> tuple[Estimate, AngleDelayState]:
        slot, grid, level = self._checked(y, theta, state)
        if powers is not None:
            powers, own_grid = _checked_powers(powers, slot.y, grid)
        past = Belief.cold(slot.y, grid) if state is None else state.belief
        everyone = torch.arange(len(slot.y), device=y.device)
        outcome = take(Outcome(past, past.response, past.noise), everyone)  # a copy to write into
        fresh = slot.live[:, 0] & (past.scale == 0)
        scaled = slot.y / past.scale.where(past.scale > 0, 1)[:, None, None]
        history = slot._replace(y=scaled)
        period = alias_period(slot.subcarriers, slot.symbols, theta.num_subcarriers)
        if state is not None:
            history = state.history.followed_by(history, grid.steering.shape[1])
            posterior = posterior_of(grid, history)
            for rows in _runs(past.scale > 0, posterior):
                noise = self._given_noise(past.scale[rows] * level)
                later = TrackedSlot(posterior, history.users(rows), take(past, rows), noise)
                found, history.y[rows], fresh[rows] = later.fit(theta.num_taps, period)
                put(outcome, rows, found)
        last, posterior = history.slot == history.num_slots - 1, posterior_of(grid, slot)
        for rows in _runs(fresh, posterior):
            first, aided = self._first_slot(posterior, slot.y[rows], level), None
            if powers is not None:
                aided = replace(first, posterior=posterior_of(own_grid, slot), given=powers[rows])
            found = first.fit(theta.num_taps, period, aided)
            put(outcome, rows, found)
            history.y[rows], history.live[rows, :-1] = 0, False
            scaled = slot.y[rows] / found.belief.scale[:, None, None]
            history.y[..., -int(last.sum()) :][rows] = scaled
        estimate = self._estimate(outcome, level, theta.num_taps)
        return estimate, AngleDelayState(outcome.belief, history, level, str(grid.array))

    def one_slot(self, y: Tensor, theta: PilotOperator) -> Estimate:
        """The network's own estimate from y [B, P] alone, with gradients."""
        slot, grid, level = self._checked(y, theta, None)
        period = alias_period(slot.subcarriers, slot.symbols, theta.num_subcarriers)
        first = self._first_slot(Stacked(grid, slot), slot.y, level)
        response = first.differentiable_response(theta.num_taps, period)
        response = (response * first.scale[:, None, None, None]).flatten(0, 1)
        return Estimate(response_to_taps(response, theta.num_taps), response=response)

    def _checked(
        self, y: Tensor, theta: PilotOperator, state: AngleDelayState | None
    ) -> tuple[History, Grid, Tensor]:
        """The slot with y and the symbols in the symbols' unit, the grid, and that unit."""
        require(
            y.ndim == 2 and len(y) % self.user_antennas == 0,
            f"one slot of y must be [users·{self.user_antennas}, P pilots], not {list(y.shape)}",
        )
        pilots, size = check_pilots(y, theta).pilots, theta.num_subcarriers
        require_memory("the frequency response", len(y) * theta.num_antennas * size * y.itemsize)
        grid = Grid(fitting_array(self.array, theta.num_antennas), size, y)
        y, level = y.unflatten(0, (-1, self.user_antennas)), _rms(pilots.symbols[None])[0]
        if state is not None:
            kind = type(state).__name__
            require(
                isinstance(state, AngleDelayState), f"this estimator cannot go on from a {kind}"
            )
            require(
                state.array in (None, str(grid.array)),
                f"the state is of the array {state.array}, and this estimator of {grid.array}",
            )
            held, level = state.belief.response, state.pilot_level
            shape = (*y.shape[:2], theta.num_antennas, size)
            require(
                (held.shape, held.dtype, held.device) == (shape, y.dtype, y.device)
                and state.belief.power.shape[1] == grid.steering.shape[1],
                f"the state is {list(held.shape)} {held.dtype} on {held.device}; this slot needs "
                f"{list(shape)} {y.dtype} on {y.device}, from the array {grid.array}",
            )
        return History.of(y / level, pilots.subcarriers, pilots.symbols / level), grid, level

    def _estimate(self, outcome: Outcome, level: Tensor, num_taps: int) -> Estimate:
        scale = outcome.belief.scale.repeat_interleave(self.user_antennas)
        error, noise = (
            x.repeat_interleave(self.user_antennas) for x in (outcome.error, outcome.belief.noise)
        )
        response = outcome.response.flatten(0, 1) * scale[:, None, None]
        return Estimate(
            response_to_taps(response, num_taps),
            error_var=variance_at(error, scale),
            noise_var=noise * (scale * level).square(),
            response=response,
        )

    def _given_noise(self, unit: Tensor) -> Tensor | None:
        if self.noise_var is None:
            return None
        return (self.noise_var / unit.double().square()).clamp(LEAST_NOISE, 1e6).to(unit.dtype)

    def _first_slot(self, posterior: Posterior, y: Tensor, level: Tensor) -> FirstSlot:
        scale = _rms(y)
        y, noise = y / scale.where(scale > 0, 1)[:, None, None], self._given_noise(scale * level)
        return FirstSlot(posterior, y, scale, noise, self.network)


def _checked_powers(powers: Tensor, y: Tensor, grid: Grid) -> tuple[Tensor, Grid]:
    """With each user's peak at one, and the grid that they lie on."""
    both = (grid, Grid(grid.array, grid.num_subcarriers, y, FINE))
    grids = {torch.Size((len(y), x.steering.shape[1], x.circle)): x for x in both}
    require(
        isinstance(powers, Tensor) and powers.shape in grids and powers.is_floating_point(),
        f"powers must be a real tensor {' or '.join(str(list(x)) for x in grids)}: "
        "users, angles and delays",
    )
    top = powers.amax((1, 2), keepdim=True)
    require(
        powers.isfinite().all() and powers.min() >= 0 and top.min() > 0,
        "powers must be finite, not negative, and not all zero",
    )
    return (powers / top).to(y.real), grids[powers.shape]


def _rms(values: Tensor) -> Tensor:
    """Of [B, ·, ·], without overflow."""
    top = peak(values, 2)
    return top * abs2(values / top.where(top > 0, 1)[:, None, None]).mean((1, 2)).sqrt()


def _runs(chosen: Tensor, posterior: Posterior) -> list[Tensor]:
    """The users `chosen` [B], in runs that are worked on together."""
    atoms, rows = posterior.atoms, rows_where(chosen)
    entries = max(len(atoms.subcarriers) ** 2, len(atoms.energy) * atoms.grid.num_subcarriers)
    # Several slots have a large table of pilot pairs, and reading it once serves a whole run.
    least = _STACKED_USERS if int(posterior.slot.max()) else 2
    return list(rows.split(max(least, _WORK_ENTRIES // entries))) if len(rows) else []
