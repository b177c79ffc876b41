"""The beams in which a UE's reports are coded, which follow the eigenvectors of its reports.

One basis serves both polarisations and all layers, because they leave the panel along the same
paths. The first report starts from DFT beams, turned so that beam 0 is the UE's strongest.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.feedback.pursuit.arithmetic import STEP, normalised, power, quotient, rounded
from torchcsi.feedback.pursuit.geometry import Geometry

_FORGETTING = 15 / 16  # of the covariance, per report
_LOADING = 2.0**-9  # of the trace; holds the beams that no report has used where they are
_HEADROOM = 32.0  # keeps the weakest beams well above the rounding


class Basis(NamedTuple):
    """Of B UEs, with K ports per polarisation.

    Attributes:
        turn: [B, P, P], the unitary mix of the panel's polarisations that the first report chose.
            The memory holds its signals in these mixed polarisations.
        beams: [B, K ports, K beams], orthonormal and strongest first.
        covariance: [B, K, K] of the reports so far.
        shares: [B, K], each beam's share of that covariance.
        places: [B, K, 3], the `beam_places` of the DFT beams that each beam is made of.
    """

    turn: Tensor
    beams: Tensor
    covariance: Tensor
    shares: Tensor
    places: Tensor


def starting_basis(geometry: Geometry, users: int) -> Basis:
    """The DFT beams, before any report."""
    beams = geometry.beams.expand(users, -1, -1).clone()
    places = geometry.beam_places.expand(users, -1, -1).clone()
    shares = places.new_zeros(users, geometry.num_beams)
    turn = geometry.turns[:1].expand(users, -1, -1).clone()
    return Basis(turn, beams, covariance=torch.zeros_like(beams), shares=shares, places=places)


def strongest_beam(geometry: Geometry, target: Tensor) -> Tensor:
    """The index [B] of the oversampled beam and polarisation that hold the most of `target`.

    `target` is [B, P, K, S].
    """
    gains = torch.einsum("nk,bpks->bnps", geometry.steering.conj().to(target.dtype), target)
    covariance = (gains[:, :, :, None] * gains[:, :, None].conj()).sum(4)
    vectors = geometry.turns[:, :, 0].to(target.dtype)
    projectors = vectors.conj()[:, :, None] * vectors[:, None]
    return (covariance.flatten(2) @ projectors.flatten(1).T).real.flatten(1).argmax(1)


def turned(turn: Tensor, values: Tensor) -> Tensor:
    """`values` [B, P, K, S] with `turn` [B, P, P] applied to their polarisations."""
    return (turn @ values.flatten(2)).view(values.shape)


def turned_to(basis: Basis, geometry: Geometry, beam: Tensor) -> Basis:
    """The starting `basis`, turned so that its first beam and polarisation are `beam` [B]."""
    turn = geometry.turns[beam % len(geometry.turns)]
    steering = geometry.steering[beam // len(geometry.turns)]
    return basis._replace(turn=turn, beams=rounded(steering[:, :, None] * geometry.beams))


def overlaps(new: Tensor, old: Tensor) -> Tensor:
    """|newᴴ·old|², [B, K new beams, K old beams]. It carries statistics to a new basis."""
    return rounded(power(rounded(new.mH @ old)))


def tracked(basis: Basis, report: Tensor) -> Basis:
    """The basis after a `report` [B, layers · P, K ports, S].

    This is one step of orthogonal iteration, U ← orth((C/tr C + εI)·U), with the beams sorted by
    their power uᴴCu.
    """
    covariance = rounded(basis.covariance * _FORGETTING + (report @ report.mH).sum(1))
    trace = covariance.diagonal(0, 1, 2).real.sum(1) + STEP
    parts = quotient(torch.view_as_real(covariance) * _HEADROOM, trace[:, None, None, None])
    images = rounded(torch.view_as_complex(parts) @ basis.beams)
    gains = rounded((basis.beams.conj() * images).real.sum(1))
    gains, order = gains.sort(dim=1, descending=True, stable=True)

    images = images + rounded(basis.beams * (_LOADING * _HEADROOM))
    beams = _gram_schmidt(images.mT.take_along_dim(order[:, :, None], 1)).mT
    places = rounded(overlaps(beams, basis.beams) @ basis.places)
    shares = gains.clamp(min=0) * (1 / _HEADROOM)
    return basis._replace(beams=beams, covariance=covariance, shares=shares, places=places)


def _gram_schmidt(rows: Tensor) -> Tensor:
    """Orthonormal rows [B, K, K], by modified Gram-Schmidt."""
    done = []
    for _ in range(rows.shape[1]):
        row = normalised(rows[:, :1], 2)
        rows = rows[:, 1:]
        rows = rounded(rows - rounded(rows @ row.mH) * row)
        done.append(row)
    return torch.cat(done, 1)
