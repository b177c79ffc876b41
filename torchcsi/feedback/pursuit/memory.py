"""What the UE and the gNB both remember of a layer's past reports."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.feedback.pursuit.arithmetic import clamped, exp2, power, quotient, rounded
from torchcsi.feedback.pursuit.basis import Basis, overlaps, starting_basis
from torchcsi.feedback.pursuit.geometry import Geometry

# The signals, which a prediction is mixed from.
REPORT = 0  # the last report
DIFFERENCE = 1  # the last report less the one before
FAST_TREND = 2  # leaky sums of those differences
SLOW_TREND = 3
INNOVATION = 4  # what the last report's words added to its prediction
NUM_SIGNALS = 5

# The statistics of each coefficient. All but the last are running means.
REPORT_POWER = 0
INNOVATION_POWER = 1
LAG_REAL = 2  # of a report times the conjugate of the one before
LAG_IMAGINARY = 3
TREND_AGREEMENT = 4  # Re(innovation · conj(fast trend)); positive if predictions lag behind
VARIANCE = 5  # of the error, as the network judged it in the last round
NUM_STATISTICS = 6

# Statistics are stored times this, so that weak coefficients stay well above the rounding.
STATISTICS_GAIN = 2.0**10

_FAST_LEAK = 5 / 8
_SLOW_LEAK = 7 / 8
_LEAST_WEIGHT = 1 / 8  # of the newest report in a running mean
_MOST_COUNT = 32
_LARGEST_SIGNAL = 1.0

# A level is log₂ of an error, so it is negative. The 2 bits of a report multiply it by a factor.
_STARTING_LEVEL = -1.0
_FACTORS = (
    (0.4375, 0.9375, 1.75, 3.5),  # in the first report
    (0.625, 1.25, 2.0, 3.25),  # in the second
    (0.5625, 0.90625, 1.078125, 1.375),  # in later ones
)
_LOWEST_LEVEL = -12.0
_HIGHEST_LEVEL = -0.375


class LayerMemory(NamedTuple):
    """Of one layer of B UEs, with P polarisations, K ports in each and S subbands.

    Attributes:
        signals: [B, 5, P, K ports, S subbands].
        statistics: [B, 6, P, K beams, S delays].
        beams: [B, K, K], the basis of those statistics.
        level: [B], about log₂(1 − SGCS) of the report before the last, on the last one's channel.
        mean_level: [B], its running mean.
        num_reports: [B], so far, up to 32.
    """

    signals: Tensor
    statistics: Tensor
    beams: Tensor
    level: Tensor
    mean_level: Tensor
    num_reports: Tensor


class PursuitState(NamedTuple):
    """Either end's state: the shared basis, and a memory for each layer that has been reported."""

    basis: Basis
    layers: tuple[LayerMemory, ...]


class Recollection(NamedTuple):
    """A `LayerMemory` in the present basis.

    Attributes:
        by_subband: the signals [B, 5, P, K beams, S subbands].
        by_delay: the signals [B, 5, P, K beams, S delays].
        statistics: [B, 6, P, K beams, S delays].
        memory: where they came from.
    """

    by_subband: Tensor
    by_delay: Tensor
    statistics: Tensor
    memory: LayerMemory


def starting_state(geometry: Geometry, users: int, layers: int) -> PursuitState:
    """The state before the first report, for up to so many `layers`."""
    memories = tuple(empty_memory(geometry, users) for _ in range(layers))
    return PursuitState(basis=starting_basis(geometry, users), layers=memories)


def empty_memory(geometry: Geometry, users: int) -> LayerMemory:
    """The memory of a layer that has never been reported."""
    shape = (geometry.polarisations, geometry.num_beams, geometry.subbands)
    real = geometry.beam_places
    return LayerMemory(
        signals=geometry.beams.new_zeros(users, NUM_SIGNALS, *shape),
        statistics=real.new_zeros(users, NUM_STATISTICS, *shape),
        beams=geometry.beams.expand(users, -1, -1).clone(),
        level=real.new_full((users,), _STARTING_LEVEL),
        mean_level=real.new_full((users,), _STARTING_LEVEL),
        num_reports=real.new_zeros(users),
    )


