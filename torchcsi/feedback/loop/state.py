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
from torchcsi.feedback.loop.tuning import TUNING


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
        periodogram: [B, A, D], an exponentially weighted sum of the estimates' periodograms.
        doubt: [B], the log Bayes factor against each UE's uplink at its last refit, in nats.
        subcarriers: [slots, P], of the last slots' pilots.
        symbols: [G, slots, P, M], of the same pilots.
        smoothed: [B, Q, C], an exponentially weighted sum of the gNB's estimates.
        offset: [B], how much later the downlink is than the uplink, in steps of the grid of waves.
        alarm: [B], the statistic of the CUSUM test on the reports' surprise, in nats.
        sounded_subcarriers: [tones], of the last sounding. It is empty before the first.
        carrier_ratio: that sounding's carrier frequency over the downlink's.
    """

    sizes: Tensor
    belief: ChannelBelief
    soundings: Soundings
    reports: Measurements
    periodogram: Tensor
    doubt: Tensor
    subcarriers: Tensor
    symbols: Tensor
    smoothed: Tensor
    offset: Tensor
    alarm: Tensor
    sounded_subcarriers: Tensor
    carrier_ratio: Tensor

    @classmethod
    def first(cls, sizes: LoopSizes, space: BeamDelaySpace) -> "LoopState":
        """Before any sounding or report."""
        users = sizes.num_groups * sizes.num_users * sizes.user_antennas
        report_format = ReportFormat(sizes.bits)
        belief = priors.uninformed(users, space)
        soundings = Soundings.none(users, space)
        pilots = (KEPT_SLOTS, report_format.num_pilots)
        symbols = (sizes.num_groups, *pilots, space.array.num_ports)
        return cls(
            sizes=torch.tensor(sizes, device=space.device),
            belief=belief,
            soundings=soundings,
            reports=Measurements.none(users, report_format.num_values, space.device),
            periodogram=torch.zeros_like(soundings.periodogram),
            doubt=torch.zeros_like(soundings.noise),
            subcarriers=torch.zeros(pilots, dtype=torch.long, device=space.device),
            symbols=torch.zeros(symbols, dtype=torch.complex64, device=space.device),
            smoothed=torch.zeros_like(belief.rest),
            offset=torch.zeros_like(soundings.received),
            alarm=torch.zeros_like(soundings.noise),
            sounded_subcarriers=torch.zeros(0, dtype=torch.long, device=space.device),
            carrier_ratio=torch.ones((), dtype=torch.float64, device=space.device),
        )

    @property
    def trusts_uplink(self) -> Tensor:
        """[B]: whether a UE has soundings that its reports have not refuted."""
        return (self.soundings.received > 0) & (self.doubt <= TUNING.doubt_limit)

    def group_of(self, users: Tensor) -> Tensor:
        """The groups of the UEs with the indices `users`."""
        group_size = len(self.doubt) // len(self.symbols)
        return users // group_size

    def copy_to(self, device: torch.device) -> "LoopState":
        """A copy on `device` that shares no memory with this state."""
        return _copied(self, device)

    def fits(self, other: "LoopState") -> bool:
        """Whether both have the same sizes, and tensors of the same shapes and types."""
        tones = self.sounded_subcarriers
        if tones.ndim != 1 or tones.dtype != torch.long:
            return False
        other = other._replace(sounded_subcarriers=tones)  # their number is free
        return self.sizes.tolist() == other.sizes.tolist() and _shapes(self) == _shapes(other)


def _copied(record: Any, device: torch.device) -> Any:
    if isinstance(record, Tensor):
        return record.to(device, copy=True)
    return type(record)(*(_copied(field, device) for field in record))


def _shapes(record: Any) -> Any:
    if isinstance(record, Tensor):
        return (record.shape, record.dtype)
    return [_shapes(field) for field in record]
