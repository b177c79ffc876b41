"""`torchcsi pilots`: train, save the design, and compare it."""

import dataclasses
import logging
import shlex
import warnings

import tensorboard  # noqa: F401  (Lightning would miss it only once training has started)
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import TQDMProgressBar
from lightning.pytorch.callbacks.progress.tqdm_progress import Tqdm

from torchcsi.checks import require
from torchcsi.sweeps.setup import choose_device
from torchcsi.io.formats.design import Design
from torchcsi.io.formats.records import plain, versions
from torchcsi.learning.beams import with_beams
from torchcsi.learning.board import Board
from torchcsi.learning.checkpoints import Checkpoints, SafeCheckpointIO, require_resumable
from torchcsi.learning.comparison import compare
from torchcsi.learning.data import ChannelData
from torchcsi.learning.module import PilotLearner
from torchcsi.learning.polish import can_polish, polish
from torchcsi.learning.task import Task
from torchcsi.settings import TrainSettings

# Advice about data loaders that does not apply to batches addressed by step.
_NOISE = ".*(does not have many workers|checkpoint that ended before|LeafSpec|sync_dist=True)"


def train(settings: TrainSettings) -> None:
    """Train or resume; everything is written into `settings.out`."""
    task, device = Task.of(settings), choose_device(settings.device)
    if settings.resume is not None:
        require_resumable(settings, settings.resume)
    checkpoints, board = Checkpoints(settings), Board(settings)
    logging.getLogger("lightning.pytorch.utilities.rank_zero").setLevel(logging.WARNING)
    trainer = _trainer(settings, device, checkpoints, board)
    require(
        settings.resume is not None or not trainer.is_global_zero or not checkpoints.path.exists(),
        f"{settings.out} holds another run: pass --resume {checkpoints.path}, or another --out",
    )
    task = with_beams(task)
    with trainer.init_module():
        learner = PilotLearner(task, board)
    with warnings.catch_warnings(), checkpoints.catching_interrupts():
        warnings.filterwarnings("ignore", _NOISE)
        trainer.fit(learner, ChannelData(task), ckpt_path=settings.resume, weights_only=True)
    steps = trainer.global_step
    if trainer.is_global_zero:
        _save_design(task, learner, steps)
        if steps < settings.steps:
            print(f"Stopped at step {steps}; add --resume {checkpoints.path} to go on")
        else:
            _finish(task, learner.to(device))
    if steps < settings.steps:
        raise KeyboardInterrupt


@torch.no_grad()
def _finish(task: Task, learner: PilotLearner) -> None:
    unpolished = None
    if can_polish(task):
        unpolished = learner.pattern()
        polish(task, learner.pattern)
        _save_design(task, learner, task.settings.steps)
    compare(task, learner.pattern, unpolished)
    print(f"\nThe design is {task.settings.out / 'design.npz'}")


def _trainer(
    settings: TrainSettings, device: torch.device, checkpoints: Checkpoints, board: Board
) -> Trainer:
    named = ":" in settings.device and device.type == "cuda"
    require(not named or settings.devices == 1, "several devices need --device cuda, not cuda:N")
    require(
        device.type == "cpu" or settings.devices <= torch.cuda.device_count(),
        f"--devices {settings.devices} is more than this host's CUDA devices",
    )
    return Trainer(
        accelerator=device.type,
        devices=[device.index] if named else settings.devices,
        num_nodes=settings.num_nodes,
        strategy="ddp" if settings.devices * settings.num_nodes > 1 else "auto",
        precision=settings.precision,
        max_steps=settings.steps,
        max_epochs=-1,
        val_check_interval=min(settings.validate_every, settings.steps),
        check_val_every_n_epoch=None,
        num_sanity_val_steps=-1,
        use_distributed_sampler=False,
        logger=board.logger,
        callbacks=[checkpoints, _StepBar()],
        plugins=[SafeCheckpointIO()],
        enable_checkpointing=False,
        enable_model_summary=False,
    )


class _StepBar(TQDMProgressBar):
    """Counts the steps of the whole run, for there are no epochs."""

    def init_sanity_tqdm(self) -> Tqdm:
        return Tqdm(disable=True)

    def init_validation_tqdm(self) -> Tqdm:
        return Tqdm(disable=True)

    def on_train_epoch_start(self, trainer: Trainer, *_: object) -> None:
        self.train_progress_bar.reset(trainer.max_steps)
        self.train_progress_bar.initial = self.train_progress_bar.n = trainer.global_step

    def on_train_batch_end(self, trainer: Trainer, *_: object, **__: object) -> None:
        self.train_progress_bar.set_postfix(trainer.progress_bar_metrics, refresh=False)
        self.train_progress_bar.update()


def _save_design(task: Task, learner: PilotLearner, steps: int) -> None:
    with torch.no_grad():
        first, later = learner.pattern()
    metadata = {
        "command": command_line(task.settings),
        "steps_done": steps,
        "channel": task.setup.description,
        "beams": len(learner.pattern.mixing),
        "versions": versions(),
    }
    design = Design(later, first if task.nested else None, metadata)
    design.save(task.settings.out / "design.npz")


def command_line(settings: TrainSettings) -> str:
    """The command that makes the same design."""
    words = ["python", "train/pilots.py"]
    for field in dataclasses.fields(settings):
        value = getattr(settings, field.name)
        if value != field.default and field.name not in ("out", "resume", "quick"):
            values = plain(value if isinstance(value, tuple) else [value])
            words += [f"--{field.name.replace('_', '-')}", *map(str, values)]
    return shlex.join(words)