def recall(memory: LayerMemory, beams: Tensor, geometry: Geometry) -> Recollection:
    """`memory` in the basis `beams` [B, K, K]."""
    by_subband = rounded(per_user(beams.mH, memory.signals))
    return Recollection(
        by_subband=by_subband,
        by_delay=rounded(by_subband @ geometry.to_delays),
        statistics=rounded(per_user(overlaps(beams, memory.beams), memory.statistics)),
        memory=memory,
    )


def no_recollection(like: Recollection) -> Recollection:
    """That of a layer which is not in the report."""
    level = torch.full_like(like.memory.level, _STARTING_LEVEL)
    signals = torch.zeros_like(like.by_subband)
    memory = like.memory._replace(
        level=level, mean_level=level, num_reports=torch.zeros_like(level)
    )
    return Recollection(signals, signals, torch.zeros_like(like.statistics), memory)


def possible_levels(memory: LayerMemory) -> Tensor:
    """The levels [B, 4] that the next report can name."""
    factors = memory.level.new_tensor(_FACTORS)[memory.num_reports.clamp(max=2).long()]
    levels = memory.level[:, None] * factors
    return rounded(levels).clamp(_LOWEST_LEVEL, _HIGHEST_LEVEL)


def remember(
    past: Recollection,
    geometry: Geometry,
    beams: Tensor,
    *,
    report: Tensor,
    prediction: Tensor,
    log_deviation: Tensor,
    level: Tensor,
) -> LayerMemory:
    """The memory after a report.

    Args:
        past: the memory before it, in the basis `beams` [B, K, K].
        report, prediction: [B, P, K beams, S subbands], after and before the words were added.
        log_deviation: [B, N atoms], log₂ of the errors that the network expected.
        level: [B].
    """
    memory = past.memory
    has_past = (memory.num_reports > 0)[:, None, None, None]
    new = torch.stack([report, (report - prediction) * has_past], 1)
    ports = rounded(per_user(beams, new))
    difference = (ports[:, 0] - memory.signals[:, REPORT]) * has_past
    fast_trend = rounded(memory.signals[:, FAST_TREND] * _FAST_LEAK) + difference
    slow_trend = rounded(memory.signals[:, SLOW_TREND] * _SLOW_LEAK) + difference
    signals = torch.stack([ports[:, 0], difference, fast_trend, slow_trend, ports[:, 1]], 1)

    coefficients, innovation = rounded(new @ geometry.to_delays).unbind(1)
    lag = coefficients * past.by_delay[:, REPORT].conj()
    lag = torch.where(has_past, lag, power(coefficients))
    agreement = (innovation * past.by_delay[:, FAST_TREND].conj()).real
    latest = torch.stack([power(coefficients), power(innovation), lag.real, lag.imag, agreement], 1)
    latest = rounded(latest * STATISTICS_GAIN).clamp(-2 * STATISTICS_GAIN, 2 * STATISTICS_GAIN)

    # The first reports are averaged evenly, so the means need no time to build up.
    weight = quotient(torch.ones_like(memory.num_reports), memory.num_reports + 1).clamp(
        min=_LEAST_WEIGHT
    )
    means = past.statistics[:, :VARIANCE]
    means = means + rounded(weight[:, None, None, None, None] * (latest - means))
    log_variance = 2 * log_deviation[:, : report[0].numel()].view(report.shape)
    variance = exp2(log_variance + 6) * (STATISTICS_GAIN / 2**6)  # moved into the range of exp2
    return LayerMemory(
        signals=clamped(signals, _LARGEST_SIGNAL),
        statistics=torch.cat([means, variance[:, None]], 1),
        beams=beams,
        level=level,
        mean_level=memory.mean_level + rounded(weight * (level - memory.mean_level)),
        num_reports=(memory.num_reports + 1).clamp(max=_MOST_COUNT),
    )


def per_user(matrix: Tensor, values: Tensor) -> Tensor:
    """Each UE's `matrix` [B, K, K] applied to the axis K of its `values` [B, n, P, K, S]."""
    return torch.einsum("bjk,bnpks->bnpjs", matrix, values)
