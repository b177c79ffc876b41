"""Carries a Gaussian model on the angle-delay grid through the slots.

How the powers are found in a user's first slot is left to the estimator that uses it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.channels.array import AntennaArray, fitting_array
from torchcsi.channels.multipath import delay_ramp, delayed, response_to_taps
from torchcsi.checks import require, require_memory
from torchcsi.estimators.base import Estimate, check_pilots
from torchcsi.estimators.offgrid.directions import directionality
from torchcsi.estimators.offgrid.error import expected_error
from torchcsi.estimators.offgrid.grid import Grid
from torchcsi.estimators.offgrid.history import History
from torchcsi.estimators.offgrid.motion import likeliest_doppler, time_kernel
from torchcsi.estimators.offgrid.posterior import Posterior, Stacked, posterior_of
from torchcsi.estimators.offgrid.powers import LEAST_NOISE, ROUNDS, PowerRule, Prior
from torchcsi.estimators.offgrid.state import AngleDelayState, Belief
from torchcsi.estimators.offgrid.window import Window, locate, tap_levels, widened
from torchcsi.estimators.offsets import Offset, find_offset, refined
from torchcsi.estimators.recursive import RecursiveEstimator
from torchcsi.sensing.ambiguity import alias_period
from torchcsi.sensing.operator import PilotOperator
from torchcsi.tensors import abs2, inner, peak, put, rows_where, take

_WORK_ENTRIES = 2**20  # of the users' covariances or grids at once; more only leaves the cache
_WIDENINGS = 2  # of the window in a first slot; each repeats the work
_COMPARABLE = 0.2  # share of the usual power that a prediction must have to show an offset
_NEWLY_LIT = 10.0  # times more energy than the earlier slots gave an angle
_SURPRISE = 2.5  # a slot's misfit in units of its pilots, past which the user starts afresh
_JITTERY = 4.0  # nats of evidence from which offsets are removed; each costs a pilot's worth
_CLEAR_DIRECTIONS = 1.7  # higher than in a first slot, for estimated gains look peaked anyway

FirstSlot = Callable[[Posterior, Tensor, Tensor, Tensor | None], tuple[Prior, Tensor]]
"""(posterior, y [B, R, P] of unit power, inside [B, 1, D], σ² [B] if known) to a prior and α.

It leaves the posterior factored under that prior.
"""


class _Outcome(NamedTuple):
    """A slot's response [B, R, M, N] and expected error [B], in units of the belief's scale."""

    belief: Belief
    response: Tensor
    error: Tensor


@dataclass(frozen=True)
class GridFilter(RecursiveEstimator[AngleDelayState]):
    """See `AngleDelay` for the attributes in the middle.

    With `rescales`, `first_slot` gets only the ratio of powers to noise right.
    """

    first_slot: FirstSlot
    array: AntennaArray | str | None
    noise_var: float | None
    user_antennas: int
    rescales: bool = False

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
        outcome = take(_Outcome(past, past.response, past.noise), everyone)  # a copy to write into
        fresh = slot.live[:, 0] & (past.scale == 0)
        scaled = slot.y / past.scale.where(past.scale > 0, 1)[:, None, None]
        history = slot._replace(y=scaled)
        period = alias_period(slot.subcarriers, slot.symbols, theta.num_subcarriers)
        if state is not None:
            history = state.history.followed_by(history)
            posterior = posterior_of(grid, history)
            for rows in _runs(past.scale > 0, posterior):
                found, history.y[rows], fresh[rows] = self._go_on(
                    posterior, history.users(rows), take(past, rows), theta.num_taps, period, level
                )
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

    def _estimate(self, outcome: _Outcome, level: Tensor, num_taps: int) -> Estimate:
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
    ) -> _Outcome:
        """A first slot y [B, R, P]. Without `whole` it neither widens nor finds the error."""
        scale, grid = _rms(y), posterior.atoms.grid
        y, noise = y / scale.where(scale > 0, 1)[:, None, None], self._given_noise(scale * level)
        window = locate(posterior.atoms, y, num_taps, period)
        rows = torch.arange(len(y), device=y.device)
        for turn in range(_WIDENINGS + 1):
            moved = _in_window(y[rows], posterior, window.start)
            given = None if noise is None else noise[rows]
            prior, alpha = self.first_slot(posterior, moved, window.inside, given)
            response = delayed(grid.to_band(posterior.gains(alpha)), window.start[:, None, None])
            power, zero = _on_circle(prior.power, grid), torch.zeros_like(scale[rows])
            size = inner(moved, alpha, 2).detach() / moved[0].numel() if self.rescales else 1 + zero
            power = power * size[:, None, None]
            prior = prior._replace(noise=prior.noise * size) if noise is None else prior
            belief = Belief(
                scale[rows], *window, power, prior.noise, prior.flat, zero, zero.clone(), response
            )
            if not whole:
                return _Outcome(belief, response, zero)
            found = _Outcome(belief, response, size * expected_error(posterior))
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

    def _go_on(
        self,
        posterior: Posterior,
        history: History,
        past: Belief,
        num_taps: int,
        period: int,
        level: Tensor,
    ) -> tuple[_Outcome, Tensor, Tensor]:
        """A later slot. Also returns the history's y without offsets, and who must start afresh."""
        grid, slots = posterior.atoms.grid, history.num_slots
        size, live = grid.num_subcarriers, history.live
        y, offset, jitter = _without_offset(history, past, num_taps)
        window, given = Window(past.start, past.width), self._given_noise(past.scale * level)
        moved, inside = _in_window(y[..., posterior.order], posterior, window.start), window.inside
        # Nothing is known of angles that only the newest pilots light, nor of how they move.
        unseen, power = _newly_lit(history, grid)[:, None], past.power[..., : inside.shape[2]]
        power = torch.where(unseen, power.maximum(power.mean(1, keepdim=True)), power)
        prior = Prior(power, past.noise, past.flat)

        posterior.assume(prior.power, prior.noise, live)
        doppler = likeliest_doppler(posterior, moved, past.doppler) if slots > 1 else past.doppler
        doppler = doppler.where(live.sum(1) > 1, past.doppler)
        doppler = past.doppler if unseen.any() else doppler
        posterior.factor(time_kernel(doppler, slots))
        jittery = jitter > _JITTERY
        if jittery.any():
            layout = (posterior.slot, posterior.subcarriers, size, slots)
            better, rest = refined(moved, posterior.solve, *layout)
            moved, rest = better.where(jittery[:, None, None], moved), rest.where(jittery)
            offset = Offset(offset.gain * rest.gain, offset.timing + rest.timing)
            y[..., posterior.order] = _in_window(moved, posterior, -window.start)
        newest = history.slot == slots - 1
        excess = posterior.cost(moved)[1] / y.shape[1] - live[:, history.slot].sum(1)
        surprised = (excess > _SURPRISE * newest.sum()) & live[:, -1] & ~unseen.any()

        energy = posterior.atoms.energy * newest.sum() / len(posterior.atoms.subcarriers)
        rule = PowerRule(grid, energy)
        for _ in range(ROUNDS if unseen.any() else 1):
            learned = rule.update(prior, posterior.evidence(posterior.solve(moved)), inside, None)
            power = learned.power.where(live[:, -1, None, None], prior.power)
            noise = learned.noise.where(live[:, -1], prior.noise) if given is None else given
            prior = Prior(power, noise, past.flat)
            posterior.assume(power, noise, live)
            posterior.factor(posterior.kernel)
        alpha = posterior.solve(moved)
        gains = posterior.gains(alpha)
        response = delayed(grid.to_band(gains), window.start[:, None, None])

        # Few pilots hide directions and weak paths from one slot; several slots reveal them.
        beams = abs2(gains[:, :, :, grid.orthogonal]).flatten(1, 3).mT
        flat = past.flat & (directionality(beams) < _CLEAR_DIRECTIONS)
        wider = widened(window, tap_levels(posterior.atoms, posterior.latest(alpha)), period)
        power = _moved_on_circle(_on_circle(power, grid), window.start - wider.start)
        inside = wider.inside
        power[..., : inside.shape[2]] = rule.floored(power[..., : inside.shape[2]], noise, inside)
        belief = Belief(past.scale, *wider, power, noise, flat, doppler, jitter, response)
        factor = offset.factor(torch.arange(size, device=y.device), size)[:, None, None]
        error = expected_error(posterior) * abs2(offset.gain)
        return _Outcome(belief, response * factor, error), y, surprised


