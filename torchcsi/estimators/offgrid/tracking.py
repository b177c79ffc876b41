"""A slot after the first: fitted together with the last few, from the powers that they left."""

import torch
from torch import Tensor

from torchcsi.channels.multipath import delayed
from torchcsi.estimators.offgrid import powers
from torchcsi.estimators.offgrid.directions import directionality
from torchcsi.estimators.offgrid.error import expected_error
from torchcsi.estimators.offgrid.history import History
from torchcsi.estimators.offgrid.motion import first_doppler, likelier_doppler, time_kernel
from torchcsi.estimators.offgrid.posterior import Dense, Posterior
from torchcsi.estimators.offgrid.powers import PowerGrid, Prior, ascend, where_users
from torchcsi.estimators.offgrid.state import Belief, Outcome
from torchcsi.estimators.offgrid.window import Window, tap_evidence, widened
from torchcsi.estimators.offsets import Offset, find_offset, refined
from torchcsi.tensors import abs2

_COMPARABLE = 0.2  # share of the usual power that a prediction must have to show an offset
_NEWLY_LIT = 10.0  # times more energy than the earlier slots gave an angle
_SURPRISE = 2.5  # a slot's misfit in units of its pilots, past which the user starts afresh
_JITTERY = 4.0  # nats of evidence from which offsets are removed; each costs a pilot's worth
_FEW_PILOTS = 416  # up to which a second round is cheap, and the powers are still far off
_TIMED = 2.0  # nats that a timing must gain, for it is picked among many
_CLEAR_DIRECTIONS = 1.7  # higher than in a first slot, for estimated gains look peaked anyway


