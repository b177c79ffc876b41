"""All that the gNB remembers between two slots."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcsi.feedback.loop import priors
from torchcsi.feedback.loop.kalman import ChannelBelief
from torchcsi.feedback.loop.measurements import KEPT_SLOTS, Measurements
from torchcsi.feedback.loop.report import ReportFormat
from torchcsi.feedback.loop.soundings import Soundings
from torchcsi.feedback.loop.space import BeamDelaySpace


class LoopSizes(NamedTuple):
    """The sizes of a loop. A state fits only a station with the same ones."""

    rows: int
    columns: int
    polarisations: int
    num_subcarriers: int
    num_groups: int
    num_users: int
    user_antennas: int
    bits: int


class LoopState(NamedTuple):
    """The state of a `LoopStation`. The fields' names are also those in its file.

    Attributes:
        sizes: [8], the fields of `LoopSizes`.
        belief: the Kalman filter's prediction for the next slot.
        soundings: the statistics of the uplink.
        reports: the last slots' reports.
        periodogram: [B, A, D], a weighted sum over the gNB's own estimates.
        doubt: [B], the statistic of the CUSUM test, in nats.
        subcarriers: [slots, P], of the last slots' pilots.
        symbols: [G, slots, P, M], of the same pilots.
    """

    sizes: Tensor
    belief: ChannelBelief
    soundings: Soundings
    reports: Measurements
    periodogram: Tensor
    doubt: Tensor
    subcarriers: Tensor
    symbols: Tensor

    @classmethod
    def first(cls, sizes: LoopSizes, space: BeamDelaySpace) -> "LoopState":
        """Before any sounding or report."""
        users = sizes.num_groups * sizes.num_users * sizes.user_antennas
        report_format = ReportFormat(sizes.bits)
        soundings = Soundings.none(users, space)
        pilots = (KEPT_SLOTS, report_format.num_pilots)
        symbols = (sizes.num_groups, *pilots, space.array.num_ports)
        return cls(
            sizes=torch.tensor(sizes, device=space.device),
            belief=priors.uninformed(users, space),
            soundings=soundings,
            reports=Measurements.none(users, report_format.num_values, space.device),
            periodogram=torch.zeros_like(soundings.periodogram),
            doubt=torch.zeros_like(soundings.noise),
            subcarriers=torch.zeros(pilots, dtype=torch.long, device=space.device),
            symbols=torch.zeros(symbols, dtype=torch.complex64, device=space.device),
        )

    def copy_to(self, device: torch.device) -> "LoopState":
        """A copy on `device` that shares no memory with this state."""
        return _copied(self, device)

    def fits(self, other: "LoopState") -> bool:
        """Whether both have the same sizes, and tensors of the same shapes and types."""
        return self.sizes.tolist() == other.sizes.tolist() and _shapes(self) == _shapes(other)


def _copied(record: Any, device: torch.device) -> Any:
    if isinstance(record, Tensor):
        return record.to(device, copy=True)
    return type(record)(*(_copied(field, device) for field in record))


def _shapes(record: Any) -> Any:
    if isinstance(record, Tensor):
        return (record.shape, record.dtype)
    return [_shapes(field) for field in record]
