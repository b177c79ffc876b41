"""`torchcsi recover`: a file of measured pilots in, a file of channel estimates out.

The file is read, estimated and written in pieces, so it may be larger than the memory.
"""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from torchcsi.channels.source import Channels
from torchcsi.checks import require, warn
from torchcsi.devices import choose_device
from torchcsi.estimators.auto import Diagnosis
from torchcsi.estimators.base import Estimate
from torchcsi.estimators.offgrid.grid import grid_shape
from torchcsi.estimators.offgrid.history import fits_one_factor
from torchcsi.estimators.registry import ESTIMATORS
from torchcsi.estimators.side_information import SideInformation
from torchcsi.estimators.uplink import powers_from_uplink
from torchcsi.io.formats.estimate_file import Piece, write_estimates
from torchcsi.io.user_files.measurement_file import MeasurementFile
from torchcsi.jobs.estimator_stream import EstimatorStream
from torchcsi.jobs.recovery_notes import RecoverySummary, pilot_doubts
from torchcsi.sensing.operator import Operators, PilotOperator
from torchcsi.tensors import as_real, phasors

_TAKE_A_PRIOR = ("learned", "angle-delay")
_PIECE_ENTRIES = 2**23  # of the estimates held at once: 64 MiB
_SLOW_SLOTS = 16  # that a slow method takes at once, so that the progress bar moves


def recover(
    file: MeasurementFile, method: str, known: SideInformation, out: Path, domain: str, device: str
) -> None:
    """Estimate with the registered `method`, write `out`, and say what was done.

    Args:
        known: what the estimator is told, such as the array and the noise variance.
        domain: "delay" to write L taps, or "frequency" to write N subcarriers.
    """
    require(
        file.port_ramps is None or domain == "frequency",
        "--port-delays needs --domain frequency, since the delayed ports lie outside the taps",
    )
    if file.uplink is not None and method == "auto":
        method = "learned"
    if file.uplink is not None and method not in _TAKE_A_PRIOR:
        warn(f"The uplink is not used; it is for --method {' and '.join(_TAKE_A_PRIOR)}")
    job = _Recovery(file, method, known, domain, choose_device(device))
    warn(*file.notes, *pilot_doubts(file.pilots, file.num_taps))

    width = file.num_taps if domain == "delay" else job.num_subcarriers
    shape = (known.array.num_ports, width)
    dtype = file.y.read(0, 1, slot=slice(1)).numpy().dtype
    write_estimates(out, job.pieces(), file.leading, shape, dtype)
    job.summary.show(method, out, [*file.leading, *shape])

    num_pilots = len(file.pilots[0])
    is_bayesian = method in _TAKE_A_PRIOR or "learned" in job.summary.chosen
    if is_bayesian and not fits_one_factor(num_pilots, math.prod(grid_shape(known.array))):
        print(f"{num_pilots} pilots are too many to factor, so they were solved by iteration")


