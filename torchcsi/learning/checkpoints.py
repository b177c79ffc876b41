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
from torchcsi.checks import InputError, require
from torchcsi.io.containers.torch_files import load_weights
from torchcsi.io.formats.records import Record
from torchcsi.io.identity import require_same

FORMAT_VERSION = 2  # format 1 knew an input file by a digest of only some of its bytes


def require_resumable(path: Path, identity: Record, defaults: Record) -> int:
    """Refuse a file that is no checkpoint, or that other settings made. Returns its steps done."""
    require(path.is_file(), f"{path} is not a file; --resume takes a checkpoint such as last.ckpt")
    saved = load_weights(path, mapped=False)
    header = saved.get("torchcsi") if isinstance(saved, dict) else None
    if not isinstance(header, dict):
        raise InputError(f"{path} is not a checkpoint of torchcsi; pass a run's last.ckpt")
    version = header.get("format_version")
    require(
        version in range(1, FORMAT_VERSION + 1),
        f"{path} has format {version}; this torchcsi reads up to {FORMAT_VERSION}",
    )
    settings = {"trains": "pilots", **header["settings"]}  # at first only pilots were trained
    advice = "Pass the old settings to resume it, or another --out"
    require_same(settings, identity, defaults, f"the run in {path}", advice)
    return saved["global_step"]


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
        """Put in our handlers, and return those that they replace."""

        def remember(number: int, _: Any) -> None:
            self.signal = number
            signal.signal(signal.SIGINT, signal.default_int_handler)

        if threading.current_thread() is not threading.main_thread():
            return {}
        numbers = (signal.SIGINT, signal.SIGTERM)
        return {number: signal.signal(number, remember) for number in numbers}

    def on_sanity_check_start(self, *_: Any) -> None:
        # Lightning has put in its own handler by now, which exits with status 0 and saves nothing.
        self._catch()

    def on_train_start(self, *_: Any) -> None:
        self._catch()

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        # If any process was signalled, all of them stop after this step.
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
