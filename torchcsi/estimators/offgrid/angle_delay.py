"""Sparse Bayesian learning on an angle-delay grid, carried through time by a Kalman filter.

Every atom has a prior variance, its power. The strongest atoms get a dense Gaussian belief; the
powers of all are raised or lowered by how much more of the data they explain than expected.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchcsi.channels.multipath import response_to_taps
from torchcsi.checks import require_memory, require_range
from torchcsi.estimators.offgrid.atom_belief import (
    Belief,
    Move,
    advance,
    first_guess,
    learn_motion,
    learn_power,
    path_vanished,
)
from torchcsi.estimators.offgrid.atoms import Atoms, Grid
from torchcsi.estimators.base import Estimate, check_pilots, combine, count_slots, unflatten
from torchcsi.solvers.gaussian import carry_over, invert, predict
from torchcsi.sensing.operator import Operators, slot_operator
from torchcsi.tensors import energy, peak

# By whether the channel is directional. More rounds let the powers fit the noise.
_COLD_ROUNDS = {True: 7, False: 8}
# Powers fitted to a slot use up more of its pilots than fixed ones would; this exponent on the
# free share keeps the noise estimate from collapsing.
_OVERFIT = {True: 2.0, False: 1.2}
_WARM_ROUNDS = 2
_FEW_ATOMS = 256
_NEGLIGIBLE = 0.02  # an atom's received energy over the noise variance
_WORTHWHILE = 0.1


@dataclass(frozen=True, kw_only=True)
class AngleDelay:
    """Causal estimator for delays between the taps. Call it with (y [..., T slots, P], theta).

    It covers delays from -L/4 to L samples and returns the whole band in `response`. Where the
    antennas show no plane waves, all angles of a delay share one power. It starts afresh when a
    slot contradicts the past, and repeats its last estimate for a slot of zeros.

    Attributes:
        noise_var: noise variance of one pilot; learned if None.
        max_atoms: limit on the size of the dense belief. Time grows with its cube.
    """

    noise_var: float | None = None
    max_atoms: int = 640

    def __post_init__(self) -> None:
        require_range("noise_var", self.noise_var or 0, 0)
        require_range("max_atoms", self.max_atoms, 1, 8192)

    @torch.no_grad()
    def __call__(self, y: Tensor, theta: Operators) -> Estimate:
        slots = range(count_slots(y, theta))
        operators = [check_pilots(y[..., t, :], slot_operator(theta, t)) for t in slots]
        first = operators[0]
        size = y[..., 0].numel() * first.num_antennas * first.num_subcarriers
        require_memory("the frequency response", size * y.itemsize)
        require_memory("the atoms in use", 16 * first.num_pilots * self.max_atoms)
        grid, parts = Grid(first), []
        for user in y.reshape(-1, *y.shape[-2:]).to(torch.complex128):
            belief, scale = None, 0.0
            for pilots, operator in zip(user, operators, strict=True):
                if (level := float(peak(pilots))) > 0:
                    scale = scale or level
                    given = None if self.noise_var is None else self.noise_var / scale**2
                    belief = self._absorb(pilots / scale, Atoms(grid, operator), belief, given)
                parts.append(_report(belief, grid, scale, first.num_taps, y))
        return unflatten(combine(parts, torch.stack), y.shape[:-1])

    def _absorb(self, y: Tensor, atoms: Atoms, past: Belief | None, given: float | None) -> Belief:
        if past is None:
            predicted = first_guess(y, atoms)
            rounds = _COLD_ROUNDS[predicted.directional]
            precision, weighted = predicted.covariance, predicted.mean
        else:
            predicted, rounds = advance(past, y, atoms), _WARM_ROUNDS
            rho, power = math.sqrt(1 - predicted.drift), predicted.active_power
            precision, weighted = predict(predicted.mean, predicted.covariance, power, rho)
        # What the past says, apart from the prior; it stays valid when the powers change.
        evidence = precision - predicted.active_power.reciprocal().diag()
        belief, noise = predicted, predicted.noise if given is None else given
        for turn in range(rounds):
            noise = max(noise, 1e-7 * float(energy(y)) / len(y))
            # The first round of a later slot checks the prediction on its own atoms.
            checking = turn == 0 and past is not None
            index = predicted.chosen if checking else self._strongest(belief, atoms, noise)
            columns, power = atoms.columns(index), belief.power.flatten()[index]
            known, pull = carry_over(evidence, weighted, predicted.chosen, index)
            gram, trust = columns.mH @ columns / noise, min(predicted.noise / noise, 1)
            system = gram.add(known, alpha=trust)
            system.diagonal().add_(power.reciprocal())
            covariance = invert(system)
            mean = covariance @ (trust * pull + columns.mH @ y / noise)
            belief = belief._replace(chosen=index, mean=mean, covariance=covariance, noise=noise)
            if turn == rounds - 1:
                break
            residual = y - columns @ mean
            free = max(1 - _trace(gram, covariance) / len(y), 0.01)
            measured = float(energy(residual)) / (len(y) * free)
            if checking:
                move = Move.of(belief, predicted, precision)
                if measured > (2 + 2 / belief.age) * noise or path_vanished(belief, move):
                    return self._absorb(y, atoms, None, given)
                if given is None:
                    noise += max(1 / belief.age, 0.3) * (measured - noise)
                belief = learn_motion(belief, move, noise / belief.noise)
            elif given is None:
                noise = measured * free ** (1 - _OVERFIT[belief.directional] if turn else 0)
            belief = learn_power(belief, atoms, residual, free)
        return belief._replace(age=belief.age + 1)

    def _strongest(self, belief: Belief, atoms: Atoms, noise: float) -> Tensor:
        received = (belief.power * atoms.power).flatten()
        limit = min(self.max_atoms, len(received))
        if belief.directional:  # past the first few, an atom must be worth its time
            limit = min(limit, max(_FEW_ATOMS, int((received > _WORTHWHILE * noise).sum())))
        strength, index = received.topk(limit)
        return index[: max(1, int((strength > _NEGLIGIBLE * noise).sum()))].sort().values


def _trace(a: Tensor, b: Tensor) -> float:
    """tr(AB) of Hermitian matrices."""
    return float((a.conj() * b).real.sum())


def _report(belief: Belief | None, grid: Grid, scale: float, num_taps: int, y: Tensor) -> Estimate:
    response, error, noise = y.new_zeros(len(grid.steering), len(grid.fourier)), 0.0, 0.0
    if belief is not None:
        response = (grid.response(belief.spread(belief.mean)) * scale).to(y.dtype)
        error, noise = _trace(grid.overlap(belief.chosen), belief.covariance), belief.noise
    error_var, noise_var = y.real.new_tensor([error * scale**2, noise * scale**2])
    taps = response_to_taps(response, num_taps)
    return Estimate(taps, error_var=error_var, noise_var=noise_var, response=response)
