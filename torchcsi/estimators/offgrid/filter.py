"""Carries a Gaussian model on the angle-delay grid through the slots.

How the powers are found in a user's first slot is left to the estimator that uses it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchcsi.channels.array import AntennaArray, fitting_array
from torchcsi.channels.multipath import delayed, response_to_taps
from torchcsi.checks import require, require_memory
from torchcsi.estimators.base import Estimate, check_pilots
from torchcsi.estimators.offgrid.error import expected_error
from torchcsi.estimators.offgrid.grid import Grid
from torchcsi.estimators.offgrid.history import History
from torchcsi.estimators.offgrid.later import LaterSlot
from torchcsi.estimators.offgrid.posterior import Posterior, Stacked, posterior_of
from torchcsi.estimators.offgrid.powers import LEAST_NOISE, Prior
from torchcsi.estimators.offgrid.state import AngleDelayState, Belief, Outcome, on_circle
from torchcsi.estimators.offgrid.window import locate, tap_levels, widened
from torchcsi.estimators.recursive import RecursiveEstimator
from torchcsi.sensing.ambiguity import alias_period
from torchcsi.sensing.operator import PilotOperator
from torchcsi.tensors import abs2, inner, peak, put, rows_where, take

_WORK_ENTRIES = 2**20  # of the users' covariances or grids at once; more only leaves the cache
_STACKED_USERS = 6  # at once; each holds five covariances
_WIDENINGS = 2  # of the window in a first slot; each repeats the work

FirstSlot = Callable[[Posterior, Tensor, Tensor, Tensor | None], tuple[Prior, Tensor]]
"""(posterior, y [B, R, P] of unit power, inside [B, 1, D], σ² [B] if known) to a prior and α.

It leaves the posterior factored under that prior.
"""


@dataclass(frozen=True)
class GridFilter(RecursiveEstimator[AngleDelayState]):
    """See `AngleDelay` for the attributes in the middle.

    With `rescales`, `first_slot` gets only the ratio of powers to noise right. `optimism` is its
    real error over the one that its powers imply, beyond that of the Bayesian rule.
    """

    first_slot: FirstSlot
    array: AntennaArray | str | None
    noise_var: float | None
    user_antennas: int
    rescales: bool = False
    optimism: float = 1.0

    def chunk_rows(self, y: Tensor, theta: PilotOperator) -> int:
        require(
            self.user_antennas == 1 or y.shape[-3:-2] == (self.user_antennas,),
            f"y must be [..., {self.user_antennas} antennas of a user, T, P], not {list(y.shape)}",
        )
        return self.user_antennas * max(1, 2**23 // (theta.num_antennas * theta.num_subcarriers))

    @torch.no_grad()
    def step(
        self, y: Tensor, theta: PilotOperator, state: AngleDelayState | None = None
    ) -> tuple[Estimate, AngleDelayState]:
        slot, grid, level = self._checked(y, theta, state)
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
                later = LaterSlot(posterior, history.users(rows), take(past, rows), noise)
                found, history.y[rows], fresh[rows] = later.fit(theta.num_taps, period)
                put(outcome, rows, found)
        last, posterior = history.slot == history.num_slots - 1, Stacked(grid, slot)
        for rows in _runs(fresh, posterior):
            found = self._begin(posterior, slot.y[rows], theta.num_taps, period, level)
            put(outcome, rows, found)
            history.y[rows], history.live[rows, :-1] = 0, False
            scaled = slot.y[rows] / found.belief.scale[:, None, None]
            history.y[..., -int(last.sum()) :][rows] = scaled
        estimate = self._estimate(outcome, level, theta.num_taps)
        return estimate, AngleDelayState(outcome.belief, history, level)

    def one_slot(self, y: Tensor, theta: PilotOperator) -> Estimate:
        """The estimate from y [B, P] alone, with gradients; the window is never widened."""
        slot, grid, level = self._checked(y, theta, None)
        period = alias_period(slot.subcarriers, slot.symbols, theta.num_subcarriers)
        outcome = self._begin(Stacked(grid, slot), slot.y, theta.num_taps, period, level, False)
        return self._estimate(outcome, level, theta.num_taps)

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
            error_var=error * scale.square(),
            noise_var=noise * (scale * level).square(),
            response=response,
        )

    def _given_noise(self, unit: Tensor) -> Tensor | None:
        if self.noise_var is None:
            return None
        return (self.noise_var / unit.double().square()).clamp(LEAST_NOISE, 1e6).to(unit.dtype)

    def _begin(
        self,
        posterior: Posterior,
        y: Tensor,
        num_taps: int,
        period: int,
        level: Tensor,
        whole: bool = True,
    ) -> Outcome:
        """A first slot y [B, R, P]. Without `whole` it neither widens nor finds the error."""
        scale, grid = _rms(y), posterior.atoms.grid
        y, noise = y / scale.where(scale > 0, 1)[:, None, None], self._given_noise(scale * level)
        window = locate(posterior.atoms, y, num_taps, period)
        rows = torch.arange(len(y), device=y.device)
        for turn in range(_WIDENINGS + 1):
            moved = posterior.advanced(y[rows], window.start)
            given = None if noise is None else noise[rows]
            prior, alpha = self.first_slot(posterior, moved, window.inside, given)
            response = delayed(grid.to_band(posterior.gains(alpha)), window.start[:, None, None])
            power, zero = on_circle(prior.power, grid), torch.zeros_like(scale[rows])
            size = inner(moved, alpha, 2).detach() / moved[0].numel() if self.rescales else 1 + zero
            power = power * size[:, None, None]
            prior = prior._replace(noise=prior.noise * size) if noise is None else prior
            belief = Belief(
                scale[rows], *window, power, prior.noise, prior.flat, zero, zero.clone(), response
            )
            if not whole:
                return Outcome(belief, response, zero)
            found = Outcome(belief, response, self.optimism * size * expected_error(posterior))
            if turn == 0:
                outcome = found
            else:
                put(outcome, rows, found)
            wider = widened(window, tap_levels(posterior.atoms, alpha), period)
            again = rows_where(wider.width > window.width)
            if len(again) == 0:
                break
            rows, window = rows[again], take(wider, again)
        return outcome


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
