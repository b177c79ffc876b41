"""`torchcsi recover`: a measurement file in, channel estimates out, a piece at a time."""

import math
import sys
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from torchcsi.checks import require, require_range
from torchcsi.estimators.offgrid.angle_delay import AngleDelay
from torchcsi.estimators.auto import Auto, Diagnosis, describe_doubt
from torchcsi.estimators.base import Estimate, Estimator, SlotEstimator
from torchcsi.estimators.greedy.cosamp import CoSaMP
from torchcsi.estimators.baselines.covariance import CovarianceLMMSE
from torchcsi.estimators.greedy.omp import OMP
from torchcsi.estimators.baselines.oracle import LeastSquares
from torchcsi.estimators.greedy.scosamp import SCoSaMP
from torchcsi.estimators.tracking.tracker import Tracker
from torchcsi.estimators.tracking.state import TrackerState
from torchcsi.sweeps.setup import choose_device
from torchcsi.io.containers.arrays import ArrayFile
from torchcsi.io.meaning.channel_file import ChannelFile
from torchcsi.io.formats.estimate_file import Piece, write_estimates
from torchcsi.io.meaning.measurement_file import MeasurementFile
from torchcsi.sensing.operator import Operators, PilotOperator
from torchcsi.settings import RecoverSettings
from torchcsi.tensors import abs2, energy, phasors

_PIECE_ENTRIES = 2**23
_TRAINING_CHANNELS = 1024


def recover(settings: RecoverSettings) -> None:
    """Estimate, write `settings.out`, and say what was done."""
    inputs = [path for path in (settings.input, settings.pilots, settings.train_channels) if path]
    require(
        settings.out.resolve() not in [path.resolve() for path in inputs],
        f"--out would overwrite the input {settings.out}",
    )
    job = _Recovery(settings, MeasurementFile(settings))
    first = job.operators[0]
    width = first.num_taps if settings.domain == "delay" else first.num_subcarriers
    dtype = job.file.y.read(0, 1, slot=slice(1)).numpy().dtype
    write_estimates(
        settings.out, job.pieces(), job.file.leading, (first.num_antennas, width), dtype
    )
    job.tally.show(settings, [*job.file.leading, first.num_antennas, width])


@dataclass
class _Tally:
    chosen: dict[str, int] = field(default_factory=dict)
    doubtful: int = 0
    error: float = 0.0
    energy: float = 0.0
    dropped: float = 0.0

    def show(self, settings: RecoverSettings, shape: list[int]) -> None:
        total = sum(self.chosen.values())
        counts = ", ".join(f"{name} for {count}" for name, count in self.chosen.items())
        chose = f" chose {counts} of {total} channels" if total else ""
        print(f"Method {settings.method}{chose}; wrote h {shape} to {settings.out}")
        if self.error > 0 and self.energy > 0:
            print(f"Expected NMSE: {10 * math.log10(self.error / self.energy):.1f} dB")
        if self.doubtful:
            _warn(describe_doubt(self.doubtful, total))
        if self.dropped > self.error:
            _warn(
                f"{self.dropped / self.energy:.1%} of the estimate's energy lies outside the taps "
                "written; --domain frequency keeps it"
            )


def _warn(message: str) -> None:
    print(f"torchcsi: warning: {message}", file=sys.stderr)


