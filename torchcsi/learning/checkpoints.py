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

from torchcsi.atomic import atomic_write
from torchcsi.checks import require
from torchcsi.io.containers.torch_files import load_weights
from torchcsi.io.formats.records import Record, require_same

FORMAT_VERSION = 1


def require_resumable(now: Record, path: Path) -> None:
    """Refuse a checkpoint that is not one, or that other settings made."""
    require(path.is_file(), f"{path} is not a file")
    saved = load_weights(path, mapped=False)
    header = saved.get("torchcsi") if isinstance(saved, dict) else None
    require(isinstance(header, dict), f"{path} is not a checkpoint of torchcsi")
    assert header is not None
    require(
        header.get("format_version") == FORMAT_VERSION,
        f"{path} has format {header.get('format_version')}; this torchcsi reads {FORMAT_VERSION}",
    )
    saved = {"trains": "pilots", **header["settings"]}
    require_same(saved, now, f"the run in {path}", "Pass the old settings, or another --out")


class SafeCheckpointIO(TorchCheckpointIO):
    """Writes atomically, and never unpickles."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        with atomic_write(path) as file:
            torch.save(checkpoint, file)

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return load_weights(Path(path), mapped=False)


class Checkpoints(Callback):
    """Saves at each validation, and turns Ctrl-C and SIGTERM into a stop between two steps."""

    def __init__(self, folder: Path, identity: Record) -> None:
        self.path = folder / "last.ckpt"
        self.header = {"format_version": FORMAT_VERSION, "settings": identity}
        self.signal: int | None = None

    @contextmanager
    def catching_signals(self) -> Iterator[None]:
        """Inside, a signal waits for the step to end; a second Ctrl-C does not."""
        previous = self._catch()
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler)

    def _catch(self) -> dict[int, Any]:
        def note(number: int, _: Any) -> None:
            self.signal = number
            signal.signal(signal.SIGINT, signal.default_int_handler)

        if threading.current_thread() is not threading.main_thread():
            return {}
        return {number: signal.signal(number, note) for number in (signal.SIGINT, signal.SIGTERM)}

    def on_sanity_check_start(self, *_: Any) -> None:
        # Lightning has put in its own handler by now, which exits with status 0 and saves nothing.
        self._catch()

    def on_train_start(self, *_: Any) -> None:
        self._catch()

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        signalled = self.signal is not None
        trainer.should_stop = trainer.strategy.reduce_boolean_decision(signalled, all=False)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.sanity_checking:
            trainer.save_checkpoint(self.path, weights_only=False)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        trainer.save_checkpoint(self.path, weights_only=False)

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint["torchcsi"] = self.header
