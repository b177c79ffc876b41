"""What C⁻¹ does to each atom in one slot of many pilots, by random matrix theory.

Solving with C takes a few FFTs per step of conjugate gradients, but φᴴC⁻¹φ of every atom and
log det C would take its inverse. With many random pilots both concentrate on values that depend
only on the powers, and on t = tr C⁻¹/P: to the atoms, the pilots look like an observation of the
whole channel in white noise of power 1/t (Tulino and Verdú, "Random Matrix Theory and Wireless
Communications", 2004). An atom takes γ·φᴴC⁻¹φ of the P degrees of freedom, and what no atom takes
is left to the noise:

    Σ_a γ_a·φ_aᴴC⁻¹φ_a + σ²·t·P = P.

The two approximations here differ in how they treat atoms that overlap.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.estimators.offgrid.atoms import Atoms
from torchcsi.estimators.offgrid.grid import spread_delays


@dataclass(frozen=True)
class FieldTuning:
    """Chosen by hand, against the exact φᴴC⁻¹φ on UMa and CDL-C; no script fits them.

    Attributes:
        coarse_steps: of Newton's method for t in `CoarseField`.
        locality: the exponent on the atoms' overlap that gives the coupling W. The field applies W
            twice, so it must be narrower than the overlap itself.
    """

    coarse_steps: int = 4
    locality: float = 1.5


TUNING = FieldTuning()


class CoarseField(NamedTuple):
    """Each atom is disturbed by the whole power of the atoms that overlap it:

        γ·φᴴC⁻¹φ ≈ own / (1/t + crowd).

    That is right where the powers are smooth. Beside a sharp peak it is far too low, because the
    pilots resolve the peak and so remove most of its disturbance. The learned estimator's network
    was trained on this field, and has learned to allow for that.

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
        for _ in range(TUNING.coarse_steps):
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


class Coupling:
    """W: how an atom's energy spreads over the places of the grid round it. It sums to one.

    Attributes:
        reach: the delay steps that W reaches to either side.
        oversampling: ρ, the atoms per dimension of the channel.
    """

    def __init__(self, atoms: Atoms) -> None:
        self.atoms = atoms
        grid = atoms.grid
        by_angle = grid.angle_overlap**TUNING.locality
        by_angle = by_angle * (by_angle > 1e-4)  # the tails would breed denormal numbers

        # Pilots on a part of the band resolve delays more coarsely than the taps.
        span = int(atoms.subcarriers.max() - atoms.subcarriers.min()) + 1
        steps_per_resolution = grid.fineness * min(grid.num_subcarriers / span, 8)
        self.reach = math.ceil(steps_per_resolution - 0.5) - 1
        apart = torch.arange(1, self.reach + 1, device="cpu") / steps_per_resolution
        self._by_delay = (apart.sinc().square() ** TUNING.locality).tolist()

        total = by_angle.sum(1, keepdim=True) * (1 + 2 * sum(self._by_delay))
        self._by_angle = by_angle / total
        self.oversampling = steps_per_resolution * grid.num_angles / grid.num_elements

    def __call__(self, values: Tensor) -> Tensor:
        """W·values, for [B, A, D]."""
        return spread_delays(self._by_angle @ values, *self._by_delay)


class CoupledField:
    """Each atom is disturbed only by what the pilots leave unknown of the atoms that overlap it.

    This is the deterministic equivalent of a random matrix with a variance profile (Girko's
    canonical equations). With g = γ·‖φ‖² on one polarisation, it is the fixed point of

        v = g / (1 + g·s)        what stays unknown of each atom,
        w = 1 / (1/t + ρ·W·v)    the precision at each place of the grid,
        s = W·w                  the precision with which each atom is seen.

    It holds for sharp powers too. The iteration starts from the coarse field.

    Args:
        power: γ [B, A, D].
        noise: σ² [B].
        sweeps: of the iteration.

    Attributes:
        response: [B, A, D], φᴴC⁻¹φ/‖φ‖² = s/(1 + g·s). It is t for an atom that is lost in noise.
        precision: [B], t.
    """

    def __init__(self, coupling: Coupling, power: Tensor, noise: Tensor, sweeps: int) -> None:
        atoms = coupling.atoms
        polarisations = atoms.grid.array.polarisations
        pilots = atoms.num_pilots
        self._coupling = coupling
        self._noise = noise

        # The outermost atoms of the window also reach the places just outside it.
        coarse = CoarseField.of(atoms, power, noise)
        margins = (coupling.reach, coupling.reach)
        energy = torch.nn.functional.pad(coarse.own / polarisations, margins)
        others = (torch.nn.functional.pad(coarse.crowd, margins) - energy).clamp_(min=0)
        precision = coarse.precision
        seen = others.add_(precision.reciprocal()[:, None, None]).reciprocal_()
        unknown = energy / (energy * seen).add_(1)

        for sweep in range(sweeps):
            if sweep > 0:
                taken = polarisations * (unknown * seen).sum((1, 2))
                precision = precision * pilots / (taken + noise * precision * pilots)
            disturbance = coupling(unknown).mul_(coupling.oversampling)
            self._at_place = disturbance.add_(precision.reciprocal()[:, None, None]).reciprocal_()
            seen = coupling(self._at_place)
            self._snr = energy * seen
            unknown = energy / (self._snr + 1)

        self.precision = precision
        self.response = (seen / (self._snr + 1)).narrow(2, coupling.reach, power.shape[2])

    @property
    def resolved(self) -> Tensor:
        """[B, A, D]: the share of the channel's power round each atom that the pilots find."""
        return (1 - self.response / self.precision[:, None, None]).clamp_(0, 1)

    def log_determinant(self) -> Tensor:
        """log det C, [B]: the free energy, of which the fixed point is a stationary point."""
        atoms = self._coupling.atoms
        of_atoms = self._snr.log1p().sum((1, 2))
        relative = self._at_place / self.precision[:, None, None]
        of_places = (relative - 1 - relative.log()).sum((1, 2)) / self._coupling.oversampling
        of_pilots = atoms.num_pilots * (self.precision * self._noise - 1 - self.precision.log())
        return atoms.grid.array.polarisations * (of_atoms + of_places) + of_pilots
