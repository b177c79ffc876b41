"""The metrics that every comparison knows by name.

The NMSE is not among them, because it is a ratio of sums and not a mean over the trials.
`outcome.py` names the axes.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchcsi.checks import missing_extra
from torchcsi.feedback.quality import EFFICIENCIES, choose_cqi, has_link_abstraction
from torchcsi.metrics.outcome import Outcome
from torchcsi.metrics.sgcs import sgcs
from torchcsi.plugins import deferred  # noqa: F401  (so that a new metric needs only its entry)


@dataclass(frozen=True)
class MetricSpec:
    """A metric that is averaged over the trials.

    Attributes:
        label: its name and unit in tables. "{users}" becomes the number of UEs served together.
        score: gives its values [B trials], or [groups] if it is `grouped`.
        digits: how many are shown after the decimal point.
        limits: the least and the most that it can be. Its intervals are cut off there.
        grouped: whether it has one value per group of UEs that are served together.
        needs_estimate: whether it needs an estimate of the channel, and not only directions.
        needs_cqi: whether it needs reports that have a CQI.
    """

    label: str
    score: Callable[[Outcome], Tensor]
    digits: int = 2
    limits: tuple[float | None, float | None] = (None, None)
    grouped: bool = False
    needs_estimate: bool = False
    needs_cqi: bool = False


def _sgcs(outcome: Outcome) -> Tensor:
    """The mean over the layers in use, and over the subbands that have a signal."""
    layers = outcome.layers
    best = outcome.best_layers
    layer_numbers = torch.arange(layers.shape[2], device=layers.device)
    is_in_use = layer_numbers < outcome.ranks[..., None]
    is_scored = best.any(-1) & is_in_use[..., None]  # [B, T, V, S]
    # `sgcs` averages over an axis of subbands, so each subband gets one of its own.
    scores = sgcs(layers[..., None, :], best[..., None, :]) * is_scored
    return outcome.over_slots(scores.sum((2, 3)) / is_scored.sum((2, 3)).clamp(min=1))


def _sum_rate(outcome: Outcome) -> Tensor:
    return _sum_by_group(outcome, _shannon(outcome, outcome.sinr_together))


def _net_rate(outcome: Outcome) -> Tensor:
    return _less_pilots(outcome, _sum_rate(outcome))


def _net_rate_alone(outcome: Outcome) -> Tensor:
    return _less_pilots(outcome, _shannon(outcome, outcome.sinr_alone))


def _throughput(outcome: Outcome) -> Tensor:
    """Rank · the reported CQI's efficiency · (1 - BLER), in bits per RE."""
    bler = outcome.failures
    sent = outcome.ranks * bler.new_tensor(EFFICIENCIES)[outcome.cqi]
    return _less_pilots(outcome, outcome.over_slots(sent * (1 - bler)))


def _shared_throughput(outcome: Outcome) -> Tensor:
    """No report foretells the other UEs' interference, so the gNB is given the right CQI."""
    if not has_link_abstraction():
        raise missing_extra("throughput", "sionna")
    sinr = outcome.sinr_together.flatten(0, 1)
    _, rates = choose_cqi(sinr, outcome.ranks.flatten(), outcome.blocks)
    per_ue = outcome.over_slots(rates.view_as(outcome.ranks))
    return _less_pilots(outcome, _sum_by_group(outcome, per_ue))


def _bler(outcome: Outcome) -> Tensor:
    return outcome.over_slots(outcome.failures)


def _mean_rank(outcome: Outcome) -> Tensor:
    return outcome.over_slots(outcome.ranks)


def _shannon(outcome: Outcome, sinr: Tensor) -> Tensor:
    """Each UE's rate [B] for `sinr` [B, T, D, V]: log2(1 + SINR), summed over its layers."""
    per_subcarrier = (1 + sinr).log2().sum(3)
    return outcome.over_slots(per_subcarrier.mean(2))


def _sum_by_group(outcome: Outcome, per_ue: Tensor) -> Tensor:
    return per_ue.view(-1, outcome.users).sum(1)


def _less_pilots(outcome: Outcome, rate: Tensor) -> Tensor:
    return rate * max(0, 1 - outcome.pilot_share)


_NOT_NEGATIVE = (0, None)

METRICS = {
    "sgcs": MetricSpec("SGCS", _sgcs, digits=3, limits=(0, 1)),
    "sum_rate": MetricSpec(
        "Sum rate of {users} users (bit/s/Hz)",
        _sum_rate,
        digits=1,
        limits=_NOT_NEGATIVE,
        grouped=True,
    ),
    "net_rate": MetricSpec(
        "Net rate of {users} users (bit/s/Hz)",
        _net_rate,
        digits=1,
        limits=_NOT_NEGATIVE,
        grouped=True,
    ),
    "shannon_rate": MetricSpec(
        "Net Shannon rate of one user (bit/s/Hz)", _net_rate_alone, digits=1, limits=_NOT_NEGATIVE
    ),
    "throughput": MetricSpec(
        "Throughput of one user (bit/RE)", _throughput, limits=_NOT_NEGATIVE, needs_cqi=True
    ),
    "shared_throughput": MetricSpec(
        "Throughput of {users} users (bit/RE)",
        _shared_throughput,
        digits=1,
        limits=_NOT_NEGATIVE,
        grouped=True,
    ),
    "block_errors": MetricSpec("Failed blocks", _bler, digits=3, limits=(0, 1), needs_cqi=True),
    "mean_rank": MetricSpec("Rank", _mean_rank, limits=(1, 4), needs_cqi=True),
}
