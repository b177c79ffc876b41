"""A slot after the first: fitted together with the last few, from the powers that they left.

This is Wiener filtering over a sliding window of slots, with parameters that keep adapting.
`LaterSlot.fit` lists the steps.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.channels.multipath import delayed
from torchcsi.estimators.offgrid import powers
from torchcsi.estimators.offgrid.directions import directionality
from torchcsi.estimators.offgrid.error import expected_error
from torchcsi.estimators.offgrid.exact import Exact
from torchcsi.estimators.offgrid.grid import USUAL
from torchcsi.estimators.offgrid.history import History
from torchcsi.estimators.offgrid.motion import first_doppler, likelier_doppler, time_kernel
from torchcsi.estimators.offgrid.posterior import Posterior
from torchcsi.estimators.offgrid.powers import PowerLearner, Prior, where_users
from torchcsi.estimators.offgrid.state import AngleDelayBelief, SlotFit
from torchcsi.estimators.offgrid.window import Window, tap_evidence, widened
from torchcsi.estimators.offsets import Offset, find_offset, refined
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
        newly_lit_rounds: of MacKay's update in a slot with new angles.
        few_pilots: up to so many in the history, a slot takes two rounds and not one. They are
            cheap then, and the powers still far off.
        clear_directions: the `directionality` at which flat powers give way to powers by angle.
            It is higher than in a first slot, because estimated gains look peaked anyway.
    """

    jitter_threshold: float = 4.0
    most_jitter: float = 40.0
    least_predicted: float = 0.2
    timing_penalty: float = 2.0
    surprise: float = 2.5
    newly_lit: float = 10.0
    newly_lit_rounds: int = 7
    few_pilots: int = 416
    clear_directions: float = 1.7


TUNING = LaterSlotTuning()


class LaterFit(NamedTuple):
    """The fit, the history's y [B, R, n] without its offsets, and who [B] must start afresh."""

    fit: SlotFit
    aligned_y: Tensor
    surprised: Tensor


