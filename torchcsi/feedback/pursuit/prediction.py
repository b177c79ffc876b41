"""What both ends expect of a layer before its words arrive.

The prediction is the last report plus a mix of the remembered signals. The network gives the
weights of that mix, for each coefficient and for each guide.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.feedback.pursuit import memory as slots
from torchcsi.feedback.pursuit.arithmetic import clamped, rounded
from torchcsi.feedback.pursuit.atoms import Atoms, Grids, combination, components, guides_of
from torchcsi.feedback.pursuit.basis import Basis
from torchcsi.feedback.pursuit.features import report_features, spin_of
from torchcsi.feedback.pursuit.geometry import Geometry
from torchcsi.feedback.pursuit.memory import Recollection
from torchcsi.feedback.pursuit.network import PerAtom, ReportNetwork
from torchcsi.feedback.pursuit.payload import FIRST

LARGEST_ENTRY = 1.25  # of a report; with it no payload can leave the exact range

_ANCHOR = 0.5  # a first report's starting value on its strongest beam; the network corrects it


class Prediction(NamedTuple):
    """A layer before its words: the report [B, 1, P, K, S], its atoms and the network's context."""

    total: Tensor
    atoms: Atoms
    context: PerAtom


def predict(
    network: ReportNetwork,
    geometry: Geometry,
    basis: Basis,
    *,
    own: Recollection,
    neighbour: Recollection,
    lower: list[Tensor],
    level: Tensor,
    bits: int,
) -> Prediction:
    """The prediction of the layer above the `lower` ones.

    Args:
        own, neighbour: the memories of this layer and of an adjacent one, in `basis`.
        lower: the layers [B, P, K, S] that this report has already coded.
        level: [B], as this report names it.
        bits: of the payload, per layer.
    """
    is_first = network.kind == FIRST
    grids = Grids.of(geometry, basis.beams, shifted=is_first)
    guides = guides_of(own, neighbour)
    along_guides = rounded(components(guides, own.by_subband)).movedim(1, -1)
    spin = spin_of(own)
    features = report_features(
        geometry,
        basis,
        own,
        neighbour,
        grids=grids,
        along_guides=along_guides,
        spin=spin,
        level=level,
        layer=len(lower),
        bits=bits,
    )
    weights, context = network.per_report(features)

    if is_first:
        total = _anchor(geometry, weights.coefficient[..., 0], len(lower))[:, None]
    else:
        last = own.by_delay[:, slots.REPORT]
        signals = torch.stack([*own.by_delay.unbind(1), rounded(last * spin) - last], -1)
        coefficients = last + rounded((signals * weights.coefficient).sum(-1))
        guided = combination(guides, rounded((along_guides * weights.guide).sum(-1))[:, None])
        total = rounded((coefficients @ geometry.to_subbands)[:, None] + guided)

    # A less certain layer has a smaller norm, so less of it is taken out.
    lower_layers = torch.stack(lower, 1) if lower else guides[:, :0]
    lower_layers = rounded(lower_layers * (geometry.subband_norm * geometry.subbands))
    damping = (rounded(network.damping(features.layer) * 0.25) + 0.5).clamp(0, 1.25)
    atoms = Atoms(grids=grids, guides=guides, lower=lower_layers, damping=damping[:, 0])
    total = clamped(atoms.damped(clamped(total, LARGEST_ENTRY)), LARGEST_ENTRY)
    return Prediction(total=total, atoms=atoms._replace(damping=damping[:, 1]), context=context)


def _anchor(geometry: Geometry, weights: Tensor, layer: int) -> Tensor:
    """The start [B, P, K, S] of a first report, from the network's `weights` [B, P, K, S].

    The UE may choose each subband's phase. So it can make the strongest beam positive in all
    subbands, and both ends can start from a value there that costs no bits.
    """
    polarisations = geometry.polarisations
    position = torch.arange(polarisations * geometry.num_beams, device=weights.device)
    wanted = layer % polarisations * geometry.num_beams + layer // polarisations
    usual = (position == wanted).to(weights.dtype).view(polarisations, -1, 1) * _ANCHOR
    return rounded((usual + rounded(weights[..., :1] * 0.25)) * geometry.to_subbands[0])
