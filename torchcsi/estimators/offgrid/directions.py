"""Whether the ports show plane waves, or behave as if they were independent.

A plane wave puts its energy into few DFT beams. Independent ports, such as those of an
uncalibrated array, give every beam an exponentially distributed energy with the same mean. The
test statistic is the kurtosis over the beams.
"""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor


@dataclass(frozen=True)
class DirectionTuning:
    """Thresholds chosen by hand; no script fits them.

    Attributes:
        plain_peaks: the excess kurtosis that independent ports seldom reach.
        faint_peaks: the same in standard deviations, for peaks that only many delays can prove.
    """

    plain_peaks: float = 0.4
    faint_peaks: float = 1.5


TUNING = DirectionTuning()


class _Kurtosis(NamedTuple):
    """The kurtosis over the beams, compared with that of independent ports.

    Attributes:
        excess: [...], by how much it is higher than theirs.
        deviation: [...], the standard deviation that `excess` has if the ports are independent.
    """

    excess: Tensor
    deviation: Tensor


def directionality(power: Tensor) -> Tensor:
    """The evidence [...] for plane waves in `power` [..., D delays, beams]. Above one it counts."""
    plain = _kurtosis(power).excess / TUNING.plain_peaks

    # Pilots that are cyclic shifts give each beam a floor of its own, which must not count as
    # faint peaks. So each beam is first divided by its mean over the delays.
    levelled = _kurtosis(power / power.mean(-2, keepdim=True).clamp(min=1e-30))
    faint = levelled.excess / (TUNING.faint_peaks * levelled.deviation).clamp(min=1e-30)
    return plain.maximum(faint)


def _kurtosis(power: Tensor) -> _Kurtosis:
    """Over the beams of `power` [..., D, beams], averaged over the delays by their squared power.

    Its excess is near zero for independent ports. For a plane wave it grows with the beams.
    """
    num_beams = power.shape[-1]
    by_delay = power.mean(-1)
    weight = (by_delay / by_delay.amax(-1, keepdim=True).clamp(min=1e-30)).square()
    weight = weight / weight.sum(-1, keepdim=True).clamp(min=1e-30)

    # For n exponential values over their own mean, the mean square is 2n/(n + 1) on average.
    relative = power / by_delay[..., None].clamp(min=1e-30)
    moment = relative.square().mean(-1) * (num_beams + 1) / (2 * num_beams)
    excess = ((moment - 1) * weight).sum(-1)
    variance = 2 * weight.square().sum(-1) / num_beams
    return _Kurtosis(excess, variance.sqrt())
