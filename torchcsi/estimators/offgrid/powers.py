"""Sparse Bayesian learning of the atoms' powers γ and of the noise σ².

MacKay's rule multiplies a power by found/expected, the two halves of the likelihood's gradient
(MacKay, "Bayesian Interpolation", Neural Computation 1992). Here both are pooled over an atom's
neighbours, since paths come in clusters. A `Rule` makes that step longer and leans it against
fitting the noise. It is only a proposal: `ascend` keeps no step that makes the pilots less likely.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.estimators.offgrid.grid import Grid, envelope, spread_delays
from torchcsi.estimators.offgrid.posterior import Evidence, Posterior
from torchcsi.tensors import Record

LEAST_NOISE = 1e-4  # share of the received power, below which single precision breaks down

# The learned estimator's weights were trained with these, so they are part of its format.
FIRST_NOISE = 0.12  # share of the received power
_ANGLE_STEPS, _CLUSTER_SHARE, _NEXT_DELAY = 0.68, 0.042, 0.3  # the pool's size
_FLOOR = 2.6e-3  # an atom's least received energy, over the noise; a path regrows from there


class Rule(NamedTuple):
    """How a step departs from MacKay's. `scripts/fit_rule.py` fits these.

    Attributes:
        relaxation: the exponent on found/expected.
        marginal: the exponent on the same ratio over an atom's whole angle, and over its delay.
        shrink: nats taken off every power, which clears away atoms that only fit the noise.
        lift: nats added to the noise, which the atoms would otherwise take in.
        loud_lift: more of that, times the noise's share of the power and the atoms' of the pilots.
        floor: the share of the usual floor that is put under every power.
    """

    relaxation: float = 1.0
    marginal: float = 0.0
    shrink: float = 0.0
    lift: float = 0.0
    loud_lift: float = 0.0
    floor: float = 1.0


REFINING = Rule(relaxation=1.2, marginal=0.4, shrink=0.4, lift=0.4)
"""For powers that are nearly right: the network's, or those of earlier slots."""

FROM_GIVEN = Rule(marginal=0.3, floor=0.03)
"""For a caller's powers, which already say where nothing lies."""

FROM_COLD = Rule(relaxation=1.5, marginal=0.4, shrink=0.6, lift=0.7, loud_lift=4.0)
"""For the matched filter's powers, which are far off and have fitted the noise."""

SHARPENING = 2.0  # the exponent on the matched filter's energy, which gives the first powers
COLD_ROUNDS = 7


class Prior(NamedTuple):
    """γ [B, A, D], σ² [B], and whether γ is the same for all angles [B]."""

    power: Tensor
    noise: Tensor
    flat: Tensor


def log_ratio(found: Tensor, expected: Tensor) -> Tensor:
    """log(found/expected), zero where both are."""
    return ((found + 1e-12) / (expected + 1e-12)).log()


