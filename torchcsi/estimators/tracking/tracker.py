"""A Bayesian tracker of tap activity and amplitudes.

Each slot alternates two steps until they agree. An LMMSE solve fits the taps held active, around
their predicted amplitudes. Then every tap, seen alone, is judged off, carried on or new, and the
noise variance and the drift are measured again.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.arguments import checks_arguments
from torchcsi.checks import require, require_range
from torchcsi.estimators.base import Estimate, check_pilots, rescale
from torchcsi.estimators.recursive import RecursiveEstimator
from torchcsi.estimators.tracking.state import COUNT_MEMORY, Learned, TrackerState
from torchcsi.gradients import USE_AN_UNROLLED_ESTIMATOR, without_gradient
from torchcsi.sensing.operator import PilotOperator
from torchcsi.solvers.gram import Gram
from torchcsi.solvers.regression import Fit, Regression, isolated
from torchcsi.tensors import abs2, energy, peak, put, rows_where, take

_OFF, _CARRIED, _NEW = 0, 1, 2
_MAX_ROUNDS = 16  # bounds the time of a cold start on few pilots
_TOLERANCE = 2e-2  # loose, since each round starts from the last one's solution
_LEAST_DRIFT = 1e-7  # keeps the variances of a static channel above rounding error
# A slot has its own gain if |gain - 1|² passes the first and leaves no more than the second
# unexplained, or its own phase past the third, in radians. Lower ones mistake drift for offsets.
_CLEAR_CHANGE, _UNEXPLAINED, _CLEAR_TURN = 0.05, 0.05, 0.4
_SHARP_PILOTS = 0.85  # share that counts when unknowns are as many; the rest drowns in noise
_STEP_SLACK = 2.0  # by which a tap's squared step may fall short of the mean one by chance
_NEW_TAP_PENALTY = 1.5  # nats, for fitting a new tap's power to the data that judges it
_REPLACED_TAP_PENALTY = 5.0  # nats; lower lets noise wipe a tap's memory, higher holds stale ones


class _Prior(NamedTuple):
    """One round's model of the slot: `choice` [B, L], then [B, L, M] twice, then [B]."""

    choice: Tensor
    mean: Tensor
    variance: Tensor
    log_noise: Learned
    drift: Learned
    missed: Tensor


