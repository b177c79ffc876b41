"""The metrics that every comparison knows by name, beside the NMSE of an estimate."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchcsi.checks import missing_extra
from torchcsi.feedback.quality import EFFICIENCIES, choose_cqi, has_link_abstraction
from torchcsi.metrics.outcome import Outcome
from torchcsi.metrics.sgcs import sgcs
from torchcsi.plugins import deferred  # noqa: F401  (a new entry's one line uses it)


@dataclass(frozen=True)
class MetricSpec:
    """A metric that is averaged over the trials.

    Attributes:
        label: with its unit; {users} stands for the users served together.
        score: gives a value for each trial [B], or with `grouped` for each group of users.
        digits: shown after the point.
        limits: the least and the most that it can be, where an interval is cut off.
        needs_estimate: whether directions alone are too little for it.
        needs_cqi: whether it is only for reports that have one.
    """

    label: str
    score: Callable[[Outcome], Tensor]
    digits: int = 2
    limits: tuple[float | None, float | None] = (None, None)
    grouped: bool = False
    needs_estimate: bool = False
    needs_cqi: bool = False


def _sgcs(outcome: Outcome) -> Tensor:
    """Over the layers in use, and the subbands that have a signal."""
    found, best = outcome.layers, outcome.best_layers
    layer = torch.arange(found.shape[2], device=found.device)
    counts = best.any(-1) & (layer < outcome.ranks[..., None])[..., None]
    scores = sgcs(found[..., None, :], best[..., None, :]) * counts
    return outcome.over_slots(scores.sum((2, 3)) / counts.sum((2, 3)).clamp(min=1))


def _shannon(outcome: Outcome, sinr: Tensor) -> Tensor:
    return outcome.over_slots((1 + sinr).log2().sum(3).mean(2))


def _net(outcome: Outcome, rate: Tensor) -> Tensor:
    return rate * max(0, 1 - outcome.pilot_share)


def _sum_rate(outcome: Outcome) -> Tensor:
    return _shannon(outcome, outcome.sinr_together).view(-1, outcome.users).sum(1)


def _throughput(outcome: Outcome) -> Tensor:
    sent = outcome.ranks * outcome.failures.new_tensor(EFFICIENCIES)[outcome.cqi]
    return _net(outcome, outcome.over_slots(sent * (1 - outcome.failures)))


def _shared_throughput(outcome: Outcome) -> Tensor:
    """No CQI foretells the other users' interference, so the station is given the right one."""
    if not has_link_abstraction():
        raise missing_extra("throughput", "sionna")
    sinr, ranks = outcome.sinr_together.flatten(0, 1), outcome.ranks
    rates = choose_cqi(sinr, ranks.flatten(), outcome.blocks)[1].view_as(ranks)
    return _net(outcome, outcome.over_slots(rates).view(-1, outcome.users).sum(1))


_rate = partial(MetricSpec, digits=1, limits=(0, None))

METRICS = {
    "sgcs": MetricSpec("SGCS", _sgcs, 3, (0, 1)),
    "sum_rate": _rate("Sum rate of {users} users (bit/s/Hz)", _sum_rate, grouped=True),
    "net_rate": _rate(
        "Net rate of {users} users (bit/s/Hz)", lambda x: _net(x, _sum_rate(x)), grouped=True
    ),
    "shannon_rate": _rate(
        "Net Shannon rate of one user (bit/s/Hz)", lambda x: _net(x, _shannon(x, x.sinr_alone))
    ),
    "throughput": _rate("Throughput of one user (bit/RE)", _throughput, digits=2, needs_cqi=True),
    "shared_throughput": _rate(
        "Throughput of {users} users (bit/RE)", _shared_throughput, grouped=True
    ),
    "block_errors": MetricSpec(
        "Failed blocks", lambda x: x.over_slots(x.failures), 3, (0, 1), needs_cqi=True
    ),
    "mean_rank": MetricSpec("Rank", lambda x: x.over_slots(x.ranks), 2, (1, 4), needs_cqi=True),
}
