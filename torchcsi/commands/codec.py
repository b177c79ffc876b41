"""`torchcsi codec`."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from torchcsi.channels.options import BandOptions, ModelOptions
from torchcsi.checks import warn
from torchcsi.commands.common import CodecChannelFlags, TrainingFlags
from torchcsi.datasets.options import DatasetOptions
from torchcsi.io.user_files.options import FileOptions
from torchcsi.learning.codec.options import CodecOptions
from torchcsi.options import UsualInt, field_names, pick

if TYPE_CHECKING:
    from torchcsi.learning.codec.data import CodecData

_SLOTS_WITH_MEMORY = 8
_QUICK_UES = 128


@dataclass(frozen=True, kw_only=True)
class CodecFlags(CodecOptions, CodecChannelFlags, TrainingFlags):
    """Train a codec, and compare it with eType II at counted bits."""

    EVERYDAY: ClassVar[tuple[str, ...]] = (
        "model",
        "bits",
        "dataset",
        "channel",
        "channels",
        "array",
        "steps",
        "out",
        "quick",
    )
    EXAMPLES: ClassVar[tuple[str, ...]] = (
        "--quick",
        "--model mine.py:MyCodec --dataset datasets/csi --bits 111",
    )
    QUICK: ClassVar[dict[str, Any]] = {
        "steps": 40,
        "batch_size": 16,
        "validate_every": 20,
        "validation_trials": UsualInt(16),
        "test_trials": 16,
    }

    out: Path = Path("runs/codec")
    """Folder for the weights, the checkpoint, the comparison and TensorBoard's events."""

    def run(self) -> None:
        from torchcsi.feedback.state import is_empty
        from torchcsi.feedback.trained import model_class, new_codec
        from torchcsi.learning.codec.train import train_codec

        self.check_channel_flags(self.unused)
        drawing = field_names(BandOptions, ModelOptions, FileOptions)
        drawing += ["channel", "channels", "ues", "slots", "subbands", "layers"]
        self.unused.unless(self.dataset is None, drawing, "the data set has its own")

        is_pursuit = self.model == "pursuit"
        pursuit_flags = "mix least_bits most_bits episode_slots"
        self.unused.unless(is_pursuit, pursuit_flags, "it is for --model pursuit")
        if is_pursuit:
            self._train_pursuit()
            return

        kind = model_class(self.model)
        data = self._data(slots=1)
        codec = new_codec(kind, data.array, data.subbands, self.bits)
        if not is_empty(codec.start(1)):
            data = self._data(slots=_SLOTS_WITH_MEMORY)
        warn(*data.notes)
        train_codec(kind, data, pick(CodecOptions, vars(self)), self.training_run("codec"))

    def _train_pursuit(self) -> None:
        from torchcsi.learning.codec.pursuit import train_and_compare_pursuit

        data = self._data(slots=_SLOTS_WITH_MEMORY)
        warn(*data.notes)
        if self.dataset or self.channels:
            warn("pursuit trains on its own mix of channels; yours serve for the final comparison")
        options = pick(CodecOptions, vars(self))
        if self.quick:
            options = replace(options, ues=self.ues or _QUICK_UES, most_bits=self.most_bits or 64)
        train_and_compare_pursuit(data, options, self.training_run("codec"))

    def _data(self, slots: int) -> "CodecData":
        """With so many `slots` of a model, or all of a file, unless the flags give a number."""
        from torchcsi.learning.codec.data import CodecData

        if self.dataset is not None:
            return CodecData.stored(self.dataset)
        is_file = isinstance(self.source, Path)
        options = DatasetOptions(
            train=self.ues or (_QUICK_UES if self.quick and not is_file else None),
            validation=None if is_file else self.validation_trials,
            test=None if is_file else self.test_trials,
            slots=self.slots or (None if is_file else slots),
            subbands=self.subbands,
            layers=self.layers,
            seed=self.seed,
        )
        return CodecData.drawn(self.splits(options))