def _without_offset(history: History, past: Belief, reach: int) -> tuple[Tensor, Offset, Tensor]:
    """y with the newest slot brought into line with the others, its offset, and the jitter."""
    newest, size = history.slot == history.num_slots - 1, past.response.shape[-1]
    subcarriers, y = history.subcarriers[newest], history.y.clone()
    predicted = (past.response[..., subcarriers] * history.symbols[newest].T).sum(2)
    offset, nats = find_offset(y[..., newest], predicted, subcarriers, size, min(reach, size // 2))
    # Pilots in directions that the past has not seen cannot be compared with it.
    usual = abs2(past.response).sum(2).mean((1, 2)) * abs2(history.symbols[newest]).mean()
    telling = history.live[:, -1] & (abs2(predicted).mean((1, 2)) > _COMPARABLE * usual)
    jitter = (past.jitter + nats * telling).clamp(0, 10 * _JITTERY)
    offset = offset.where((jitter > _JITTERY) & telling)
    y[..., newest] /= offset.factor(subcarriers, size)[:, None]
    return y, offset, jitter


def _newly_lit(history: History, grid: Grid) -> Tensor:
    """[A]: the angles that the newest pilots reach and the earlier ones missed."""
    lit = abs2(history.symbols.unflatten(1, (-1, len(grid.steering))) @ grid.steering).sum(1)
    newest = history.slot == history.num_slots - 1
    return lit[newest].mean(0) > _NEWLY_LIT * lit[~newest].mean(0)


def _in_window(y: Tensor, posterior: Posterior, start: Tensor) -> Tensor:
    """y [B, R, n] of the channels that are `start` [B] taps earlier."""
    size = posterior.atoms.grid.num_subcarriers
    return y * delay_ramp(-start, posterior.subcarriers, size, y.dtype)[:, None]


def _on_circle(power: Tensor, grid: Grid) -> Tensor:
    return torch.nn.functional.pad(power.detach(), (0, 2 * grid.num_subcarriers - power.shape[2]))


def _moved_on_circle(power: Tensor, taps: Tensor) -> Tensor:
    return torch.stack([x.roll(2 * n, 1) for x, n in zip(power, taps.tolist(), strict=True)])


def _rms(values: Tensor) -> Tensor:
    """Of [B, ·, ·], without overflow."""
    top = peak(values, 2)
    return top * abs2(values / top.where(top > 0, 1)[:, None, None]).mean((1, 2)).sqrt()


def _runs(chosen: Tensor, posterior: Posterior) -> list[Tensor]:
    """The users `chosen` [B], in runs that are worked on together."""
    atoms, rows = posterior.atoms, rows_where(chosen)
    entries = max(len(atoms.subcarriers) ** 2, len(atoms.energy) * atoms.grid.num_subcarriers)
    return list(rows.split(max(2, _WORK_ENTRIES // entries))) if len(rows) else []