class TrackedSlot:
    """The newest slot of `history` for B users who were believed to be `past`.

    `noise` [B] is σ² where it is known.
    """

    def __init__(
        self, posterior: Posterior, history: History, past: Belief, noise: Tensor | None
    ) -> None:
        self.posterior, self.history, self.past, self.noise = posterior, history, past, noise
        self.grid, self.window = posterior.atoms.grid, Window(past.start, past.width)
        self.newest = history.slot == history.num_slots - 1
        repeats = len(history.slot) / len(posterior.atoms.subcarriers)
        self.powers = PowerGrid(self.grid, posterior.atoms.energy * repeats)
        self.unseen = self._newly_lit()

    def fit(self, num_taps: int, period: int) -> tuple[Outcome, Tensor, Tensor]:
        """The outcome, the history's y without offsets, and who [B] must start afresh."""
        posterior, past, size = self.posterior, self.past, self.grid.num_subcarriers
        offset, untimed, jitter = self._offsets(min(num_taps, size // 2))
        prior, doppler = self._assume_the_past(self._aligned(offset))
        if offset.timing.any():
            # Paths that fade at speed can mimic a timing; only the model can tell.
            offset = offset.where(self._cost(offset) + _TIMED < self._cost(untimed), untimed)
        moved = self._aligned(offset)
        if (jittery := jitter > _JITTERY).any() and self.history.num_slots > 1:
            layout = (posterior.slot, posterior.subcarriers, size, self.history.num_slots)
            better, rest = refined(moved, posterior.solve, *layout)
            moved, rest = better.where(jittery[:, None, None], moved), rest.where(jittery)
            offset = Offset(offset.gain * rest.gain, offset.timing + rest.timing)
        y = torch.empty_like(moved)
        y[..., posterior.order] = posterior.advanced(moved, -past.start)
        surprised = self._surprised(moved)
        prior, doppler = self._learn(moved, prior, doppler)

        alpha = posterior.solve(moved)
        gains = posterior.gains(alpha)
        response = delayed(self.grid.to_band(gains), past.start[:, None, None])
        # Few pilots hide directions and weak paths from one slot; several slots reveal them.
        beams = abs2(gains[:, :, :, self.grid.orthogonal]).flatten(1, 3).mT
        flat = past.flat & (directionality(beams) < _CLEAR_DIRECTIONS)
        wider = widened(self.window, tap_evidence(posterior.atoms, posterior.latest(alpha)), period)
        power = self._in(wider, prior)
        belief = Belief(past.scale, *wider, power, prior.noise, flat, doppler, jitter, response)
        factor = offset.factor(torch.arange(size, device=y.device), size)[:, None, None]
        error = expected_error(posterior) * abs2(offset.gain)
        return Outcome(belief, response * factor, error), y, surprised

    def _rounds(self) -> int:
        if self.unseen.any():
            return powers.COLD_ROUNDS
        return 2 if len(self.history.slot) <= _FEW_PILOTS else 1

    def _assume_the_past(self, y: Tensor) -> tuple[Prior, Tensor]:
        """Factor the posterior under the past's prior and Doppler [B], and return those."""
        past, live = self.past, self.history.live
        # Nothing is known of angles that only the newest pilots light, nor of how they move.
        power = past.power[..., : self.window.inside.shape[2]]
        power = torch.where(self.unseen[:, None], power.maximum(power.mean(1, keepdim=True)), power)
        noise = past.noise if self.noise is None else self.noise
        self.posterior.assume(power, noise, live)
        doppler = past.doppler
        if (unknown := (doppler == 0) & self._shows_motion).any():
            doppler = first_doppler(self.posterior, y).where(unknown, doppler)
        self.posterior.factor(time_kernel(doppler, live.shape[1]))
        return Prior(power, noise, past.flat), doppler

    @property
    def _shows_motion(self) -> Tensor:
        return (self.history.live.sum(1) > 1) & ~self.unseen.any()

    def _surprised(self, y: Tensor) -> Tensor:
        live = self.history.live
        excess = self.posterior.cost(y)[1] / y.shape[1] - live[:, self.history.slot].sum(1)
        return (excess > _SURPRISE * self.newest.sum()) & live[:, -1] & ~self.unseen.any()

    def _learn(self, y: Tensor, prior: Prior, doppler: Tensor) -> tuple[Prior, Tensor]:
        """Learn the Doppler, then the powers and the noise. A lost slot changes nothing."""
        posterior, heard = self.posterior, self.history.live[:, -1]
        if isinstance(posterior, Dense) and (moving := heard & self._shows_motion).any():
            doppler = likelier_doppler(posterior, posterior.solve(y), doppler).where(
                moving, doppler
            )
            posterior.factor(time_kernel(doppler, self.history.num_slots))
        steps = (self.window.inside, powers.REFINING, self._rounds(), self.noise is None)
        learned, _ = ascend(posterior, self.powers, y, prior, *steps)
        if heard.all():
            return learned, doppler
        learned = where_users(heard, learned, prior)
        posterior.reassume(learned.power, learned.noise)
        return learned, doppler

    def _in(self, wider: Window, prior: Prior) -> Tensor:
        """The powers [B, A, 2N] counted from the start of a `wider` window."""
        shifts, inside = (self.window.start - wider.start).tolist(), wider.inside
        pairs = zip(self.grid.on_circle(prior.power), shifts, strict=True)
        power = torch.stack([x.roll(2 * taps, 1) for x, taps in pairs])
        within = power[..., : inside.shape[2]]
        within.copy_(within.where(within > 0, self.powers.floored(within, prior.noise, inside)))
        return power

    def _offsets(self, reach: int) -> tuple[Offset, Offset, Tensor]:
        """The newest slot's offset with a timing of up to `reach` and with none, and the jitter."""
        history, past, newest = self.history, self.past, self.newest
        subcarriers, symbols = history.subcarriers[newest], history.symbols[newest]
        predicted = (past.response[..., subcarriers] * symbols.T).sum(2)
        pair = (history.y[..., newest], predicted, subcarriers, self.grid.num_subcarriers)
        (offset, nats), (untimed, _) = (find_offset(*pair, x) for x in (reach, 0))
        # Pilots in directions that the past has not seen cannot be compared with it.
        usual = abs2(past.response).sum(2).mean((1, 2)) * abs2(symbols).mean()
        telling = history.live[:, -1] & (abs2(predicted).mean((1, 2)) > _COMPARABLE * usual)
        jitter = (past.jitter + nats * telling).clamp(0, 10 * _JITTERY)
        applies = (jitter > _JITTERY) & telling
        return offset.where(applies), untimed.where(applies), jitter

    def _aligned(self, offset: Offset) -> Tensor:
        """The history's y in its window, as the posterior lays it out, less the newest `offset`."""
        y, subcarriers = self.history.y.clone(), self.history.subcarriers[self.newest]
        y[..., self.newest] /= offset.factor(subcarriers, self.grid.num_subcarriers)[:, None]
        return self.posterior.advanced(y[..., self.posterior.order], self.past.start)

    def _cost(self, offset: Offset) -> Tensor:
        """The negative log likelihood [B] of `offset`."""
        values = self.history.y.shape[1] * self.newest.sum()
        return self.posterior.cost(self._aligned(offset))[0] + values * abs2(offset.gain).log()

    def _newly_lit(self) -> Tensor:
        """[A]: the angles that the newest pilots reach and the earlier ones missed."""
        steering = self.grid.steering
        lit = abs2(self.history.symbols.unflatten(1, (-1, len(steering))) @ steering).sum(1)
        return lit[self.newest].mean(0) > _NEWLY_LIT * lit[~self.newest].mean(0)
