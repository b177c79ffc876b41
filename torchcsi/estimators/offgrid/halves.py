"""One slot's pilots as two problems: the lower and the upper half of the band, each alone.

This drops the correlation between the halves, so C has two blocks on its diagonal. Those take half
the time to build and a quarter to factor. That is too coarse for the estimate itself, but good
enough to learn the powers from.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.estimators.offgrid.exact import Stacked
from torchcsi.estimators.offgrid.history import History
from torchcsi.estimators.offgrid.mean_field import CoupledField, Coupling
from torchcsi.estimators.offgrid.posterior import Evidence, Posterior
from torchcsi.estimators.offgrid.powers import Prior
from torchcsi.tensors import abs2, energy, inner

MANY_PILOTS = 300  # up to here, a solve with all of them at once is quick enough
_SWEEPS = 2  # of the mean field's iteration; more gain nothing for one step of the powers


class PriorEvidence(NamedTuple):
    """A `prior`, and the `evidence` of the pilots under it."""

    prior: Prior
    evidence: Evidence


class BandHalves:
    """The two halves of a `whole` posterior of one slot."""

    def __init__(self, whole: Stacked) -> None:
        self._whole = whole
        self._halves = []
        for subcarriers, symbols in zip(
            whole.subcarriers.chunk(2), whole.symbols.chunk(2), strict=True
        ):
            any_y = symbols.new_ones(1, 1, len(subcarriers))
            self._halves.append(Stacked(whole.grid, History.of(any_y, subcarriers, symbols)))
        self._num_lags = max(half.atoms.num_lags for half in self._halves)
        self._coupling = Coupling(self._halves[0].atoms)

    @classmethod
    def of(cls, posterior: Posterior) -> "BandHalves | None":
        """None if the pilots are few, or so many that the posterior factors nothing."""
        if isinstance(posterior, Stacked) and posterior.atoms.num_pilots > MANY_PILOTS:
            return cls(posterior)
        return None

    def solve(self, y: Tensor, power: Tensor, noise: Tensor) -> Tensor:
        """α = C⁻¹y for y [B, R, P], under γ [B, A, D] and σ² [B]. It has a gradient."""
        spectrum = self._whole.grid.lag_spectrum(power.detach(), self._num_lags)
        alphas = []
        for half, part in zip(self._halves, y.chunk(2, 2), strict=True):
            half.assume_one_slot_of_spectrum(power, noise, spectrum)
            alphas.append(half.solve_with_gradient(part))
        return torch.cat(alphas, 2)

    def evidence(self, y: Tensor, prior: Prior, *, rescales: bool) -> PriorEvidence:
        """The sum of both halves' evidence. Its expected terms are those of the mean field.

        If it `rescales`, γ and σ² first get the common scale that makes y likeliest.
        """
        atoms = self._whole.atoms
        num_antennas = y.shape[1]
        alpha = self.solve(y, prior.power, prior.noise)
        if rescales:
            # At this scale the misfit yᴴC⁻¹y is one per received value.
            scale = inner(y, alpha, 2) / y[0].numel()
            alpha = alpha / scale[:, None, None]
            prior = Prior(prior.power * scale[:, None, None], prior.noise * scale, prior.flat)
        power = prior.power

        found = torch.zeros_like(power)
        for half, part in zip(self._halves, alpha.chunk(2, 2), strict=True):
            found += abs2(half.atoms.correlate(part, power.shape[2])).sum((1, 2))
        # The halves have about the same field, so that of the lower one stands for both.
        field = CoupledField(self._coupling, power, prior.noise, _SWEEPS)
        evidence = Evidence(
            found=found / num_antennas,
            expected=field.response * atoms.energy,
            found_noise=energy(alpha, 2) / num_antennas,
            expected_noise=field.precision * atoms.num_pilots,
            pilots=torch.full_like(prior.noise, atoms.num_pilots),
        )
        return PriorEvidence(prior, evidence)
