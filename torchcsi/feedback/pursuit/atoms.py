"""The directions along which a word can move a layer's report.

There are two kinds of atom. A *coefficient* is one beam of one polarisation at one delay. A *guide*
is one direction in one subband, along which an eigenvector is likely to turn: towards the adjacent
layer's, or the way that it has been turning.

Paths do not lie on the grid of DFT beams and delays. So in a first report each round may shift that
grid by half a beam, by half a delay, or by both.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.feedback.pursuit import memory as slots
from torchcsi.feedback.pursuit.arithmetic import normalised, rounded, single
from torchcsi.feedback.pursuit.geometry import Geometry
from torchcsi.feedback.pursuit.memory import Recollection


class Grids(NamedTuple):
    """The transforms between reports [B, V, P, K beams, S subbands] and their coefficients.

    Grid 0 is not shifted, 1 is in delay, 2 in angle, and 3 in both.

    Attributes:
        to_delays, to_subbands, delay_shifts: from the `Geometry`.
        beam_shift: [B, K, K], half a beam's shift in the UE's basis. None if there is only grid 0.
    """

    to_delays: Tensor
    to_subbands: Tensor
    delay_shifts: Tensor
    beam_shift: Tensor | None

    @classmethod
    def of(cls, geometry: Geometry, beams: Tensor, shifted: bool) -> "Grids":
        """The four grids for the basis `beams` [B, K, K] if `shifted`, and else the one."""
        beam_shift = None
        if shifted:
            beam_shift = rounded(beams.mH @ rounded(geometry.beam_shift[:, None] * beams))
        return cls(geometry.to_delays, geometry.to_subbands, geometry.delay_shifts, beam_shift)

    def coefficients(self, values: Tensor) -> Tensor:
        """Those of `values` on each grid, [B, V, grids, P, K, S delays]."""
        if self.beam_shift is None:
            return rounded(values @ self.to_delays)[:, :, None]
        moved = rounded(slots.per_user(self.beam_shift.mH, values))
        transforms = rounded(self.delay_shifts.conj()[:, :, None] * self.to_delays)
        both = torch.stack([values, moved], 2) @ transforms.movedim(0, 1).flatten(1)
        return rounded(both).unflatten(-1, (2, -1)).movedim(-2, 3).flatten(2, 3)

    def values(self, coefficients: Tensor, grid: Tensor) -> Tensor:
        """The inverse, for `coefficients` [B, V, P, K, S] that are each on their `grid` [B, V]."""
        values = rounded(coefficients @ self.to_subbands)
        if self.beam_shift is None:
            return values
        values = rounded(values * self.delay_shifts[grid % 2][:, :, None, None])
        moved = rounded(slots.per_user(self.beam_shift, values))
        return torch.where((grid >= 2)[:, :, None, None, None], moved, values)


class Atoms(NamedTuple):
    """The N atoms of one layer of B UEs: first the coefficients, and then the guides.

    Attributes:
        guides: [B, 2, P, K, S], of unit norm in each subband, or zero.
        lower: [B, layers, P, K, S], this report's lower layers, of about unit norm in each subband.
        damping: [B], the share of a step's component along those layers that is taken out.
    """

    grids: Grids
    guides: Tensor
    lower: Tensor
    damping: Tensor

    def synthesise(self, amounts: Tensor, grid: Tensor) -> Tensor:
        """The step [B, V, P, K, S] with `amounts` [B, V, N] of the atoms on `grid` [B, V]."""
        shape = self.guides.shape[2:]
        coefficients = amounts[..., : shape.numel()].unflatten(-1, shape)
        along_guides = amounts[..., shape.numel() :].unflatten(-1, (-1, shape[-1]))
        guided = rounded(combination(self.guides, along_guides))
        return self.damped(self.grids.values(coefficients, grid) + guided)

    def analyse(self, residual: Tensor) -> Tensor:
        """The adjoint: each atom's correlation [B, V, grids, N] with `residual` [B, V, P, K, S]."""
        residual = self.damped(residual)
        coefficients = self.grids.coefficients(residual).flatten(3)
        guides = components(self.guides, residual).flatten(2)[:, :, None]
        return torch.cat([coefficients, guides.expand(*coefficients.shape[:3], -1)], 3)

    def damped(self, values: Tensor) -> Tensor:
        """`values` with less of the lower layers, to which this layer is orthogonal."""
        if self.lower.shape[1] == 0:
            return values
        along = rounded(rounded(components(self.lower, values)) * self.damping[:, None, None, None])
        return rounded(values - combination(self.lower, along))

    def for_search(self) -> "Atoms":
        """In single precision and without a gradient."""
        tables = [None if table is None else single(table) for table in self.grids]
        return Atoms(
            grids=Grids._make(tables),
            guides=single(self.guides),
            lower=single(self.lower),
            damping=single(self.damping),
        )


def components(directions: Tensor, values: Tensor) -> Tensor:
    """dᴴx [B, V, n, S] in each subband, of `directions` [B, n, P, K, S] and [B, V, P, K, S]."""
    conjugates = directions.conj().resolve_conj().flatten(2, 3)
    return (conjugates[:, None] * values.flatten(2, 3)[:, :, None]).sum(3)


def combination(directions: Tensor, amounts: Tensor) -> Tensor:
    """The sum [B, V, P, K, S] of `directions` [B, n, P, K, S] times `amounts` [B, V, n, S]."""
    terms = (directions[:, None] * amounts[:, :, :, None, None]).unbind(2)
    return sum(terms[1:], start=terms[0])


def guides_of(own: Recollection, neighbour: Recollection) -> Tensor:
    """The guides [B, 2, P, K, S]. Both are orthogonal to the layer's last report."""
    last = _unit_subbands(own.by_subband[:, slots.REPORT, None])
    towards = [neighbour.by_subband[:, slots.REPORT], own.by_subband[:, slots.FAST_TREND]]
    guides = torch.stack(towards, 1)
    guides = rounded(guides - combination(last, rounded(components(last, guides))))
    return _unit_subbands(guides)


def _unit_subbands(values: Tensor) -> Tensor:
    return normalised(values.flatten(2, 3), 2).view(values.shape)
