"""A measurement file in, channel estimates out, a piece at a time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from torchcsi.channels.multipath import delay_ramp, delayed, response_to_taps
from torchcsi.channels.source import Channels
from torchcsi.checks import warn
from torchcsi.devices import choose_device
from torchcsi.estimators.auto import Auto, Diagnosis, describe_doubt
from torchcsi.estimators.base import Estimate, combine
from torchcsi.estimators.offgrid.grid import grid_shape
from torchcsi.estimators.offgrid.history import fits_one_factor
from torchcsi.estimators.recursive import estimate_slots
from torchcsi.estimators.registry import ESTIMATORS
from torchcsi.estimators.side_information import SideInformation
from torchcsi.estimators.timing import delay_offset
from torchcsi.estimators.uplink import powers_from_uplink
from torchcsi.io.formats.estimate_file import Piece, write_estimates
from torchcsi.io.user_files.measurement_file import MeasurementFile
from torchcsi.sensing.ambiguity import alias_period, lit_directions
from torchcsi.sensing.operator import Operators, PilotOperator, slot_operator
from torchcsi.tensors import as_real, energy, phasors

_UNEXPLAINED = 0.04  # share of the received power that a fit may leave and count as in place
_WITH_POWERS = ("learned", "angle-delay")
_SLOW_SLOTS = 16  # that a slow method takes at once, so that the progress bar moves
_PIECE_ENTRIES = 2**23  # of the estimates held at once: 64 MiB


def recover(
    file: MeasurementFile, method: str, known: SideInformation, out: Path, domain: str, device: str
) -> None:
    """Estimate with the registered `method`, write `out`, and say what was done.

    `domain` is "delay" for L taps or "frequency" for N subcarriers.
    """
    if file.uplink is not None and method == "auto":
        method = "learned"
    if file.uplink is not None and method not in _WITH_POWERS:
        warn(f"The uplink is not used; it is for --method {' and '.join(_WITH_POWERS)}")
    job = _Recovery(file, method, known, domain, choose_device(device))
    first = job.operators[0]
    warn(*file.notes, *_doubts(job.operators))
    width = first.num_taps if domain == "delay" else first.num_subcarriers
    dtype = file.y.read(0, 1, slot=slice(1)).numpy().dtype
    write_estimates(out, job.pieces(), file.leading, (first.num_antennas, width), dtype)
    job.tally.show(method, out, [*file.leading, first.num_antennas, width])
    bayesian = method in _WITH_POWERS or "learned" in job.tally.chosen
    if bayesian and not fits_one_factor(first.num_pilots, math.prod(grid_shape(known.array))):
        print(f"{first.num_pilots} pilots are too many to factor, so they were solved by iteration")


@dataclass
class _Tally:
    chosen: dict[str, int] = field(default_factory=dict)
    doubtful: int = 0
    moved: int = 0
    error: float = 0.0
    energy: float = 0.0
    dropped: float = 0.0

    def show(self, method: str, out: Path, shape: list[int]) -> None:
        total = sum(self.chosen.values())
        counts = ", ".join(f"{name} for {count}" for name, count in self.chosen.items())
        chose = f" chose {counts} of {total} channels" if total else ""
        print(f"Method {method}{chose}; wrote h {shape} to {out}")
        if self.error > 0 and self.energy > 0:
            nmse = (self.error + self.dropped) / self.energy
            print(f"Expected NMSE: {10 * math.log10(nmse):.1f} dB")
        if self.moved:
            warn(f"{self.moved} channels lay outside the taps; they were moved in and back out")
        if self.doubtful:
            warn(describe_doubt(self.doubtful, total))
        if self.dropped > self.error:
            warn(
                f"{self.dropped / self.energy:.1%} of the estimate's energy lies outside the taps "
                "written; --domain frequency keeps it"
            )


def _energy(channels: Channels) -> Tensor:
    """In double precision, since gains may be 1e-20."""
    parts, size = as_real(channels.values, 2), channels.values.shape[-1]
    total = torch.linalg.vector_norm(parts, dim=-1, dtype=torch.float64).square()
    return total / size if channels.in_frequency else total


def _doubts(theta: list[PilotOperator]) -> list[str]:
    """What these pilots cannot tell, whatever the method."""
    first, doubts = theta[0], []
    subcarriers = torch.cat([x.pilots.subcarriers for x in theta[:8]])
    symbols = torch.cat([x.pilots.symbols for x in theta[:8]])
    if (period := alias_period(subcarriers, symbols, first.num_subcarriers)) < first.num_taps:
        doubts.append(
            f"these pilots alias delays that are {period} taps apart, and num_taps is "
            f"{first.num_taps}; pass --num-taps {period} or less"
        )
    if (rank := lit_directions(symbols).shape[1]) < first.num_antennas:
        doubts.append(
            f"the pilots span {rank} of {first.num_antennas} directions over the antennas; "
            "the rest of the channel is not measured"
        )
    return doubts


class _Recovery:
    def __init__(
        self,
        file: MeasurementFile,
        method: str,
        known: SideInformation,
        domain: str,
        device: torch.device,
    ) -> None:
        self.file, self.domain, self.device, self.tally = file, domain, device, _Tally()
        self.operators = [PilotOperator(pilots, file.num_taps) for pilots in file.pilots]
        self.spec, self.antennas = ESTIMATORS[method], known.user_antennas
        self.estimator: Any = self.spec.build(known)
        self.array, self.uplink = known.array, file.uplink if method in _WITH_POWERS else None
        self._state: Any = None
        self._powers: Tensor | None = None
        self._late: Tensor | None = None

    def pieces(self) -> Iterator[Piece]:
        """Runs of channel slots in the order of y."""
        num_channels, num_slots, _ = self.file.y.shape
        first, whole_band = self.operators[0], self.domain == "frequency" or self.spec.whole_band
        width = first.num_subcarriers if whole_band else 4 * first.num_taps
        at_once = max(1, _PIECE_ENTRIES // (first.num_antennas * width))
        if self.spec.slow:
            at_once = min(at_once, _SLOW_SLOTS)
        rows = self.antennas * max(1, at_once // (num_slots * self.antennas))
        streams = self.spec.needs != "all"
        span = at_once if streams else num_slots
        with tqdm(total=num_channels * num_slots, unit="slot", delay=2, disable=None) as bar:
            for start in range(0, num_channels, rows):
                self._state, self._late, self._powers = None, None, self._prior(start, start + rows)
                for slot in range(0, num_slots, span):
                    slots = slice(slot, slot + span)
                    y = self.file.y.read(start, start + rows, slot=slots).to(self.device)
                    yield self._piece(*self._estimate(y, self._theta(slots)))
                    bar.update(y[..., 0].numel())

    def _prior(self, start: int, stop: int) -> Tensor | None:
        """From the uplink. If its slots are those of y, only the first is known in time."""
        if self.uplink is None:
            return None
        values, tones, ratio = self.uplink
        slots = slice(1 if values.shape[1] == self.file.y.shape[1] else None)
        users = values.read(start, stop, slot=slots).unflatten(0, (-1, self.antennas))
        return powers_from_uplink(
            users, tones, ratio, self.array, self.operators[0].num_subcarriers
        )

    def _theta(self, slots: slice) -> Operators:
        if len(self.operators) == 1:
            return self.operators[0]
        # New operators, so that what they cache is freed with the piece.
        return [PilotOperator(op.pilots, op.num_taps) for op in self.operators[slots]]

    def _estimate(self, y: Tensor, theta: Operators) -> tuple[Estimate, Diagnosis | None]:
        if isinstance(self.estimator, Auto):
            users = y.unflatten(0, (-1, self.antennas)) if self.antennas > 1 else y
            estimate, diagnosis = self.estimator.diagnose(users, theta)
            flat = combine([estimate], lambda one: one[0].flatten(0, users.ndim - 3))
            return flat, Diagnosis(*(x.flatten() for x in diagnosis))
        if self._late is None:
            found = self._run(y, theta)
            self._late = self._offsets(y, theta, found)
            if not self._late.any():
                return found, None
            self.tally.moved += int(self._late.count_nonzero())
            self._state = None
        if not self._late.any():
            return self._run(y, theta), None
        first, slots = self.operators[0], range(y.shape[1])
        index = torch.stack([slot_operator(theta, t).pilots.subcarriers for t in slots]).to(
            y.device
        )
        ramp = delay_ramp(-self._late[:, None], index, first.num_subcarriers, y.dtype)
        found = self._run(y * ramp, theta)
        response = delayed(
            found.frequency_response(first.num_subcarriers), self._late[:, None, None]
        )
        return replace(
            found, channel=response_to_taps(response, first.num_taps), response=response
        ), None

    def _run(self, y: Tensor, theta: Operators) -> Estimate:
        if not hasattr(self.estimator, "step"):
            return self.estimator(y, theta)
        step = self.estimator.step
        if self._powers is not None:
            step = partial(step, powers=self._powers)
        estimate, self._state = estimate_slots(step, y, theta, self._state)
        return estimate

    def _offsets(self, y: Tensor, theta: Operators, found: Estimate) -> Tensor:
        """How late each channel is [B]. One that its taps explain well is not searched."""
        late = torch.zeros_like(y[:, 0, 0].real)
        suspect = torch.full_like(late, not self.spec.whole_band, dtype=torch.bool)
        if found.noise_var is not None:
            suspect &= found.noise_var.mean(1) >= _UNEXPLAINED * energy(y).mean(1) / y.shape[2]
        if suspect.any():
            late[suspect] = delay_offset(y[suspect], theta)
        return late

    def _piece(self, estimate: Estimate, diagnosis: Diagnosis | None) -> Piece:
        fields = {"error_var": estimate.error_var, "noise_var": estimate.noise_var}
        piece = {name: x.flatten().numpy(force=True) for name, x in fields.items() if x is not None}
        piece["h"] = self._channel(estimate).flatten(0, 1).numpy(force=True)
        if estimate.error_var is not None:
            whole = _energy(estimate.band)
            dropped = (whole - _energy(Channels(estimate.channel))).clamp(min=0)
            if self.domain == "delay":  # what lies outside the taps is an error of the output
                written = (estimate.error_var + dropped).to(estimate.error_var.dtype)
                piece["error_var"] = written.flatten().numpy(force=True)
                self.tally.dropped += float(dropped.sum())
            self.tally.error += float(estimate.error_var.double().sum())
            self.tally.energy += float(whole.sum())
        if diagnosis is not None:
            on_grid = "tracker" if self.file.y.shape[1] > 1 else "s-cosamp"
            names = np.where(diagnosis.off_grid.numpy(force=True), "learned", on_grid)
            for name in map(str, names):
                self.tally.chosen[name] = self.tally.chosen.get(name, 0) + 1
            self.tally.doubtful += int(diagnosis.doubtful.sum())
            piece["method"] = names.repeat(estimate.channel.shape[1])
            piece["doubtful"] = diagnosis.doubtful.numpy(force=True).repeat(
                estimate.channel.shape[1]
            )
        return piece

    def _channel(self, estimate: Estimate) -> Tensor:
        size, taps = self.operators[0].num_subcarriers, estimate.channel
        shifted = self.file.subcarrier_order == "fft"
        if self.domain == "frequency":
            response = estimate.frequency_response(size)
            return torch.fft.ifftshift(response, -1) if shifted else response
        if not shifted:
            return taps
        # The taps whose plain FFT is the response in the user's order.
        turns = torch.arange(taps.shape[-1], device=taps.device).double() * (size // 2) / size
        return taps * phasors(turns, taps.dtype)
