"""The metrics that every comparison knows by name, beside the NMSE of an estimate."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from torchcsi.metrics.outcome import Outcome
from torchcsi.metrics.rate import sum_rate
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
    """

    label: str
    score: Callable[[Outcome], Tensor]
    digits: int = 2
    limits: tuple[float | None, float | None] = (None, None)
    grouped: bool = False
    needs_estimate: bool = False


def _sgcs(outcome: Outcome) -> Tensor:
    return sgcs(outcome.directions, outcome.best_directions).mean(1)


def _sum_rate(outcome: Outcome) -> Tensor:
    known, real = (
        x[..., outcome.data_subcarriers].unflatten(0, (-1, outcome.users)).transpose(1, 2)
        for x in (outcome.known_response, outcome.response)
    )
    return sum_rate(known, real, outcome.snr_db).mean(1)


def _net_rate(outcome: Outcome) -> Tensor:
    return _sum_rate(outcome) * max(0, 1 - outcome.pilot_share)


METRICS = {
    "sgcs": MetricSpec("SGCS", _sgcs, 3, (0, 1)),
    "sum_rate": MetricSpec("Sum rate of {users} users (bit/s/Hz)", _sum_rate, 1, (0, None), True),
    "net_rate": MetricSpec(
        "Net rate of {users} users (bit/s/Hz)", _net_rate, 1, (0, None), grouped=True
    ),
}