class PowerGrid:
    """Works on the powers of a grid. `energy` [A, 1] is that of the atoms' columns."""

    def __init__(self, grid: Grid, energy: Tensor) -> None:
        columns = (_ANGLE_STEPS**4 + (_CLUSTER_SHARE * grid.shape[0]) ** 4) ** 0.25
        rows = (_ANGLE_STEPS**4 + (_CLUSTER_SHARE * grid.shape[1]) ** 4) ** 0.25
        self.bell, self.energy = grid.bell(columns, rows), energy

    def pool(self, values: Tensor) -> Tensor:
        """Each atom of [B, A, D] summed with its neighbours."""
        return spread_delays(self.bell @ values, _NEXT_DELAY)

    def start(self, matched: Tensor, inside: Tensor, flat: bool, pilots: int) -> Prior:
        """From the matched filter's energy [B, A, D], for y of unit power.

        `inside` [B, 1, D] marks each user's window.
        """
        matched = matched + 1e-6
        delay = matched.mean(1, keepdim=True)
        if flat:
            product = delay.square().expand_as(matched)
        else:
            product = self.pool(matched) * (matched * inside).sum(2, keepdim=True) * envelope(delay)
        noise = torch.full_like(matched[:, 0, 0], FIRST_NOISE)
        power = self.shared_out(SHARPENING * product.log(), inside, pilots)
        return Prior(power, noise, torch.full_like(noise, flat, dtype=torch.bool))

    def given(self, power: Tensor, noise: Tensor, inside: Tensor, pilots: int) -> Prior:
        """From a caller's powers [B, A, D] at any scale, for y of unit power with `noise` [B]."""
        power = self.shared_out((power + 1e-30).log(), inside, pilots)
        power = power * (1 - noise).clamp(min=0.1)[:, None, None]
        power = self.floored(power, FROM_GIVEN.floor * noise, inside)
        return Prior(power, noise, torch.zeros_like(noise, dtype=torch.bool))

    def shared_out(self, level: Tensor, inside: Tensor, pilots: int) -> Tensor:
        """Powers in proportion to exp(`level`) that explain a received power of one."""
        shares = level.masked_fill(~inside, -torch.inf).flatten(1).softmax(1).view_as(level)
        shares = (shares + 1e-12) * inside
        return shares * pilots / (shares * self.energy).sum((1, 2), keepdim=True)

    def proposal(
        self, prior: Prior, evidence: Evidence, inside: Tensor, rule: Rule, length: Tensor
    ) -> Prior:
        """The step of `rule` from `prior`, `length` [B] times as far.

        Equal powers over the angles are too few to fit the noise, so their step is not leaned.
        """
        power, noise, flat = prior
        found, expected = power * evidence.found, power * evidence.expected
        by_angle = log_ratio(found.sum(2, keepdim=True), expected.sum(2, keepdim=True))
        delays = found.sum(1, keepdim=True), expected.sum(1, keepdim=True)
        overall = log_ratio(found.sum((1, 2), keepdim=True), expected.sum((1, 2), keepdim=True))
        own = log_ratio(self.pool(found), self.pool(expected)) - overall
        marginal = by_angle + log_ratio(*map(envelope, delays)) - 2 * overall
        change = overall + rule.relaxation * own + rule.marginal * marginal - rule.shrink
        change = torch.where(flat[:, None, None], rule.relaxation * log_ratio(*delays), change)
        power = power * (length[:, None, None] * change).clamp(max=20).exp()

        lift = rule.lift + rule.loud_lift * noise * evidence.load(noise)
        louder = rule.relaxation * log_ratio(evidence.found_noise, evidence.expected_noise)
        louder = length * (louder + lift * ~flat).clamp(-3, 3)
        floor = rule.floor * torch.where(flat, noise / power.shape[1], noise)
        noise = (noise * louder.exp()).clamp(min=LEAST_NOISE)
        return Prior(self.floored(power, floor, inside), noise, flat)

    def floored(self, power: Tensor, noise: Tensor, inside: Tensor) -> Tensor:
        """With the least power that an atom keeps inside the window, and none outside."""
        return (power + _FLOOR * noise[:, None, None] / self.energy.mean()) * inside


def ascend(
    posterior: Posterior,
    grid: PowerGrid,
    y: Tensor,
    prior: Prior,
    inside: Tensor,
    rule: Rule,
    rounds: int,
    learns_noise: bool,
    least_gain: float = -math.inf,
) -> tuple[Prior, Tensor]:
    """A prior under which y [B, R, n] is at least as likely, and its negative log likelihood [B].

    The posterior must be factored under `prior`, and is left so under the result. A user whose
    step is not kept tries half of it in the next round, unless it stops at a `least_gain` in nats
    a value.
    """
    cost = posterior.cost(y)[0]
    length, evidence, kept = torch.ones_like(cost), None, torch.ones_like(prior.flat)
    going = kept
    for _ in range(rounds):
        if evidence is None or kept.any():
            evidence = where_users(kept, posterior.evidence(posterior.solve(y)), evidence)
        proposed = grid.proposal(prior, evidence, inside, rule, length)
        if not learns_noise:
            proposed = proposed._replace(noise=prior.noise)
        posterior.reassume(proposed.power, proposed.noise)
        new_cost = posterior.cost(y)[0]
        kept = going & (new_cost < cost)
        going = going & ~(cost - new_cost < least_gain * y[0].numel())
        prior, cost = where_users(kept, proposed, prior), new_cost.where(kept, cost)
        length = length.where(kept, length / 2)
        if not going.any():
            break
    if not kept.all():
        posterior.reassume(prior.power, prior.noise)
    return prior, cost


def where_users(chosen: Tensor, new: Record, old: Record | None) -> Record:
    """`new` for the users `chosen` [B], and `old` for the others."""
    if old is None:
        return new
    pairs = zip(new, old, strict=True)
    return type(new)(*(a.where(chosen.view(-1, *[1] * (a.ndim - 1)), b) for a, b in pairs))
