"""What C⁻¹ does to each atom, approximated by random matrix theory."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.estimators.offgrid.atoms import Atoms
from torchcsi.estimators.offgrid.grid import spread_delays

_NEWTON_STEPS = 4


class CoarseField(NamedTuple):
    """The mean field of one slot of many random pilots (Tulino and Verdú, 2004).

    With t = tr C⁻¹/P, an atom takes γ·φᴴC⁻¹φ ≈ own/(1/t + crowd) of the P pilots' degrees of
    freedom. What no atom takes is left to the noise, which gives the equation for t:

        Σ_a own_a/(1/t + crowd_a) + σ²·t·P = P.

    Attributes:
        own: [B, A, D], γ·‖φ‖², the energy that the pilots receive of an atom.
        crowd: [B, A, D], that of the atom and of all that overlap it, on one polarisation.
        precision: [B], t.
    """

    own: Tensor
    crowd: Tensor
    precision: Tensor

    @classmethod
    def of(cls, atoms: Atoms, power: Tensor, noise: Tensor) -> "CoarseField":
        """For γ [B, A, D] and σ² [B]."""
        grid = atoms.grid
        own = power * atoms.energy
        taps_apart = torch.arange(1, 2 * grid.fineness, device="cpu") / grid.fineness
        delay_overlap = taps_apart.sinc().square().tolist()
        crowd = spread_delays(grid.angle_overlap @ own, *delay_overlap) / grid.array.polarisations

        # Newton's method on log t, for log(t·total(t)) = log P.
        pilots = atoms.num_pilots
        log_precision = torch.zeros_like(noise)
        for _ in range(_NEWTON_STEPS):
            precision = log_precision.exp()
            unresolved = (precision[:, None, None] * crowd).add_(1).reciprocal_()
            left = own * unresolved
            total = left.sum((1, 2)) + noise * pilots
            slope = (left * unresolved).sum((1, 2)) + noise * pilots
            step = (pilots / (precision * total)).log() * total / slope
            log_precision = log_precision + step.clamp(-3, 3)
        return cls(own, crowd, log_precision.exp().minimum(noise.reciprocal()))

    @property
    def degrees_of_freedom(self) -> Tensor:
        """γ·φᴴC⁻¹φ, [B, A, D]."""
        return self.own / (self.precision.reciprocal()[:, None, None] + self.crowd)
