"""`torchcsi recover`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Literal

from tyro.conf import Positional

from torchcsi.checks import require, require_range, warn
from torchcsi.commands.unused import Unused
from torchcsi.io.user_files.options import MeasurementOptions
from torchcsi.options import pick, require_known


@dataclass(frozen=True, kw_only=True)
class RecoverFlags(MeasurementOptions):
    """Estimate channels from a file of fed-back pilots."""

    EVERYDAY: ClassVar[tuple[str, ...]] = ("input", "out", "method", "array", "domain")
    EXAMPLES: ClassVar[tuple[str, ...]] = (
        "measured.npz --out h.npz",
        "measured.mat --array 2x8x2 --method learned --domain frequency --out h.mat",
    )

    input: Positional[Path]
    """A file or folder with y, subcarriers, pilots, num_subcarriers, num_taps and, if known,
    noise_var. For a prior it may hold uplink, uplink_subcarriers and carrier_ratio."""
    out: Path
    """An .npz or .mat file; h is the estimate."""
    method: str = "auto"
    """auto, learned, angle-delay, s-cosamp, tracker, lmmse, gmm, ls, cosamp or omp."""
    array: str | None = None
    """The gNB's panel as rows x columns x polarisations, such as 2x8x2; else a line."""
    user_antennas: int = 1
    """So many consecutive channels are the antennas of one UE, as on an axis receive."""
    weights: Path | None = None
    """Weights of the learned estimator, in place of the shipped ones."""
    domain: Literal["delay", "frequency"] = "delay"
    """Write L taps, or N subcarriers. Only frequency holds energy outside taps 0..L-1."""
    sparsity: int | None = None
    """K in taps: needed by cosamp and omp, optional for s-cosamp."""
    train_channels: Path | None = None
    """For lmmse and gmm: channels from which they learn."""
    train_variable: str | None = None
    """The array to use in that file."""
    train_axes: str | None = None
    """Its axes: batch, slot, antenna, subcarrier or tap, complex."""
    subcarrier_spacing: float = 15e3
    """In Hz, for training channels given as paths."""
    device: str = "auto"
    """cpu, cuda or cuda:N; auto takes CUDA when present."""

    def run(self) -> None:
        from torchcsi.channels.array import fitting_array
        from torchcsi.estimators.registry import ESTIMATORS
        from torchcsi.estimators.side_information import SideInformation
        from torchcsi.io.user_files.measurement_file import MeasurementFile
        from torchcsi.io.user_files.scenarios import count_user_antennas
        from torchcsi.jobs.recover import recover

        require_known(self.method, ESTIMATORS, "unknown method")
        self._check(ESTIMATORS[self.method].flags)
        file = MeasurementFile(self.input, pick(MeasurementOptions, vars(self)))
        require_range("sparsity", self.sparsity or 0, 0, file.num_taps)
        pilots = file.pilots[0]
        known = SideInformation(
            array=fitting_array(self.array, pilots.symbols.shape[1]),
            trained=lambda kind: kind(self._training(pilots.num_subcarriers)),
            user_antennas=count_user_antennas(
                file.y.shape[0], file.user_antennas, self.user_antennas
            ),
            noise_var=file.noise_var,
            sparsity=self.sparsity,
            weights=self.weights,
        )
        recover(file, self.method, known, self.out, self.domain, self.device)

    def _check(self, flags: tuple[str, ...]) -> None:
        inputs = (self.input, self.pilots, self.train_channels, self.weights)
        require(
            self.out.resolve() not in [path.resolve() for path in inputs if path],
            f"--out would overwrite the input {self.out}",
        )
        unused = Unused(self)
        unused.unless(
            "sparsity" in flags, "sparsity", "it is for --method s-cosamp, cosamp and omp"
        )
        unused.unless("weights" in flags, "weights", "it is for --method learned")
        advice = "it is for --method auto, learned, angle-delay and tracker"
        unused.unless("noise_var" in flags, "noise_var", advice)
        require(
            (self.train_channels is not None) == ("train_channels" in flags),
            "--method lmmse or gmm and --train-channels go together",
        )
        names = "train_variable train_axes subcarrier_spacing"
        unused.unless(self.train_channels, names, "it is for --train-channels")

    def _training(self, num_subcarriers: int) -> Any:
        from torchcsi.estimators.registry import TRAINING_CHANNELS
        from torchcsi.io.containers.arrays import ArrayFile
        from torchcsi.io.user_files.channel_file import ChannelFile
        from torchcsi.io.user_files.paths.links import holds_paths
        from torchcsi.io.user_files.ports import STANDARD_ORDER

        stored = ArrayFile(self.train_channels or "")
        require(
            self.train_axes or holds_paths(stored, self.train_variable, None),
            f"{stored.path} holds {stored.contents}; "
            "name the axes with --train-axes, and the array with --train-variable",
        )
        file = ChannelFile(
            stored.path,
            variable=self.train_variable,
            axes=self.train_axes,
            subcarrier_order=self.subcarrier_order,
            num_subcarriers=num_subcarriers,
            subcarrier_spacing=self.subcarrier_spacing,
            port_delays=self.port_delays,
            # Paths with angles need the panel. Stored ports keep the order of the pilots' symbols.
            array=None if self.train_axes else self.array,
            port_order=STANDARD_ORDER if self.array and not self.train_axes else None,
        )
        warn(*file.notes)
        return file.sample(TRAINING_CHANNELS)