class _Recovery:
    """Gives the output in `pieces`, and keeps their `summary`."""

    def __init__(
        self,
        file: MeasurementFile,
        method: str,
        known: SideInformation,
        domain: str,
        device: torch.device,
    ) -> None:
        self.summary = RecoverySummary()
        self.num_subcarriers = file.pilots[0].num_subcarriers
        self._file = file
        self._known = known
        self._domain = domain
        self._device = device
        self._spec = ESTIMATORS[method]
        self._uplink = file.uplink if method in _TAKE_A_PRIOR else None
        self._first_operator = PilotOperator(file.pilots[0], file.num_taps)
        self._estimator = self._spec.build(known)

    def pieces(self) -> Iterator[Piece]:
        """Runs of consecutive slots, in the order of y."""
        num_channels, num_slots, _ = self._file.y.shape
        antennas = self._known.user_antennas
        capacity = self._channel_slots_at_once()
        users_at_once = max(1, capacity // (num_slots * antennas))
        # The output is written in order, so only a single channel can be split in time. An
        # estimator that needs all the slots for each estimate cannot be split either.
        splits_slots = self._spec.needs != "all" and antennas == 1
        slots_at_once = capacity if splits_slots else num_slots

        with tqdm(total=num_channels * num_slots, unit="slot", delay=2, disable=None) as bar:
            for start in range(0, num_channels // antennas, users_at_once):
                stop = start + users_at_once
                prior = self._prior(start, stop)
                stream = EstimatorStream(self._estimator, self._spec.whole_band, prior)
                for first_slot in range(0, num_slots, slots_at_once):
                    slots = slice(first_slot, first_slot + slots_at_once)
                    y = self._file.read_users(start, stop, antennas, slots).to(self._device)
                    estimate = stream.estimate(y, self._operators(slots))
                    yield self._piece(estimate, stream.diagnosis)
                    bar.update(y[..., 0].numel())
                if stream.offsets is not None:
                    self.summary.moved += int(stream.offsets.count_nonzero())

    def _channel_slots_at_once(self) -> int:
        """How many pairs of a channel and a slot go into one piece."""
        holds_band = self._domain == "frequency" or self._spec.whole_band
        # Without the band only L taps are kept, and the factor leaves room for working copies.
        width = self.num_subcarriers if holds_band else 4 * self._file.num_taps
        count = max(1, _PIECE_ENTRIES // (self._known.array.num_ports * width))
        return min(count, _SLOW_SLOTS) if self._spec.slow else count

    def _prior(self, start: int, stop: int) -> Tensor | None:
        """The angle-delay powers of users `start` to `stop`, from their uplink."""
        if self._uplink is None:
            return None
        # If the soundings have the slots of y, only the first is known when estimation starts.
        concurrent = self._uplink.values.shape[1] == self._file.y.shape[1]
        slots = slice(1 if concurrent else None)
        antennas = self._known.user_antennas
        soundings = self._uplink.values.read(start * antennas, stop * antennas, slot=slots)
        return powers_from_uplink(
            soundings.unflatten(0, (-1, antennas)).to(self._device),
            self._uplink.subcarriers,
            self._uplink.carrier_ratio,
            self._known.array,
            self.num_subcarriers,
        )

    def _operators(self, slots: slice) -> Operators:
        if len(self._file.pilots) == 1:
            return self._first_operator
        # New operators, so that what they cache is freed with the piece.
        return [PilotOperator(pilots, self._file.num_taps) for pilots in self._file.pilots[slots]]

    def _piece(self, estimate: Estimate, diagnosis: Diagnosis | None) -> Piece:
        """The output's arrays for an estimate [channel, slot], with those two axes as one."""
        arrays = {"h": self._in_output_domain(estimate)}
        if estimate.error_var is not None:
            arrays["error_var"] = self._error_of_the_output(estimate, estimate.error_var)
        if estimate.noise_var is not None:
            arrays["noise_var"] = estimate.noise_var
        piece = {name: values.flatten(0, 1).numpy(force=True) for name, values in arrays.items()}
        if diagnosis is not None:
            num_slots = estimate.channel.shape[1]
            on_grid = "tracker" if num_slots > 1 else "s-cosamp"
            methods = np.where(diagnosis.off_grid.numpy(force=True), "learned", on_grid)
            doubtful = diagnosis.doubtful.numpy(force=True)
            self.summary.chosen.update(methods.tolist())
            self.summary.doubtful += int(doubtful.sum())
            piece["method"] = methods.repeat(num_slots)
            piece["doubtful"] = doubtful.repeat(num_slots)
        return piece

    def _error_of_the_output(self, estimate: Estimate, error_var: Tensor) -> Tensor:
        """[channel, slot]. Energy outside the taps that are written is an error of the output."""
        whole = _energy(estimate.band)
        self.summary.energy += float(whole.sum())
        self.summary.expected_error += float(error_var.double().sum())
        if self._domain == "frequency":
            return error_var
        not_written = (whole - _energy(Channels(estimate.channel))).clamp(min=0)
        self.summary.energy_not_written += float(not_written.sum())
        return (error_var + not_written).to(error_var.dtype)

    def _in_output_domain(self, estimate: Estimate) -> Tensor:
        """[channel, slot, M, L or N] in the domain and the subcarrier order that were asked for."""
        size = self.num_subcarriers
        dc_first = self._file.subcarrier_order == "fft"
        if self._domain == "frequency":
            response = estimate.frequency_response(size)
            if self._file.port_ramps is not None:
                response = response * self._file.port_ramps.to(response)
            return torch.fft.ifftshift(response, -1) if dc_first else response
        taps = estimate.channel
        if not dc_first:
            return taps
        # These are the taps whose plain FFT is the response with DC first.
        delays = torch.arange(taps.shape[-1], device=taps.device).double()
        return taps * phasors(delays * (size // 2) / size, taps.dtype)


def _energy(channels: Channels) -> Tensor:
    """`Channels.energy` in double precision, since gains may be 1e-20."""
    parts = as_real(channels.values, 2)
    total = torch.linalg.vector_norm(parts, dim=-1, dtype=torch.float64).square()
    return total / channels.values.shape[-1] if channels.in_frequency else total