class _OffsetGuesses(NamedTuple):
    """The newest slot's offset with a timing and without one, and the new `jitter` [B]."""

    timed: Offset
    untimed: Offset
    jitter: Tensor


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
        past: AngleDelayBelief,
        known_noise: Tensor | None,
    ) -> None:
        self.posterior = posterior
        self.grid = posterior.grid
        self.history = history
        self.past = past
        self.known_noise = known_noise
        self.inside = past.window.inside()
        self.is_newest = history.is_newest
        self.heard = history.live[:, -1]
        self.newly_lit = self._newly_lit_angles()
        self.has_new_angles = bool(self.newly_lit.any())
        # Where the pilots repeat, the atoms hold those of one slot only.
        repeats = history.num_pilots / posterior.atoms.num_pilots
        self.learner = PowerLearner(self.grid, posterior.atoms.energy * repeats)

    def fit(self, num_taps: int, period: int) -> LaterFit:
        """`num_taps` bounds a slot's timing, and the pilots confuse delays `period` taps apart."""
        posterior = self.posterior
        past = self.past
        size = self.grid.num_subcarriers

        # 1. Factor the model of the earlier slots, and remove each slot's gain, phase and timing.
        guesses = self._guess_offset(reach=min(num_taps, size // 2))
        prior = self._past_prior()
        posterior.assume(prior.power, prior.noise, self.history.live)
        doppler = self._factor_under_past_doppler(self._without(guesses.timed))
        y, offset = self._remove_offsets(guesses)

        # 2. Test whether this is still the same channel.
        surprised = self._is_surprised(y)

        # 3. Learn the Doppler, then the powers and the noise.
        doppler = self._learn_doppler(y, doppler)
        prior = self._learn_powers(y, prior)

        # 4. Estimate the newest slot.
        alpha = posterior.solve(y)
        gains = posterior.gains(alpha)
        response = delayed(self.grid.to_band(gains), past.start[:, None, None])

        # 5. Several slots can reveal directions and weak paths that few pilots hid from the first.
        in_beams = abs2(gains[:, :, :, self.grid.dft_beams]).flatten(1, 3).mT
        stays_flat = past.flat & (directionality(in_beams) < TUNING.clear_directions)
        left_over = tap_evidence(posterior.atoms, posterior.on_newest_slot(alpha))
        window = widened(past.window, left_over, period)

        belief = AngleDelayBelief(
            scale=past.scale,
            start=window.start,
            width=window.width,
            power=self._powers_in(window, prior),
            noise=prior.noise,
            flat=stays_flat,
            doppler=doppler,
            jitter=guesses.jitter,
            response=response,
        )
        band = torch.arange(size, device=y.device)
        as_measured = response * offset.factor(band, size)[:, None, None]
        error = expected_error(posterior) * abs2(offset.gain)
        return LaterFit(SlotFit(belief, as_measured, error), self._as_history(y), surprised)

    def _past_prior(self) -> Prior:
        power = self.past.power[..., : self.inside.shape[2]]
        # Nothing is known of angles that only the newest pilots reach. They get the mean power.
        at_least_mean = power.maximum(power.mean(1, keepdim=True))
        power = torch.where(self.newly_lit[:, None], at_least_mean, power)
        noise = self.past.noise if self.known_noise is None else self.known_noise
        return Prior(power, noise, self.past.flat)

    def _factor_under_past_doppler(self, y: Tensor) -> Tensor:
        """Returns that Doppler [B]. A UE that has none yet gets its first from y."""
        doppler = self.past.doppler
        needs_first = (doppler == 0) & self._shows_motion()
        if needs_first.any():
            doppler = first_doppler(self.posterior, y).where(needs_first, doppler)
        self.posterior.factor(time_kernel(doppler, self.history.num_slots))
        return doppler

    def _shows_motion(self) -> Tensor:
        """[B]: who has two slots to compare. Slots that light different angles cannot be."""
        return (self.history.live.sum(1) > 1) & (not self.has_new_angles)

    def _guess_offset(self, reach: int) -> _OffsetGuesses:
        """Compare the newest pilots with the last estimate, for timings of up to `reach` taps.

        Whether slots have offsets at all is decided by a CUSUM test: with ℓ the log likelihood
        ratio of an offset against none, jitter ← max(0, jitter + ℓ).
        """
        subcarriers = self.history.subcarriers[self.is_newest]
        symbols = self.history.symbols[self.is_newest]
        y = self.history.y[..., self.is_newest]
        predicted = (self.past.response[..., subcarriers] * symbols.T).sum(2)
        size = self.grid.num_subcarriers
        timed, nats = find_offset(y, predicted, subcarriers, size, reach)
        untimed, _ = find_offset(y, predicted, subcarriers, size, 0)

        # Pilots in directions that the past has not seen cannot be compared with it.
        usual_power = abs2(self.past.response).sum(2).mean((1, 2)) * abs2(symbols).mean()
        predicted_power = abs2(predicted).mean((1, 2))
        comparable = self.heard & (predicted_power > TUNING.least_predicted * usual_power)

        jitter = (self.past.jitter + nats * comparable).clamp(0, TUNING.most_jitter)
        applies = (jitter > TUNING.jitter_threshold) & comparable
        return _OffsetGuesses(timed.where(applies), untimed.where(applies), jitter)

    def _remove_offsets(self, guesses: _OffsetGuesses) -> tuple[Tensor, Offset]:
        """y as `_without` gives it but with no slot's offset, and the newest slot's offset."""
        offset = guesses.timed
        if offset.timing.any():
            # Paths that fade at speed can mimic a timing; only the whole model can tell.
            timed_cost = self._offset_cost(guesses.timed) + TUNING.timing_penalty
            offset = offset.where(timed_cost < self._offset_cost(guesses.untimed), guesses.untimed)
        y = self._without(offset)

        jitters = guesses.jitter > TUNING.jitter_threshold
        if not jitters.any() or self.history.num_slots == 1:
            return y, offset
        posterior = self.posterior
        refined_y, rest = refined(
            y,
            posterior.solve,
            posterior.slot,
            posterior.subcarriers,
            self.grid.num_subcarriers,
            self.history.num_slots,
        )
        rest = rest.where(jitters)
        offset = Offset(offset.gain * rest.gain, offset.timing + rest.timing)
        return refined_y.where(jitters[:, None, None], y), offset

    def _offset_cost(self, offset: Offset) -> Tensor:
        """The cost [B] of the pilots under `offset`, with the Jacobian of dividing by its gain."""
        num_values = self.history.y.shape[1] * self.is_newest.sum()
        jacobian = num_values * abs2(offset.gain).log()
        return self.posterior.likelihood(self._without(offset)).cost + jacobian

    def _without(self, offset: Offset) -> Tensor:
        """The history's y without the newest slot's `offset`, as the posterior takes it.

        That is in the posterior's order, and with the window's start at delay zero.
        """
        subcarriers = self.history.subcarriers[self.is_newest]
        y = self.history.y.clone()
        y[..., self.is_newest] /= offset.factor(subcarriers, self.grid.num_subcarriers)[:, None]
        return self.posterior.made_earlier(y[..., self.posterior.order], self.past.start)

    def _as_history(self, y: Tensor) -> Tensor:
        """y [B, R, n] back in the history's order and timing."""
        reordered = torch.empty_like(y)
        reordered[..., self.posterior.order] = self.posterior.made_earlier(y, -self.past.start)
        return reordered

    def _is_surprised(self, y: Tensor) -> Tensor:
        """[B]: a chi-squared test. Under the model, yᴴC⁻¹y is one per pilot on average."""
        misfit = self.posterior.likelihood(y).misfit / y.shape[1]
        live_pilots = self.history.live[:, self.history.slot].sum(1)
        too_high = misfit - live_pilots > TUNING.surprise * self.is_newest.sum()
        return too_high & self.heard & (not self.has_new_angles)

    def _learn_doppler(self, y: Tensor, doppler: Tensor) -> Tensor:
        posterior = self.posterior
        learns = self.heard & self._shows_motion()
        if isinstance(posterior, Exact) and learns.any():
            likelier = likelier_doppler(posterior, posterior.solve(y), doppler)
            doppler = likelier.where(learns, doppler)
            posterior.factor(time_kernel(doppler, self.history.num_slots))
        return doppler

    def _learn_powers(self, y: Tensor, prior: Prior) -> Prior:
        """A UE whose newest slot was lost keeps its `prior`."""
        rounds = 2 if self.history.num_pilots <= TUNING.few_pilots else 1
        learned = self.learner.learn(
            self.posterior,
            y,
            prior,
            self.inside,
            rule=powers.REFINING,
            rounds=TUNING.newly_lit_rounds if self.has_new_angles else rounds,
            learns_noise=self.known_noise is None,
        )
        if self.heard.all():
            return learned.prior
        prior = where_users(self.heard, learned.prior, prior)
        self.posterior.reassume(prior.power, prior.noise)
        return prior

    def _powers_in(self, window: Window, prior: Prior) -> Tensor:
        """The powers [B, A, 2N] from the start of a wider `window`, with a floor on new delays."""
        stored = self.grid.stored_powers(prior.power)
        added_before = (self.past.start - window.start).tolist()
        shifted = [
            one.roll(USUAL * taps, 1) for one, taps in zip(stored, added_before, strict=True)
        ]
        power = torch.stack(shifted)

        inside = window.inside()
        in_window = power[..., : inside.shape[2]]
        at_floor = self.learner.with_floor(in_window, prior.noise, inside)
        in_window.copy_(in_window.where(in_window > 0, at_floor))
        return power

    def _newly_lit_angles(self) -> Tensor:
        """[A]: the angles that the newest pilots reach and the earlier ones missed."""
        by_polarisation = self.history.symbols.unflatten(1, (-1, self.grid.num_elements))
        energy = abs2(by_polarisation @ self.grid.steering).sum(1)
        return energy[self.is_newest].mean(0) > TUNING.newly_lit * energy[~self.is_newest].mean(0)
