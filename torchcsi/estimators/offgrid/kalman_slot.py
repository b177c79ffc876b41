"""A later slot of many pilots that change from slot to slot: one step of an adaptive Kalman filter.

A slot costs one solve, for the innovation: the pilots less their prediction. That is mostly noise,
so conjugate gradients need few steps. The powers, the noise and the Doppler are learned from what
the filter holds anyway. `KalmanSlot.fit` lists the steps, and `kalman` has the filter itself.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcsi.estimators.offgrid.error import filtered_error
from torchcsi.estimators.offgrid.grid import Grid
from torchcsi.estimators.offgrid.history import History
from torchcsi.estimators.offgrid.iterative import Effort, Iterative
from torchcsi.estimators.offgrid.kalman import KalmanState
from torchcsi.estimators.offgrid.later_slot import LaterFit, LaterSlot, OffsetGuesses
from torchcsi.estimators.offgrid.motion import SLOWEST, Oscillator
from torchcsi.estimators.offgrid.powers import LEAST_NOISE, Prior, log_ratio
from torchcsi.estimators.offgrid.window import exponential_nats, search_cost
from torchcsi.estimators.offsets import Offset
from torchcsi.tensors import abs2, put, rows_where, take


@dataclass(frozen=True)
class KalmanTuning:
    """Chosen by hand on UMa with 32 and 128 ports, from 0 to 20 dB SNR; no script fits them.

    Attributes:
        least_gain: the nats per UE antenna that a step of the solver must gain to go on.
        loosest_tolerance: the most that may be as a share of the misfit, for few pilots.
        sweeps: of the mean field. The filter compares no determinants, so it needs only few.
        power_rate: the weight of one slot's evidence in the powers.
        shrink: the factor by which that evidence is discounted, which clears away the atoms that
            only fit the noise.
        floor: the share of the usual floor that the powers stay above.
        noise_rate: the exponent on found/expected of the noise.
        doppler_rate: the exponent on found/expected of the slopes.
        largest_doppler_step: of the Doppler's logarithm in one slot.
        provisional_doppler: for a UE that has heard only one slot so far.
        fastest: the largest Doppler. At `motion.FASTEST` the filter would remember nothing, and so
            could never find that a UE has slowed down.
        unseen_motion: a change of this share of the innovation's power could go unnoticed, so a
            first Doppler allows for at least that.
        usual_innovation: an innovation of up to so many times its expected power is put down to
            chance.
        new_path_margin: a new path needs so many times the evidence that chance gives one atom.
        harmless_timing: a timing of up to so many taps is removed without a second solve to check.
    """

    least_gain: float = 1.7
    loosest_tolerance: float = 4e-3
    sweeps: int = 3
    power_rate: float = 0.8
    shrink: float = 0.9
    floor: float = 0.3
    noise_rate: float = 0.5
    doppler_rate: float = 0.75
    largest_doppler_step: float = 1.5
    provisional_doppler: float = 0.1
    fastest: float = 2.2
    unseen_motion: float = 0.04
    usual_innovation: float = 1.5
    new_path_margin: float = 2.0
    harmless_timing: float = 0.25


TUNING = KalmanTuning()


def innovation_posterior(grid: Grid, slot: History) -> Iterative:
    """The posterior of one slot, worked out only as closely as the filter needs."""
    tolerance = min(TUNING.least_gain / slot.num_pilots, TUNING.loosest_tolerance)
    return Iterative(grid, slot, Effort(tolerance, TUNING.sweeps))


class KalmanSlot(LaterSlot):
    """Its posterior is the `innovation_posterior` of the newest slot."""

    posterior: Iterative

    def fit(self, state: KalmanState | None) -> LaterFit:
        """Go on from the filter's `state`. UEs that have none get theirs from the history."""
        posterior = self.posterior
        prior = self.past_prior()
        guesses = self.guess_offset()

        # 1. Predict this slot.
        has_doppler = self.past.doppler > 0
        doppler = self.past.doppler.where(has_doppler, TUNING.provisional_doppler)
        doppler = doppler.clamp(max=TUNING.fastest)
        state = self._resumed(state, prior, doppler)
        if (self.heard & ~has_doppler).any():
            first = self._first_doppler(state, prior, guesses.timed)
            first = first.where(self.heard & ~has_doppler, doppler)
            state = state.under_new_prior(prior.power, doppler, prior.power, first)
            doppler = first
        state = state.predicted(Oscillator.of(doppler), prior.power)
        predicted = posterior.atoms.receive(state.gain)

        # 2. Remove the slot's own gain, phase and timing, and allow for a sudden change.
        guesses = self.polished(guesses, posterior.made_earlier(predicted, -self.past.start))
        innovation = self._innovation(guesses.timed, predicted)
        state = self._allowing_for(innovation, state, prior, doppler)
        posterior.assume_one_slot(state.error.gain, prior.noise)
        offset = self._checked_timing(guesses, predicted)
        if offset is not guesses.timed:
            innovation = self._innovation(offset, predicted)

        # 3. Test whether this is still the same channel, take in new paths, and update the filter.
        alpha = posterior.solve(innovation)
        surprised = self.is_surprised(posterior.misfit(innovation), posterior.atoms.num_pilots)
        new_power = self._new_paths(alpha)
        if new_power is not None:
            prior = prior._replace(power=prior.power + new_power)
            state = state.with_unknown(new_power, doppler)
            posterior.assume_one_slot(state.error.gain, prior.noise)
            alpha = posterior.solve(innovation)
        state = state.updated(posterior, alpha, self.heard, self.inside)

        # 4. Learn the powers, the Doppler and the noise for the next slot.
        gains = state.gain
        error = filtered_error(posterior, prior.power, state.error.gain)
        learned, new_doppler = self._learn(state, prior, doppler, alpha)
        state = state.under_new_prior(prior.power, doppler, learned.power, new_doppler)

        fit = self.slot_fit(
            gains=gains,
            error=error,
            alpha=alpha,
            prior=learned,
            doppler=new_doppler.where(has_doppler | self.heard, 0),
            offset=offset,
            jitter=guesses.jitter,
        )
        window = fit.belief.window
        state = state.with_delays(window.inside().shape[2], self.steps_added_before(window))
        return LaterFit(fit, self.history_without(offset), surprised, state)

    def _resumed(self, state: KalmanState | None, prior: Prior, doppler: Tensor) -> KalmanState:
        """The filter after the slot before, under `prior`."""
        num_users, num_angles, num_delays = prior.power.shape
        if state is None:
            shape = (*self.history.y.shape[:2], self.grid.array.polarisations)
            state = KalmanState.empty(self.history.y, (*shape, num_angles, num_delays))
        state = state.with_delays(num_delays)
        beginners = rows_where(~state.is_running)

        # Atoms can be new to the filter, through a wider window, or have gained power.
        gained = prior.power - self.past.power[..., :num_delays]
        state = state.with_unknown(gained.where(state.error.gain > 0, prior.power), doppler)
        if len(beginners):
            state = take(state, torch.arange(num_users, device=beginners.device))  # a copy
            put(state, beginners, self._caught_up(state, prior, doppler, beginners))
        return state

    def _caught_up(
        self, state: KalmanState, prior: Prior, doppler: Tensor, rows: Tensor
    ) -> KalmanState:
        """The filter of the UEs `rows`, run over the history's earlier slots."""
        state = take(state, rows)
        prior = take(prior, rows)
        motion = Oscillator.of(doppler[rows])
        history = self.history.users(rows)
        for index in range(history.num_slots - 1):
            slot = history.slot_alone(index)
            heard = slot.live[:, 0]
            state = state.predicted(motion, prior.power)
            if not heard.any():
                continue
            posterior = Iterative(self.grid, slot)
            posterior.assume_one_slot(state.error.gain, prior.noise)
            y = posterior.made_earlier(slot.y, self.past.start[rows])
            innovation = (y - posterior.atoms.receive(state.gain)) * heard[:, None, None]
            state = state.updated(posterior, posterior.solve(innovation), heard, self.inside[rows])
        return state

    def _first_doppler(self, state: KalmanState, prior: Prior, offset: Offset) -> Tensor:
        """The Doppler ω [B] by the method of moments: E|h[t] - h[t-1]|² ≈ ω²/2·E|h|²."""
        held = self.posterior.atoms.receive(state.gain)
        measured = abs2(self._innovation(offset, held)).mean((1, 2))
        if_still = self._received(state.error.gain) + prior.noise
        change = (measured - if_still).maximum(TUNING.unseen_motion * if_still)
        doppler = (2 * change / abs2(held).mean((1, 2)).clamp(min=1e-12)).sqrt()
        return doppler.clamp(SLOWEST, TUNING.fastest)

    def _allowing_for(
        self, innovation: Tensor, state: KalmanState, prior: Prior, doppler: Tensor
    ) -> KalmanState:
        """Covariance matching: where the innovation is too strong, trust the prediction less.

        The Doppler takes a few slots to follow a UE that starts to move. This acts at once.
        """
        expected = self._received(state.error.gain) + prior.noise
        excess = abs2(innovation).mean((1, 2)) - TUNING.usual_innovation * expected
        if not (excess > 0).any():
            return state
        changed_share = (excess / self._received(prior.power)).clamp(0, 1)
        return state.with_unknown(changed_share[:, None, None] * prior.power, doppler)

    def _new_paths(self, alpha: Tensor) -> Tensor | None:
        """The power [B, A, D] of atoms that the innovation shows beyond chance, if there are any.

        From the floor, the damped learning would take many slots to get there. An atom alone is
        likeliest with the added power (found - expected)/expected² (Tipping and Faul, 2003).
        """
        evidence = self.posterior.evidence(alpha)
        ratio = evidence.found / evidence.expected.clamp(min=1e-30)
        polarisations = self.grid.array.polarisations
        nats = exponential_nats(ratio, alpha.shape[1] * polarisations)
        is_new = nats > TUNING.new_path_margin * search_cost(ratio[0].numel())
        if not is_new.any():
            return None
        alone = (ratio - 1) * polarisations / evidence.expected.clamp(min=1e-30)
        # The atoms that overlap a new path all show it, and must share its power.
        return alone * is_new / self.posterior.coupling.oversampling

    def _checked_timing(self, guesses: OffsetGuesses, predicted: Tensor) -> Offset:
        """Paths that fade at speed can mimic a timing; only the likelihood can tell."""
        doubtful = guesses.timed.timing.abs() > TUNING.harmless_timing
        if not doubtful.any():
            return guesses.timed

        def cost(offset: Offset) -> Tensor:
            return self.posterior.misfit(self._innovation(offset, predicted))

        return self.likelier_offset(guesses, cost).where(doubtful, guesses.timed)

    def _innovation(self, offset: Offset, predicted: Tensor) -> Tensor:
        """The newest pilots [B, R, P] without `offset`, less `predicted`; zero for a lost slot."""
        y = self.history_without(offset)[..., self.is_newest]
        innovation = self.posterior.made_earlier(y, self.past.start) - predicted
        return innovation * self.heard[:, None, None]

    def _received(self, power: Tensor) -> Tensor:
        """The mean power [B] that a pilot receives of atoms with `power` [B, A, D]."""
        atoms = self.posterior.atoms
        return (power.sum(2) * atoms.energy[:, 0]).sum(1) / atoms.num_pilots

    def _learn(
        self, state: KalmanState, prior: Prior, doppler: Tensor, alpha: Tensor
    ) -> tuple[Prior, Tensor]:
        """The new prior and Doppler [B], by damped steps of MacKay's update.

        Here *found* is the energy of the filter's mean, and *expected* the variance that the mean
        should have. Both hold the evidence of all the slots so far. A lost slot changes nothing.
        """
        weight = torch.where(prior.power > 0, prior.power.reciprocal(), 0)
        found = abs2(state.gain).sum(2).mean(1) * weight
        expected = state.explained.gain * weight
        ratio = self.learner.pooled_ratio(found, expected, prior.flat)
        rate = (TUNING.power_rate * self.heard)[:, None, None]
        power = prior.power * (1 + rate * (TUNING.shrink * ratio - 1))
        floor = self.learner.floor(TUNING.floor * prior.noise, prior.flat)
        power = power.maximum(floor) * self.inside

        # The slopes' variance is γ·ω²/2, so their ratio over that of the gains is the one for ω².
        found_slope = abs2(state.slope).sum(2).mean(1) * weight
        expected_slope = state.explained.slope * weight
        of_slopes = log_ratio(found_slope.sum((1, 2)), expected_slope.sum((1, 2)))
        of_gains = log_ratio(found.sum((1, 2)), expected.sum((1, 2)))
        step = TUNING.doppler_rate * (of_slopes - of_gains) * self.heard
        step = step.clamp(-TUNING.largest_doppler_step, TUNING.largest_doppler_step)
        doppler = (doppler * step.exp()).clamp(SLOWEST, TUNING.fastest)

        noise = prior.noise
        if self.known_noise is None:
            of_noise = log_ratio(abs2(alpha).mean((1, 2)), self.posterior.field.precision)
            noise = noise * (TUNING.noise_rate * of_noise * self.heard).exp()
        return Prior(power, noise.clamp(min=LEAST_NOISE), prior.flat), doppler
