"""The UE's side of the closed loop: it finds its timing, and then makes its report.

The gNB aims the pilots so that the values cancel and the reference adds up. That holds only at
the timing that the gNB has learned. So the UE takes the delay at which the reference is strongest
against the values.
"""

import torch
from torch import Tensor

from torchcsi.arguments import checks_arguments
from torchcsi.channels.multipath import delay_ramp
from torchcsi.checks import MAX_SUBCARRIERS, require, require_range
from torchcsi.feedback.loop.report import ReportFormat
from torchcsi.feedback.loop.tuning import TUNING
from torchcsi.gradients import without_gradient
from torchcsi.tensors import abs2, peak

_COARSE_STEP = 1 / 8  # samples between the delays of the first search
_FINE_STEPS = 8  # of the second search, in one such step


@checks_arguments
@without_gradient("A report of bits", "A digital Link has one")
def loop_report(
    y: Tensor,
    bits: int = 62,
    *,
    subcarriers: Tensor | None = None,
    num_subcarriers: int | None = None,
) -> Tensor:
    """A UE's report in the closed loop, as zeros and ones [..., bits].

    The UE keeps no state and needs to know no beam. It sums the pilots in fours, turns the sums by
    the phase of a reference, and sends their signs and level. No gain or phase of y changes it.

    Args:
        y: [..., P], the received pilots. `AntennaCombiner` gives them for several antennas.
        bits: the payload.
        subcarriers: [P], those of the pilots. With them the UE removes its own timing error, of up
            to three samples. Without them its timing must hold to a twentieth of a sample.
        num_subcarriers: N, which `subcarriers` needs. A sample lasts 1 / (N · spacing).
    """
    report_format = ReportFormat(bits)
    pilots = report_format.num_pilots
    require(
        isinstance(y, Tensor) and y.is_complex() and y.shape[-1:] == (pilots,),
        f"for {bits} bits, y must be a complex tensor [..., {pilots} pilots]",
    )
    require(
        (subcarriers is None) == (num_subcarriers is None),
        "pass both subcarriers and num_subcarriers, or neither",
    )
    scale = peak(y)[..., None]
    require(scale.isfinite().all(), "y holds NaN or infinity")
    y = y / scale.where(scale > 0, 1)

    if subcarriers is not None and num_subcarriers is not None:
        subcarriers = _checked_subcarriers(subcarriers, num_subcarriers, y)
        delay = estimate_timing(y, subcarriers, num_subcarriers, report_format)
        y = y * delay_ramp(-delay, subcarriers, num_subcarriers, y.dtype)
    return report_format.write(y)


def estimate_timing(
    y: Tensor, subcarriers: Tensor, num_subcarriers: int, report_format: ReportFormat
) -> Tensor:
    """The delay [...] in samples of `y` [..., P], against the timing that the gNB has learned.

    With ratio(τ) the reference's power over the values' once a delay τ is removed, it maximises
    this score, on a coarse grid and then on a fine one:

        log(1 + ratio(τ) / chance) - penalty·τ²

    Until the gNB has a prediction, the ratio has only low peaks that come by chance. They score
    little, so the UE then stays near its own timing.
    """

    def best_of(delays: Tensor) -> Tensor:
        ramps = delay_ramp(-delays, subcarriers, num_subcarriers, y.dtype)
        parts = report_format.split(y[..., None, :] * ramps)
        value_power = abs2(parts.values.sum(-1)).mean(-1)
        ratio = abs2(parts.reference.sum(-1)) / (value_power + 1e-20)
        score = (ratio / TUNING.chance_ratio).log1p() - TUNING.timing_penalty * delays.square()
        return delays.expand_as(score).gather(-1, score.argmax(-1, keepdim=True))

    steps = round(TUNING.timing_range / _COARSE_STEP)
    coarse = best_of(_COARSE_STEP * torch.arange(-steps, steps + 1, device=y.device))
    nearby = torch.arange(-_FINE_STEPS, _FINE_STEPS + 1, device=y.device) / _FINE_STEPS
    return best_of(coarse + _COARSE_STEP * nearby)[..., 0]


def _checked_subcarriers(subcarriers: Tensor, num_subcarriers: int, y: Tensor) -> Tensor:
    require_range("num_subcarriers", num_subcarriers, 1, MAX_SUBCARRIERS)
    subcarriers = torch.as_tensor(subcarriers).to(y.device)
    require(
        subcarriers.shape == y.shape[-1:]
        and subcarriers.dtype in (torch.int32, torch.int64)
        and ((subcarriers >= 0) & (subcarriers < num_subcarriers)).all(),
        f"subcarriers must be {y.shape[-1]} whole numbers from 0 to {num_subcarriers - 1}; "
        "pass those of the slot's pilots",
    )
    return subcarriers
