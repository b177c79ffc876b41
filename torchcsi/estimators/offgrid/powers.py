"""Sparse Bayesian learning of the atoms' powers γ and of the noise σ².

MacKay's update (MacKay, "Bayesian Interpolation", Neural Computation 1992) multiplies each
parameter by the ratio of the two terms of the likelihood's gradient. With α = C⁻¹y it is

    γ_a ← γ_a · |φ_aᴴα|² / (φ_aᴴC⁻¹φ_a),    σ² ← σ² · ‖α‖² / tr C⁻¹.

The code calls each numerator *found* and each denominator *expected*. There are far more atoms
than pilots, so the plain update would fit the noise. Here both terms are first summed over an
atom's neighbours, since paths come in clusters, and a `StepRule` lengthens the step and biases it
towards fewer paths and more noise. `PowerLearner.learn` keeps no step that lowers the likelihood.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.estimators.offgrid.grid import Grid, envelope, spread_delays
from torchcsi.estimators.offgrid.posterior import Evidence, Posterior
from torchcsi.tensors import Record

LEAST_NOISE = 1e-4  # share of the received power, below which single precision breaks down


@dataclass(frozen=True)
class PowerTuning:
    """Tuned on UMa, UMi and CDL channels; no script in the repository fits them.

    The learned estimator was trained with these, so its weights hold only while they stay.

    Attributes:
        first_noise: σ² at the start, as a share of the received power.
        sharpening: the exponent on the matched filter's energy, which gives the first powers.
        least_pool_width: the standard deviation of the neighbourhood over the angles, in steps of
            the grid.
        cluster_width: the same as a share of all angles, which takes over on large panels.
        next_delay: the weight in the neighbourhood of the delay on either side.
        floor: the least energy that the pilots receive of an atom, over σ². A path that was
            pruned can grow again from there.
    """

    first_noise: float = 0.12
    sharpening: float = 2.0
    least_pool_width: float = 0.68
    cluster_width: float = 0.042
    next_delay: float = 0.3
    floor: float = 2.6e-3


TUNING = PowerTuning()


@dataclass(frozen=True)
class StepRule:
    """How a step departs from MacKay's; the defaults leave it as it is.

    Attributes:
        relaxation: the exponent on found/expected.
        marginal: the exponent on the same ratio over all delays of an atom's angle, and over all
            angles near its delay.
        shrink: what is taken off every log γ. It clears away atoms that only fit the noise.
        lift: what is added to log σ², since the atoms would otherwise absorb the noise.
        loud_lift: more of that, times σ² and times the fit's degrees of freedom per pilot.
        floor: the share of the usual floor that is put under every power.
        smoothing: the share of the way that log γ moves towards that of the neighbouring angles.
        separating: the same towards the product of the power angular spectrum and the power delay
            profile. Both moves let atoms with little evidence of their own borrow some.
        last_shrink: `shrink` in the last round, if it differs. Shrinking prunes, but it also leaves
            the powers that stay too low for the estimate.
    """

    relaxation: float = 1.0
    marginal: float = 0.0
    shrink: float = 0.0
    lift: float = 0.0
    loud_lift: float = 0.0
    floor: float = 1.0
    smoothing: float = 0.0
    separating: float = 0.0
    last_shrink: float | None = None


FROM_COLD = StepRule(
    relaxation=1.5,
    marginal=0.4,
    shrink=0.5,
    lift=0.7,
    loud_lift=1.5,
    floor=0.2,
    smoothing=0.09,
    separating=0.12,
    last_shrink=0.0,
)
"""For the matched filter's powers, which are far off. Chosen by hand on UMa, CDL and two channels
of the tests: three plane waves at 0 dB, and one tap on an uncalibrated array. Those two pull in
opposite directions, and leave little room."""

FLAT = StepRule(relaxation=1.5)
"""For powers that are flat over the angles. Chosen by hand."""

REFINING = StepRule(relaxation=1.2, marginal=0.4, shrink=0.4, lift=0.4)
"""For nearly right powers: the network's, or earlier slots'. `scripts/fit_rule.py` fits it."""

FROM_GIVEN = StepRule(marginal=0.3, floor=0.03)
"""For a caller's powers, which already say where nothing lies. Chosen by hand on UMa."""


class Prior(NamedTuple):
    """γ [B, A, D], σ² [B], and whether γ is flat [B]: the same for all angles of a delay."""

    power: Tensor
    noise: Tensor
    flat: Tensor


class LearnedPrior(NamedTuple):
    """A prior, and the cost [B] of the pilots under it."""

    prior: Prior
    cost: Tensor