class _Recovery:
    def __init__(self, settings: RecoverSettings, file: MeasurementFile) -> None:
        self.settings, self.file, self.tally = settings, file, _Tally()
        self.device = choose_device(settings.device)
        self.operators = [PilotOperator(pilots, file.num_taps) for pilots in file.pilots]
        self.estimator = _estimator(settings, self.operators[0], file.noise_var)
        self._state: TrackerState | None = None

    def pieces(self) -> Iterator[Piece]:
        """Runs of channel slots in the order of y."""
        num_channels, num_slots, _ = self.file.y.shape
        first, method = self.operators[0], self.settings.method
        whole_band = self.settings.domain == "frequency" or method in (
            "auto",
            "angle-delay",
            "lmmse",
        )
        width = first.num_subcarriers if whole_band else 4 * first.num_taps
        at_once = max(1, _PIECE_ENTRIES // (first.num_antennas * width))
        rows = max(1, at_once // num_slots)
        streams = isinstance(self.estimator, SlotEstimator | Tracker)
        span = at_once if streams else num_slots
        with tqdm(total=num_channels * num_slots, unit="slot", delay=2, disable=None) as bar:
            for start in range(0, num_channels, rows):
                self._state = None
                for slot in range(0, num_slots, span):
                    slots = slice(slot, slot + span)
                    y = self.file.y.read(start, start + rows, slot=slots).to(self.device)
                    yield self._piece(*self._estimate(y, self._theta(slots)))
                    bar.update(y[..., 0].numel())

    def _theta(self, slots: slice) -> Operators:
        if len(self.operators) == 1:
            return self.operators[0]
        # New operators, so that what they cache is freed with the piece.
        return [PilotOperator(op.pilots, op.num_taps) for op in self.operators[slots]]

    def _estimate(self, y: Tensor, theta: Operators) -> tuple[Estimate, Diagnosis | None]:
        if isinstance(self.estimator, Auto):
            return self.estimator.diagnose(y, theta)
        if isinstance(self.estimator, Tracker):
            estimate, self._state = self.estimator.continue_from(y, theta, self._state)
            return estimate, None
        return self.estimator(y, theta), None

    def _piece(self, estimate: Estimate, diagnosis: Diagnosis | None) -> Piece:
        fields = {"error_var": estimate.error_var, "noise_var": estimate.noise_var}
        piece = {name: x.flatten().numpy(force=True) for name, x in fields.items() if x is not None}
        piece["h"] = self._channel(estimate).flatten(0, 1).numpy(force=True)
        if estimate.error_var is not None:
            kept = whole = float(energy(estimate.channel.to(torch.complex128), 4))
            if estimate.response is not None:
                whole = float(abs2(estimate.response.to(torch.complex128)).mean(-1).sum())
            self.tally.error += float(estimate.error_var.double().sum())
            self.tally.energy += whole
            self.tally.dropped += (whole - kept) * (self.settings.domain == "delay")
        if diagnosis is not None:
            on_grid = "tracker" if self.file.y.shape[1] > 1 else "s-cosamp"
            names = np.where(diagnosis.off_grid.numpy(force=True), "angle-delay", on_grid)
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
        shifted = self.settings.subcarrier_order == "fft"
        if self.settings.domain == "frequency":
            response = estimate.frequency_response(size)
            return torch.fft.ifftshift(response, -1) if shifted else response
        if not shifted:
            return taps
        # The taps whose plain FFT is the response in the user's order.
        turns = torch.arange(taps.shape[-1], device=taps.device).double() * (size // 2) / size
        return taps * phasors(turns, taps.dtype)


def _estimator(settings: RecoverSettings, theta: PilotOperator, noise: float | None) -> Estimator:
    method, sparsity = settings.method, settings.sparsity
    require(
        sparsity is None or method in ("s-cosamp", "cosamp", "omp"),
        f"--sparsity is for s-cosamp, cosamp and omp, not {method}",
    )
    require(
        (settings.train_channels is not None) == (method == "lmmse"),
        "--method lmmse and --train-channels go together",
    )
    require_range("sparsity", sparsity or 0, 0, theta.num_taps)
    if settings.train_channels is not None:
        require(
            settings.train_axes or "tau" in ArrayFile(settings.train_channels),
            f"{settings.train_channels} holds {ArrayFile(settings.train_channels).contents}; "
            "name the axes with --train-axes, and the array with --train-variable",
        )
        file = ChannelFile(
            settings.train_channels,
            variable=settings.train_variable,
            axes=settings.train_axes,
            subcarrier_order=settings.subcarrier_order,
            num_subcarriers=theta.num_subcarriers,
            subcarrier_spacing=settings.subcarrier_spacing,
        )
        return CovarianceLMMSE(file.sample(_TRAINING_CHANNELS))
    if method in ("cosamp", "omp"):
        require(sparsity is not None, f"--method {method} needs --sparsity")
        return (CoSaMP if method == "cosamp" else OMP)(
            sparsity=(sparsity or 0) * theta.num_antennas
        )
    estimators: dict[str, Estimator] = {
        "auto": Auto(noise_var=noise),
        "s-cosamp": SCoSaMP(sparsity=sparsity),
        "tracker": Tracker(noise_var=noise),
        "angle-delay": AngleDelay(noise_var=noise),
        "ls": LeastSquares(),
    }
    return estimators[method]