@checks_arguments
@dataclass(frozen=True, kw_only=True)
class Tracker(RecursiveEstimator[TrackerState]):
    """Causal estimator for sparse taps that come and go, with constant work and memory a slot.

    Each tap is off, or follows h_t = ρ·h_(t-1) + innovation, and switches as a Markov chain. A
    slot's estimate is argmin ‖y - Θx‖²/σ² + Σ |x - predicted|²/variance over the active taps: a
    Kalman update with a diagonal covariance, as in Ziniel and Schniter, "Dynamic Compressive
    Sensing of Time-Varying Signals via Approximate Message Passing" (2013).

    Call it with (y [..., T slots, P], theta), or stream with `step`. It learns for each user
    whatever is left as None.

    Attributes:
        noise_var: noise variance of one pilot.
        correlation: ρ of a tap's amplitudes from one slot to the next.
        death_probability: p01, that an active tap is off one slot later.
        birth_probability: p10, that an idle tap is on one slot later.
    """

    noise_var: float | None = None
    correlation: float | None = None
    death_probability: float | None = None
    birth_probability: float | None = None

    def __post_init__(self) -> None:
        require_range("noise_var", self.noise_var or 0, 0)
        require_range("correlation", self.correlation or 0, -1, 1)
        require_range("death_probability", self.death_probability or 0, 0, 1)
        require_range("birth_probability", self.birth_probability or 0, 0, 1)

    @without_gradient("Tracker", USE_AN_UNROLLED_ESTIMATOR)
    def step(
        self, y: Tensor, theta: PilotOperator, state: TrackerState | None = None
    ) -> tuple[Estimate, TrackerState]:
        """Take in one slot.

        Args:
            y: [B users, P pilots]. A row of zeros is a lost slot and gives the prediction.
            theta: this slot's operator; the pilots may change from slot to slot.
            state: from the previous step, or None to start cold. It is not modified.

        Returns:
            The estimate, with `channel` [B, M antennas, L taps] and `error_var` [B], and the
            next state.
        """
        require(y.ndim == 2, f"one slot of y must be [B users, P pilots], not {list(y.shape)}")
        gram = check_pilots(y, theta).beam_gram
        if state is None:
            state = TrackerState.cold(len(y), theta.num_taps, gram.beams)
        kind = type(state).__name__
        require(isinstance(state, TrackerState), f"the tracker cannot go on from a state {kind}")
        shape = (len(y), theta.num_taps, theta.num_antennas)
        require(
            (state.mean.shape, state.mean.dtype, state.mean.device) == (shape, y.dtype, y.device),
            f"the state is {list(state.mean.shape)} {state.mean.dtype} on {state.mean.device}; "
            f"this slot needs {list(shape)} {y.dtype} on {y.device}",
        )
        level = peak(y)
        # Other symbols give other beams, except cyclic shifts, which so count as repeated.
        repeats = torch.equal(state.beams, gram.beams.expand_as(state.beams))
        past = self._aligned(state, gram, level.where(level > 0, state.scale), repeats)
        past = _turned(past, gram, theta, y / level.where(level > 0, 1)[:, None])
        mean, variance = self._predict(past, past.drift.value)
        rounds, missed = torch.zeros_like(level, dtype=torch.long), torch.zeros_like(level)
        everyone = torch.arange(len(y), device=y.device)
        belief = take(past._replace(mean=mean, variance=variance), everyone)  # a copy to write into
        rows = rows_where(level > 0)
        if len(rows):
            problem = Regression.of(gram, y[rows] / level[rows, None], _TOLERANCE)
            self._absorb(problem, take(past, rows), rows, belief, rounds, missed, repeats)
        on = belief.active[..., None]
        estimate = Estimate(
            gram.to_antennas(belief.mean * on),
            belief.active,
            rounds,
            (belief.variance * on).sum((1, 2)) + missed,
            belief.log_noise.value.exp(),
        )
        return rescale(estimate, belief.scale), belief

    def _aligned(
        self, state: TrackerState, gram: Gram, scale: Tensor, repeats: bool
    ) -> TrackerState:
        """The state in this slot's units and beams, with given parameters filled in."""
        ratio = torch.where(state.scale > 0, state.scale / scale, 1).clamp(1e-6, 1e6)
        mean = state.mean * ratio[:, None, None]
        variance = state.variance * ratio.square()[:, None, None]
        beams = gram.beams.expand_as(state.beams)
        if not repeats:
            turn = state.beams.mT @ gram.beams.conj()
            mean, variance = mean @ turn, variance @ abs2(turn)
        noise = state.log_noise._replace(value=state.log_noise.value + 2 * ratio.log())
        if self.noise_var is not None:
            given = scale.new_tensor(self.noise_var, dtype=torch.float64).log()
            value = (given - 2 * scale.where(scale > 0, 1).log()).to(scale.dtype)
            noise = Learned(value.clamp(min=-14), torch.ones_like(value))
        drift = state.drift
        if self.correlation is not None:
            drift = drift._replace(value=torch.full_like(scale, 1 - self.correlation**2))
        power = state.power * ratio.square()[:, None]
        return TrackerState(
            scale, beams, mean, variance, power, state.active, noise, drift, state.transitions
        )

    def _predict(self, past: TrackerState, drift: Tensor) -> tuple[Tensor, Tensor]:
        drift = drift.clamp(_LEAST_DRIFT, 1)[:, None, None]
        rho = (1 - drift).sqrt() * (-1 if (self.correlation or 0) < 0 else 1)
        return past.mean * rho, torch.lerp(past.variance, past.power[..., None], drift)

    def _absorb(
        self,
        problem: Regression,
        past: TrackerState,
        rows: Tensor,
        belief: TrackerState,
        rounds: Tensor,
        missed: Tensor,
        repeats: bool,
    ) -> None:
        """Run the rounds, and write the outcomes into `rows` of `belief`, `rounds` and `missed`."""
        gram = problem.gram
        fit = problem.evaluate(belief.mean[rows] * past.active[..., None], past.active)
        information = gram.power.expand(len(rows), 1, -1)
        prior = self._judge(past, fit, information, gram.rows.sum().expand(len(rows)), None)
        for index in range(_MAX_ROUNDS):
            on = prior.choice != _OFF
            ridge = prior.log_noise.value.exp()[:, None, None] / prior.variance
            fit = problem.solve(fit, on, ridge, prior.mean)
            information, freedom = gram.information(on.to(ridge.dtype), ridge)
            used, prior = prior, self._judge(past, fit, information, freedom, prior)

            variance = used.variance * ridge / (ridge + information)
            shift = (prior.variance - used.variance) * (variance / used.variance) / used.variance
            done = (prior.choice == used.choice).all(1)
            done &= (shift.mean(2).abs() * on).amax(1) < 0.25
            done &= (prior.log_noise.value - used.log_noise.value).abs() < 0.35
            done |= index == _MAX_ROUNDS - 1
            finished = rows_where(done)
            if len(finished):
                if repeats:
                    variance = variance.maximum(_unseen(past, fit, used, gram))
                outcome = self._posterior(past, fit, variance, used, prior)
                put(belief, rows[finished], take(outcome, finished))
                rounds[rows[finished]], missed[rows[finished]] = index + 1, prior.missed[finished]
                live = rows_where(~done)
                if len(live) == 0:
                    return
                rows, problem = rows[live], problem.subset(live)
                past, fit, prior = take(past, live), take(fit, live), take(prior, live)

    def _judge(
        self,
        past: TrackerState,
        fit: Fit,
        information: Tensor,
        freedom: Tensor,
        last: _Prior | None,
    ) -> _Prior:
        """Choose each tap's hypothesis, and the noise and drift, for the next solve."""
        seen = isolated(fit, information)
        seen_power = abs2(seen)
        unexplained = fit.residual / freedom
        blur = unexplained[:, None, None] / information
        weight = information / information.sum(2, keepdim=True)
        new_power = ((seen_power - blur) @ weight.mT).maximum(0.1 * blur.amin(2, keepdim=True))

        def cost(squared_error: Tensor, variance: Tensor) -> Tensor:
            total = variance + blur
            return (squared_error / total + (total / blur).log()).sum(2)

        odds = self._log_odds(past)
        off = (seen_power @ blur.reciprocal().mT)[..., 0]
        new = cost(seen_power, new_power) - odds + _NEW_TAP_PENALTY
        new = new.add(past.active, alpha=_REPLACED_TAP_PENALTY)

        def choose(drift: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
            mean, variance = self._predict(past, drift)
            miss = abs2(seen - mean)
            carried = (cost(miss, variance) - odds).where(past.power > 0, torch.inf)
            return torch.stack([off, carried, new], 2), mean, variance, miss

        drift = past.drift if last is None else last.drift
        costs, mean, variance, miss = choose(drift.value)
        choice = costs.argmin(2)
        if self.correlation is None:
            stayed = past.active & (choice != _OFF)
            drift = past.drift.pooled(_measure_drift(past, stayed, miss, variance + blur, drift))
            mean, variance = self._predict(past, drift.value)

        if self.noise_var is not None and last is None:
            noise = past.log_noise
        elif self.noise_var is not None:
            # Taps that are still missing act as noise until they are found.
            noise = Learned(past.log_noise.value.maximum((unexplained / 4).log()), freedom)
        elif last is None:
            known = past.log_noise.precision > 0
            noise = Learned(past.log_noise.value.where(known, (0.02 * unexplained).log()), freedom)
        else:
            noise = past.log_noise.pooled(Learned(unexplained.log(), freedom))

        carried = (choice == _CARRIED)[..., None]
        doubt = costs.neg().softmax(2)
        missed = doubt[..., _CARRIED] * past.power + doubt[..., _NEW] * new_power[..., 0]
        missed = (missed * (choice == _OFF)).sum(1) * seen.shape[2]
        # Taps too weak to be found one by one still lift the idle taps' energy together.
        idle = choice == _OFF
        looks = (idle.sum(1) * seen.shape[2]).to(off.dtype)
        lifted = ((off * idle).sum(1) - looks).clamp(min=0)
        missed = missed.maximum(lifted * blur.median(2).values[:, 0])
        variance = torch.where(carried, variance, new_power).clamp(min=1e-20)
        return _Prior(choice, mean * carried, variance, noise, drift, missed)

    def _log_odds(self, past: TrackerState) -> Tensor:
        """Prior log odds [B, L] that a tap is on."""

        def probability(given: float | None, learned: Tensor) -> Tensor:
            return (learned if given is None else torch.full_like(learned, given))[:, None]

        death = probability(self.death_probability, past.death_probability)
        birth = probability(self.birth_probability, past.birth_probability)
        birth = birth.where(past.active.any(1, keepdim=True), birth.clamp(min=0.1))
        return torch.where(past.active, 1 - death, birth).logit(eps=1e-4)

    def _posterior(
        self, past: TrackerState, fit: Fit, variance: Tensor, used: _Prior, learned: _Prior
    ) -> TrackerState:
        on, was_on = fit.support, past.active
        idle_mean, idle_variance = self._predict(past, learned.drift.value)
        power = (energy(fit.taps) + variance.sum(2)) / variance.shape[2]
        power = torch.where(used.choice == _CARRIED, torch.lerp(past.power, power, 0.3), power)
        counts = torch.stack([was_on & ~on, was_on, ~was_on & on, ~was_on], 1).sum(2)
        return past._replace(
            mean=torch.where(on[..., None], fit.taps, idle_mean),
            variance=torch.where(on[..., None], variance, idle_variance),
            power=power.where(on, past.power),
            active=on,
            log_noise=learned.log_noise,
            drift=learned.drift,
            transitions=COUNT_MEMORY * past.transitions + counts * was_on.any(1, keepdim=True),
        )


def _unseen(past: TrackerState, fit: Fit, used: _Prior, gram: Gram) -> Tensor:
    """The variance [B, L, M] that stays where there are more unknowns than pilots.

    A diagonal covariance takes repeated pilots for new ones. But a variance falls, on average, by
    no more than the squared step of its mean, and on repeated pilots the mean stands still.
    """
    taps = fit.support.sum(1, dtype=gram.rows.dtype)[:, None, None]
    unknowns = taps * len(gram.beams) / len(gram.rows)
    blind = past.power[..., None] * (1 - _SHARP_PILOTS * gram.rows / unknowns.clamp(min=1))
    moved = abs2(fit.taps - used.mean).mean(2, keepdim=True)
    return blind.minimum(used.variance - _STEP_SLACK * moved) * (used.choice == _CARRIED)[..., None]


def _turned(past: TrackerState, gram: Gram, theta: PilotOperator, y: Tensor) -> TrackerState:
    """The state times this slot's own gain and phase, where y [B, P] plainly has one."""
    predicted = theta(gram.to_antennas(past.mean * past.active[..., None]))
    expected = energy(predicted).clamp(min=1e-30)
    gain = torch.linalg.vecdot(predicted, y) / expected
    left = energy(y - gain[:, None] * predicted)
    # Taps that drift, die or appear change the fit too, but little, or leave much unexplained.
    clear = (abs2(gain - 1) > _CLEAR_CHANGE) & (left < _UNEXPLAINED * abs2(gain) * expected)
    turned = (gain.angle().abs() > _CLEAR_TURN) & (left < abs2(gain) * expected)
    gain = torch.where(clear, gain, gain.sgn().where(turned, 1))
    size = abs2(gain)[:, None]
    return past._replace(
        mean=past.mean * gain[:, None, None],
        variance=past.variance * size[..., None],
        power=past.power * size,
    )


def _measure_drift(
    past: TrackerState, stayed: Tensor, miss: Tensor, expected: Tensor, assumed: Learned
) -> Learned:
    """This slot's own estimate of 1 - ρ², from how far the taps that `stayed` [B, L] moved."""
    power = past.power[..., None]
    weight = stayed[..., None] * power / expected.square()
    precision = (weight * power).sum((1, 2))
    change = (weight * (miss - expected)).sum((1, 2)) / precision.clamp(min=1e-30)
    # The weights assumed the old drift; a larger one makes the measurement less certain.
    spread = (stayed[..., None] * miss / expected).sum((1, 2)) / (stayed.sum(1) * miss.shape[2])
    precision = precision / spread.nan_to_num(1).clamp(min=1).square()
    return Learned((assumed.value.clamp(_LEAST_DRIFT, 1) + change).clamp(max=1), precision)
