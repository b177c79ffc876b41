"""What the networks see. It comes from the memory and the picks alone, so the gNB has it too.

Powers enter as logarithms. No feature depends on a coefficient's phase, and each has a meaning on
any panel, so one set of weights serves them all. No gradient passes through a feature. The
features and their order are part of the format.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcsi.feedback.pursuit import memory as slots
from torchcsi.feedback.pursuit.arithmetic import STEP, log2, power, quotient, rounded
from torchcsi.feedback.pursuit.atoms import Atoms, Grids, components
from torchcsi.feedback.pursuit.basis import Basis
from torchcsi.feedback.pursuit.geometry import Geometry
from torchcsi.feedback.pursuit.memory import STATISTICS_GAIN, LayerMemory, Recollection

_FLOOR = 2.0**-20  # of a power, where a layer's energy is 1
_MOST_BITS = 320  # larger payloads look like this one to the networks
_MOST_STAGES = 28

NUM_GUIDES = 2


class Features(NamedTuple):
    """Features of the coefficients and of the guides, for any leading axes.

    Attributes:
        coefficient: [..., P, K beams, S delays, F].
        beam: [..., P, K, 1, F], the same for all delays.
        delay: [..., 1, 1, S, F], the same for all beams.
        guide: [..., 2 guides, S subbands, F].
        layer: [..., F], the same for all coefficients and guides.
    """

    coefficient: Tensor
    beam: Tensor
    delay: Tensor
    guide: Tensor
    layer: Tensor


class FeatureCounts(NamedTuple):
    """The length F of each field of `Features`."""

    coefficient: int
    beam: int
    delay: int
    guide: int
    layer: int


def report_feature_counts(grids: int) -> FeatureCounts:
    """Those of `report_features`."""
    return FeatureCounts(
        coefficient=15 + 2 * grids, beam=21 + 2 * grids, delay=14 + grids, guide=17, layer=26
    )


def round_feature_counts(grids: int) -> FeatureCounts:
    """Those of `round_features`."""
    return FeatureCounts(
        coefficient=3 + 2 * grids, beam=4 + 2 * grids, delay=1 + grids, guide=4, layer=7
    )


def spin_of(past: Recollection) -> Tensor:
    """Each coefficient's correlation from one report to the next, [B, P, K, S].

    Its angle is the coefficient's Doppler shift times the report period.
    """
    lag = past.statistics[:, slots.LAG_REAL : slots.LAG_IMAGINARY + 1].movedim(1, -1)
    strength = past.statistics[:, slots.REPORT_POWER, ..., None] + STATISTICS_GAIN * _FLOOR
    return torch.view_as_complex(quotient(lag, strength).clamp(-1.5, 1.5).contiguous())


@torch.no_grad()
def report_features(
    geometry: Geometry,
    basis: Basis,
    own: Recollection,
    neighbour: Recollection,
    *,
    grids: Grids,
    along_guides: Tensor,
    spin: Tensor,
    level: Tensor,
    layer: int,
    bits: int,
) -> Features:
    """The features that hold for a whole report.

    Args:
        own, neighbour: the memories of this layer and of an adjacent one.
        along_guides: [B, 2 guides, S, 5], the component of each of `own`'s signals.
        spin: from `spin_of`.
        level: [B], as this report names it.
    """
    powers = _remembered_powers(own, neighbour)
    agreement = own.statistics[:, slots.TREND_AGREEMENT, ..., None] * (1 / STATISTICS_GAIN)

    def agreement_over(*axes: int) -> Tensor:
        """How far the innovations followed the trend, as a share of their power."""
        innovation = powers[..., 1:2].sum(axes, keepdim=True)
        return quotient(agreement.sum(axes, keepdim=True), innovation + _FLOOR).clamp(-2, 2)

    # The neighbour's last report shows on which of the shifted grids the paths lie.
    on_grids = power(grids.coefficients(neighbour.by_subband[:, slots.REPORT, None])[:, 0])
    on_grids = on_grids.movedim(1, -1)
    # Flipping axis 1 gives each coefficient the same beam and delay on the other polarisation.
    on_grids_both = torch.cat([on_grids, on_grids.flip(1)], -1)
    coefficient = [
        _logarithm(torch.cat([powers, powers[..., :3].flip(1), on_grids_both], -1)),
        torch.stack([spin.real, rounded(power(spin))], -1),
    ]

    by_beam = powers.sum(3, keepdim=True)
    polarisation = torch.arange(geometry.polarisations, device=level.device).to(level.dtype)
    beam = [
        _logarithm(torch.cat([by_beam, by_beam[..., :5].flip(1)], -1)),
        _logarithm(on_grids_both.sum(3, keepdim=True)),
        _logarithm(basis.shares[:, None, :, None, None]),
        agreement_over(3),
        basis.places[:, None, :, None],
        polarisation[:, None, None, None],
    ]

    by_delay = powers.sum((1, 2), keepdim=True)
    delay = [
        _logarithm(torch.cat([by_delay, on_grids.sum((1, 2), keepdim=True)], -1)),
        agreement_over(1, 2),
        geometry.delay_places,
    ]

    # The payload and the sizes are given relative to typical ones.
    sizes = [min(bits, _MOST_BITS) / 128, geometry.num_beams / 16, geometry.subbands / 16]
    whole = [
        _history_features(own.memory, neighbour.memory, level),
        _logarithm(by_delay.sum((1, 2, 3))),
        agreement_over(1, 2, 3)[:, 0, 0, 0],
        log2(level.new_tensor(sizes)) * 0.5,
        level.new_tensor([layer > 0, layer > 1, geometry.polarisations == 1]),
    ]
    return Features(
        coefficient=_joined(coefficient),
        beam=_joined(beam),
        delay=_joined(delay),
        guide=_guide_features(own, neighbour, along_guides),
        layer=_joined(whole),
    )


def _remembered_powers(own: Recollection, neighbour: Recollection) -> Tensor:
    """Ten powers [B, P, K, S, 10] of each coefficient: five running means, and five latest ones."""
    own_means = own.statistics * (1 / STATISTICS_GAIN)
    other_means = neighbour.statistics * (1 / STATISTICS_GAIN)
    own_signals = power(own.by_delay)
    other_signals = power(neighbour.by_delay)
    powers = [
        own_means[:, slots.REPORT_POWER],
        own_means[:, slots.INNOVATION_POWER],
        other_means[:, slots.REPORT_POWER],
        other_means[:, slots.INNOVATION_POWER],
        own_means[:, slots.VARIANCE],
        own_signals[:, slots.REPORT],
        own_signals[:, slots.INNOVATION],
        own_signals[:, slots.FAST_TREND],
        other_signals[:, slots.REPORT],
        other_signals[:, slots.INNOVATION],
    ]
    return torch.stack(powers, -1)


def _guide_features(own: Recollection, neighbour: Recollection, along_guides: Tensor) -> Tensor:
    """[B, 2, S, F]: each signal's power along the guide and in its subband; the guide's kind."""
    subbands = along_guides.shape[2]
    own_by_subband = power(own.by_subband).sum((2, 3)).mT
    other_by_subband = power(neighbour.by_subband).sum((2, 3)).mT
    by_subband = torch.cat([own_by_subband, other_by_subband], -1)[:, None] * subbands
    kind = torch.arange(NUM_GUIDES, device=by_subband.device).to(by_subband.dtype)
    parts = [
        _logarithm(power(along_guides) * subbands),
        _logarithm(by_subband),
        rounded(by_subband[..., :1]),
        kind[:, None, None],
    ]
    return _joined(parts)


def _history_features(own: LayerMemory, neighbour: LayerMemory, level: Tensor) -> Tensor:
    """[B, 9]: how fast the two layers change, and how many reports they have had."""
    features = [
        level * 0.25,
        level - own.level,
        level - own.mean_level,
        neighbour.level * 0.25,
        neighbour.level - neighbour.mean_level,
        (own.num_reports == 0).to(level.dtype),
        (own.num_reports == 1).to(level.dtype),
        log2(own.num_reports + 1) * 0.25,
        (neighbour.num_reports > 0).to(level.dtype),
    ]
    return torch.stack(features, -1)


@torch.no_grad()
def round_features(
    geometry: Geometry,
    atoms: Atoms,
    *,
    total: Tensor,
    added: Tensor,
    last_step: Tensor,
    widths_so_far: list[list[int]],
) -> Features:
    """The features that change from round to round, for V survivors of each of B UEs.

    Args:
        total: [B, V, P, K, S subbands], the report so far.
        added: the part of it that this report's words have added.
        last_step: [B, V], the energy that the last round added.
        widths_so_far: the bits of each stage, for the rounds up to this one.
    """
    # These have the features on axis 2, where the sums over beams and delays are quickest.
    added_coefficients = rounded(added @ geometry.to_delays)[:, :, None]
    powers = power(torch.cat([added_coefficients, atoms.grids.coefficients(total)], 2))
    unshifted = powers[:, :, 1:2]
    adjacent_delays = unshifted.roll(1, -1) + unshifted.roll(-1, -1)
    coefficient = torch.cat([powers, powers.flip(3), adjacent_delays], 2)

    by_beam = powers.sum(-1, keepdim=True)
    rows = geometry.array.rows
    adjacent_beams = [by_beam[:, :, 1:2].roll(step, 4) for step in (rows, -rows)]
    beam = torch.cat([by_beam, by_beam.flip(3), *adjacent_beams], 2)
    delay = powers.sum((3, 4), keepdim=True)

    along_guides = power(rounded(components(atoms.guides, added)))[..., None] * geometry.subbands
    by_subband = power(torch.stack([total, added], 2)).sum((3, 4)).mT * geometry.subbands
    by_subband = by_subband[:, :, None].expand(-1, -1, NUM_GUIDES, -1, -1)
    guide = [_logarithm(torch.cat([along_guides, by_subband], -1)), rounded(by_subband[..., :1])]

    energies = torch.cat([delay[:, :, :2].sum((3, 4, 5)), last_step[:, :, None]], 2)
    *earlier, widths = widths_so_far
    stages_done = min(sum(map(len, earlier)), _MOST_STAGES)
    progress = last_step.new_tensor([stages_done + 1, len(widths), 2.0 ** (widths[0] - 11)])
    whole = [_logarithm(energies), rounded(energies[..., 1:2]), log2(progress) * 0.5]
    return Features(
        coefficient=_logarithm(coefficient).movedim(2, -1),
        beam=_logarithm(beam).movedim(2, -1),
        delay=_logarithm(delay).movedim(2, -1),
        guide=torch.cat(guide, -1),
        layer=_joined(whole),
    )


def _logarithm(powers: Tensor) -> Tensor:
    """Powers from the floor to 1 as values from -2.5 to 2.5."""
    return log2(powers.clamp(0, 1 / STEP).add_(_FLOOR)).mul_(0.25).add_(2.5)


def _joined(parts: list[Tensor]) -> Tensor:
    """`parts` side by side on the last axis, with their other axes broadcast."""
    shape = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
    return torch.cat([part.expand(*shape, -1) for part in parts], -1)