def log_ratio(found: Tensor, expected: Tensor) -> Tensor:
    """log(found/expected), which is zero where both are."""
    return ((found + 1e-12) / (expected + 1e-12)).log()


class PowerLearner:
    """Starts and improves the powers on a grid, for y of unit power.

    `energy` [A, 1] is ‖φ_a‖² over all the slots. In every method, `inside` [B, 1, D] marks the
    delays of each UE's window; the powers outside it are zero.

    Attributes:
        blur: [A, A], the weights of an atom's neighbours over the angles.
    """

    def __init__(self, grid: Grid, energy: Tensor) -> None:
        self.energy = energy
        self.blur = grid.angle_blur(_pool_width(grid.shape[0]), _pool_width(grid.shape[1]))

    def pool(self, values: Tensor) -> Tensor:
        """Each atom of [B, A, D] summed with its neighbours."""
        return spread_delays(self.blur @ values, TUNING.next_delay)

    def pooled_ratio(self, found: Tensor, expected: Tensor, flat: Tensor) -> Tensor:
        """found/expected [B, A, D] over an atom's neighbours, or over all angles if `flat` [B]."""
        ratio = (self.pool(found) + 1e-12) / (self.pool(expected) + 1e-12)
        if not flat.any():
            return ratio
        by_delay = log_ratio(found.sum(1, keepdim=True), expected.sum(1, keepdim=True)).exp()
        return torch.where(flat[:, None, None], by_delay, ratio)

    def from_matched_filter(
        self, matched: Tensor, inside: Tensor, num_pilots: int, *, flat: bool
    ) -> Prior:
        """A first prior from the matched filter's energy [B, A, D].

        An atom is believed where its neighbourhood, its angle and its delay are all strong.
        """
        matched = matched + 1e-6
        by_delay = matched.mean(1, keepdim=True)
        if flat:
            strength = by_delay.square().expand_as(matched)
        else:
            by_angle = (matched * inside).sum(2, keepdim=True)
            strength = self.pool(matched) * by_angle * envelope(by_delay)
        power = self.normalised(TUNING.sharpening * strength.log(), inside, num_pilots)
        noise = torch.full_like(matched[:, 0, 0], TUNING.first_noise)
        return Prior(power, noise, torch.full_like(noise, flat, dtype=torch.bool))

    def from_given(self, power: Tensor, noise: Tensor, inside: Tensor, num_pilots: int) -> Prior:
        """A first prior from a caller's powers [B, A, D] at any scale, and σ² [B]."""
        power = self.normalised((power + 1e-30).log(), inside, num_pilots)
        signal_share = (1 - noise).clamp(min=0.1)
        power = power * signal_share[:, None, None]
        power = self.with_floor(power, FROM_GIVEN.floor * noise, inside)
        return Prior(power, noise, torch.zeros_like(noise, dtype=torch.bool))

    def normalised(self, log_power: Tensor, inside: Tensor, num_pilots: int) -> Tensor:
        """Powers in proportion to exp(`log_power`), of which each pilot receives a power of one."""
        in_window = log_power.masked_fill(~inside, -torch.inf)
        shares = in_window.flatten(1).softmax(1).view_as(log_power)
        shares = (shares + 1e-12) * inside
        return shares * num_pilots / (shares * self.energy).sum((1, 2), keepdim=True)

    def floor(self, noise: Tensor, flat: Tensor | None = None) -> Tensor:
        """The least power [B, 1, 1] for `noise` [B]. Flat powers share it among their angles."""
        if flat is not None:
            noise = torch.where(flat, noise / len(self.energy), noise)
        return TUNING.floor * noise[:, None, None] / self.energy.mean()

    def with_floor(self, power: Tensor, noise: Tensor, inside: Tensor) -> Tensor:
        """`power` plus the floor for `noise` [B] inside the window, and zero outside it."""
        return (power + self.floor(noise)) * inside

    def learn(
        self,
        posterior: Posterior,
        y: Tensor,
        prior: Prior,
        inside: Tensor,
        *,
        rule: StepRule,
        rounds: int,
        learns_noise: bool,
        least_gain: float = -math.inf,
    ) -> LearnedPrior:
        """Improve `prior` by MacKay's update with backtracking, for y [B, R, n].

        A UE keeps a step only if it makes y likelier, and otherwise tries half of it in the next
        round. It stops once a step gains less than `least_gain` nats per received value.

        The posterior must be factored under `prior`, and is left factored under the result.
        """
        cost = posterior.likelihood(y).cost
        step_length = torch.ones_like(cost)
        going = torch.ones_like(prior.flat)
        kept = going
        evidence = None
        for rounds_left in reversed(range(rounds)):
            if rounds_left == 0 and rule.last_shrink is not None:
                rule = replace(rule, shrink=rule.last_shrink)
            # The posterior holds the last proposal, so its evidence is of use only where that won.
            if evidence is None or kept.any():
                evidence = where_users(kept, posterior.evidence(posterior.solve(y)), evidence)
            proposal = self.step(prior, evidence, inside, rule, step_length)
            if not learns_noise:
                proposal = proposal._replace(noise=prior.noise)
            posterior.reassume(proposal.power, proposal.noise)
            proposal_cost = posterior.likelihood(y).cost

            kept = going & (proposal_cost < cost)
            has_settled = cost - proposal_cost < least_gain * y[0].numel()
            going = going & ~has_settled
            prior = where_users(kept, proposal, prior)
            cost = proposal_cost.where(kept, cost)
            step_length = step_length.where(kept, step_length / 2)
            if not going.any():
                break
        if not kept.all():
            posterior.reassume(prior.power, prior.noise)
        return LearnedPrior(prior, cost)

    def step(
        self, prior: Prior, evidence: Evidence, inside: Tensor, rule: StepRule, length: Tensor
    ) -> Prior:
        """One step of `rule` from `prior`, `length` [B] times as far."""
        power_change = length[:, None, None] * self._power_change(prior, evidence, rule)
        power = prior.power * power_change.clamp(max=20).exp()
        if rule.smoothing or rule.separating:
            pull = length[:, None, None] * self._pull(power, rule)
            power = power * pull.exp()
        power = (power + self.floor(rule.floor * prior.noise, prior.flat)) * inside

        noise = prior.noise * (length * _noise_change(prior, evidence, rule)).exp()
        return Prior(power, noise.clamp(min=LEAST_NOISE), prior.flat)

    def _pull(self, power: Tensor, rule: StepRule) -> Tensor:
        """The change of log γ [B, A, D] towards its neighbours and towards a separable spectrum."""
        power = power + 1e-20
        by_angle = power.sum(2, keepdim=True)
        separable = power.sum(1, keepdim=True) * (by_angle / by_angle.sum(1, keepdim=True))
        to_neighbours = (self.blur @ power / power).log()
        to_separable = (separable / power + 1e-20).log()
        return rule.smoothing * to_neighbours + rule.separating * to_separable

    def _power_change(self, prior: Prior, evidence: Evidence, rule: StepRule) -> Tensor:
        """The change of log γ, [B, A, D].

        It is log(found/expected) over all atoms, plus the amounts by which the same ratio is higher
        over the atom's neighbourhood, over its angle and near its delay.
        """
        found = prior.power * evidence.found
        expected = prior.power * evidence.expected
        found_by_delay = found.sum(1, keepdim=True)
        expected_by_delay = expected.sum(1, keepdim=True)

        overall = log_ratio(found.sum((1, 2), keepdim=True), expected.sum((1, 2), keepdim=True))
        nearby = log_ratio(self.pool(found), self.pool(expected)) - overall
        of_angle = log_ratio(found.sum(2, keepdim=True), expected.sum(2, keepdim=True))
        of_delay = log_ratio(envelope(found_by_delay), envelope(expected_by_delay))
        marginal = of_angle + of_delay - 2 * overall
        change = overall + rule.relaxation * nearby + rule.marginal * marginal - rule.shrink

        # Flat powers are too few to fit the noise, so their step has no bias.
        flat_change = rule.relaxation * log_ratio(found_by_delay, expected_by_delay)
        return torch.where(prior.flat[:, None, None], flat_change, change)


def _noise_change(prior: Prior, evidence: Evidence, rule: StepRule) -> Tensor:
    """The change of log σ², [B]."""
    change = rule.relaxation * log_ratio(evidence.found_noise, evidence.expected_noise)
    lift = rule.lift + rule.loud_lift * prior.noise * evidence.load(prior.noise)
    return (change + lift * ~prior.flat).clamp(-3, 3)


def _pool_width(num_angles: int) -> float:
    """In steps of the grid: a smooth maximum of the least width and a cluster's."""
    cluster = TUNING.cluster_width * num_angles
    return (TUNING.least_pool_width**4 + cluster**4) ** 0.25


def where_users(chosen: Tensor, new: Record, old: Record | None) -> Record:
    """A record of tensors [B, ...] that is `new` for the UEs `chosen` [B], and else `old`."""
    if old is None:
        return new
    fields = []
    for new_field, old_field in zip(new, old, strict=True):
        mask = chosen.view(-1, *[1] * (new_field.ndim - 1))
        fields.append(new_field.where(mask, old_field))
    return type(new)(*fields)
