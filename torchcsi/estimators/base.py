"""What every estimator returns, and the plumbing that per-slot estimators share."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from torchcsi.channels.multipath import taps_to_response
from torchcsi.channels.source import Channels
from torchcsi.checks import InputError, require
from torchcsi.gradients import USE_AN_UNROLLED_ESTIMATOR, without_gradient
from torchcsi.sensing.operator import Operators, PilotOperator
from torchcsi.tensors import peak

_CHUNK_ENTRIES = 2**21  # taps of the samples solved at once; more leave the cache


@dataclass(frozen=True, eq=False)
class Estimate:
    """A channel estimate. Leading axes are those of y; a field that does not apply is None.

    Attributes:
        channel: [..., M antennas, L taps].
        support: [..., L], the taps found active.
        iterations: [...], outer iterations run.
        error_var: [...], the expected ‖estimate - channel‖², summed over antennas and taps.
        noise_var: [...], the noise variance of one pilot, as estimated or given.
        response: [..., M, N subcarriers], from estimators that also model delays outside taps
            0..L-1; `channel` then holds only those taps of it.
    """

    channel: Tensor
    support: Tensor | None = None
    iterations: Tensor | None = None
    error_var: Tensor | None = None
    noise_var: Tensor | None = None
    response: Tensor | None = None

    @property
    def band(self) -> Channels:
        """The whole estimate, in whichever domain holds it."""
        return Channels(self.channel) if self.response is None else Channels(self.response, True)

    def frequency_response(self, num_subcarriers: int) -> Tensor:
        """The whole estimate over the band, [..., M antennas, N subcarriers]."""
        if self.response is None:
            return taps_to_response(self.channel, num_subcarriers)
        require(
            self.response.shape[-1] == num_subcarriers,
            f"this estimate has {self.response.shape[-1]} subcarriers, not {num_subcarriers}",
        )
        return self.response


Estimator = Callable[[Tensor, Operators], Estimate]
"""Anything that maps pilots y [..., T, P] and their operators to an estimate."""


def combine(parts: Sequence[Estimate], join: Callable[[list[Tensor]], Tensor]) -> Estimate:
    """Apply `join` to each field across `parts`."""
    columns = ([getattr(part, field.name) for part in parts] for field in fields(Estimate))
    return Estimate(*(None if column[0] is None else join(column) for column in columns))  # type: ignore[arg-type]


def unflatten(estimate: Estimate, leading: Sequence[int]) -> Estimate:
    """Give the first axis of each field the shape `leading`."""
    return combine([estimate], lambda one: one[0].reshape((*leading, *one[0].shape[1:])))


def variance_at(variance: Tensor, scale: Tensor) -> Tensor:
    """The `variance` [B] of values `scale` [B] times as large."""
    scaled = variance * scale * scale
    if (scaled.isinf() & variance.isfinite()).any():
        message = "error_var does not fit single precision; scale y down, or pass complex128"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return scaled


def rescale(estimate: Estimate, scale: Tensor) -> Estimate:
    """The estimate [B, ...] of a channel `scale` [B] times as large; reuses its taps' memory."""

    def times(field: Tensor | None, factor: Tensor) -> Tensor | None:
        return None if field is None else field * factor

    amplitude = scale[:, None, None]
    return Estimate(
        estimate.channel.mul_(amplitude),
        estimate.support,
        estimate.iterations,
        None if estimate.error_var is None else variance_at(estimate.error_var, scale),
        times(estimate.noise_var, scale.square()),
        times(estimate.response, amplitude),
    )


def check_pilots(y: Tensor, theta: PilotOperator) -> PilotOperator:
    """Validate `y` [..., P] and return `theta` on its device and dtype."""
    theta = theta.matching(y, "y", theta.num_pilots)
    require(y.numel() > 0, "y is empty")
    require(peak(y).isfinite().all(), "y holds NaN or infinity")
    return theta


def count_slots(y: Tensor, theta: Operators) -> int:
    """T of `y` [..., T, P], checked against the number of operators."""
    require(y.ndim >= 2, f"y must be [..., T slots, P pilots], not {list(y.shape)}")
    require(y.numel() > 0, "y is empty")
    if not isinstance(theta, PilotOperator):
        require(len(theta) == y.shape[-2], f"y has {y.shape[-2]} slots for {len(theta)} operators")
    return y.shape[-2]


def broadcast(name: str, value: Tensor | float, y: Tensor, *tail: int) -> Tensor:
    """`value` on the device of `y` [..., P], expanded to [..., *tail]."""
    tensor = torch.as_tensor(value, device=y.device)
    try:
        return tensor.expand((*y.shape[:-1], *tail))
    except RuntimeError:
        raise InputError(
            f"{name} has shape {list(tensor.shape)}; it must match {[*y.shape[:-1], *tail]}"
        ) from None


def checked_sparsity(sparsity: Tensor | int, y: Tensor, limit: int) -> Tensor:
    """`sparsity` as integers [...] in 0..limit, one for each sample of `y` [..., P]."""
    counts = broadcast("sparsity", sparsity, y)
    require(
        not counts.is_floating_point() and counts.min() >= 0 and counts.max() <= limit,
        f"sparsity must be whole numbers from 0 to {limit}",
    )
    return counts.long()


class SlotEstimator(ABC):
    """An estimator without memory. Handles validation, batch axes, scale and chunking."""

    @without_gradient("This estimator", USE_AN_UNROLLED_ESTIMATOR)
    def __call__(self, y: Tensor, theta: Operators) -> Estimate:
        """Estimate from pilots `y` [..., P]; with one operator a slot, `y` is [..., T, P]."""
        if isinstance(theta, PilotOperator):
            return self._run(y, theta, self._side_information(y, theta))
        slots, axis = range(count_slots(y, theta)), y.ndim - 2
        known = self._side_information(y, theta[0])
        parts = [
            self._run(y.select(axis, t), theta[t], [item.select(axis, t) for item in known])
            for t in slots
        ]
        return combine(parts, lambda column: torch.stack(column, axis))

    def _side_information(self, y: Tensor, theta: PilotOperator) -> list[Tensor]:
        """What the estimator is told about each sample, with the leading axes of `y`."""
        return []

    def _chunk_rows(self, y: Tensor, theta: PilotOperator) -> int:
        entries = _CHUNK_ENTRIES * (1 if y.device.type == "cpu" else 16)
        return max(1, entries // (theta.num_antennas * theta.num_taps))

    @abstractmethod
    def _estimate(self, y: Tensor, theta: PilotOperator, scale: Tensor, *known: Tensor) -> Estimate:
        """Estimate from `y` [B, P], which has been divided by `scale` [B]."""

    def _run(self, y: Tensor, theta: PilotOperator, known: list[Tensor]) -> Estimate:
        theta = check_pilots(y, theta)
        leading = y.shape[:-1]
        size = math.prod(leading)
        flat = [item.reshape((size, *item.shape[len(leading) :])) for item in (y, *known)]
        parts = []
        step = self._chunk_rows(y, theta)
        for chunk, *side in zip(*(item.split(step) for item in flat), strict=True):
            # Unit peaks keep fourth powers inside float32 whatever the path loss.
            scale = peak(chunk)
            safe = scale.where(scale > 0, 1)
            parts.append(rescale(self._estimate(chunk / safe[:, None], theta, safe, *side), scale))
        return unflatten(combine(parts, torch.cat) if len(parts) > 1 else parts[0], leading)
