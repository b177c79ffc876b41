"""Checkpoints: what they record, when they are written, and when they may be resumed."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.plugins.io import TorchCheckpointIO

from torchcsi.checks import require
from torchcsi.io.atomic import atomic_write
from torchcsi.io.formats.records import identity, require_same
from torchcsi.io.containers.torch_files import load_weights
from torchcsi.settings import TrainSettings

FORMAT_VERSION = 1

_NO_EFFECT = (
    *("out", "resume", "device", "quick", "validate_every", "test_trials", "test_snrs"),
    *("polish_passes", "polish_trials"),
)


def require_resumable(settings: TrainSettings, path: Path) -> None:
    """Refuse a checkpoint that is not one, or that other settings made."""
    require(path.is_file(), f"{path} is not a file")
    saved = load_weights(path)
    header = saved.get("torchcsi") if isinstance(saved, dict) else None
    require(isinstance(header, dict), f"{path} is not a checkpoint of torchcsi")
    assert header is not None
    require(
        header.get("format_version") == FORMAT_VERSION,
        f"{path} has format {header.get('format_version')}; this torchcsi reads {FORMAT_VERSION}",
    )
    now = identity(settings, _NO_EFFECT)
    require_same(header["settings"], now, f"the run in {path}", "Pass the old settings to resume")


class SafeCheckpointIO(TorchCheckpointIO):
    """Writes atomically, and never unpickles."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        with atomic_write(path) as file:
            torch.save(checkpoint, file)

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return load_weights(Path(path))


class Checkpoints(Callback):
    """Saves at each validation, and turns Ctrl-C into a stop between two steps."""

    def __init__(self, settings: TrainSettings) -> None:
        self.path = settings.out / "last.ckpt"
        self.header = {"format_version": FORMAT_VERSION, "settings": identity(settings, _NO_EFFECT)}
        self._interrupted = False

    @contextmanager
    def catching_interrupts(self) -> Iterator[None]:
        """Inside, Ctrl-C waits for the step to end; a second one does not."""

        def note(*_: Any) -> None:
            self._interrupted = True
            signal.signal(signal.SIGINT, signal.default_int_handler)

        main = threading.current_thread() is threading.main_thread()
        previous = signal.signal(signal.SIGINT, note) if main else None
        try:
            yield
        finally:
            if main:
                signal.signal(signal.SIGINT, previous)

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        trainer.should_stop = trainer.strategy.reduce_boolean_decision(self._interrupted, all=False)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.sanity_checking:
            trainer.save_checkpoint(self.path, weights_only=False)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        trainer.save_checkpoint(self.path, weights_only=False)

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint["torchcsi"] = self.header
