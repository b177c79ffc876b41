"""The training loop that pilots and the estimator share: devices, signals and resuming."""

import logging
import os
import signal
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import tensorboard  # noqa: F401  (Lightning would miss it only once training has started)
import torch
from lightning.pytorch import LightningDataModule, LightningModule, Trainer
from lightning.pytorch.callbacks import TQDMProgressBar
from lightning.pytorch.callbacks.progress.tqdm_progress import Tqdm
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)

from torchcsi.checks import Terminated, require
from torchcsi.devices import choose_device
from torchcsi.io.formats.records import Record
from torchcsi.learning.checkpoints import Checkpoints, SafeCheckpointIO, require_resumable
from torchcsi.learning.options import Schedule

# Advice about data loaders that does not apply to batches addressed by step.
_NOISE = ".*(does not have many workers|checkpoint that ended before|LeafSpec|sync_dist=True)"


@dataclass(frozen=True)
class Run:
    """Where a run computes and writes, and what it records of itself.

    Attributes:
        resume: a checkpoint to go on from; if None, the one in `folder`, if there is one.
        identity: what a checkpoint must agree with to be resumed.
        command: the command line that repeats the run.
    """

    folder: Path
    device: str
    resume: Path | None
    identity: Record
    command: str


def fit(
    make: Callable[[], tuple[LightningModule, LightningDataModule]],
    save: Callable[[LightningModule, int], None],
    schedule: Schedule,
    run: Run,
) -> LightningModule | None:
    """Start or resume training, and `save` the module with the steps done.

    Returns the finished module on rank 0, and None on the others. After Ctrl-C or SIGTERM it
    saves and raises.
    """
    device, checkpoints = choose_device(run.device), Checkpoints(run.folder, run.identity)
    resume = run.resume or (checkpoints.path if checkpoints.path.exists() else None)
    if resume is not None:
        require_resumable(run.identity, resume)
    logging.getLogger("lightning.pytorch.utilities.rank_zero").setLevel(logging.WARNING)
    # Under Slurm, Lightning resumes from any hpc_ckpt file in its root, so that is kept empty.
    with tempfile.TemporaryDirectory() as root, warnings.catch_warnings():
        warnings.filterwarnings("ignore", _NOISE)
        trainer = _trainer(schedule, run, device, checkpoints, root)
        learner, data = make()
        with checkpoints.catching_signals():
            trainer.fit(learner, data, ckpt_path=resume, weights_only=True)
    stopped = trainer.global_step < schedule.steps
    if trainer.is_global_zero:
        save(learner, trainer.global_step)
        if stopped:
            print(f"Stopped at step {trainer.global_step}; the same command goes on from there")
    if checkpoints.signal is not None or (stopped and trainer.is_global_zero):
        raise KeyboardInterrupt if checkpoints.signal == signal.SIGINT else Terminated
    return learner.to(device) if trainer.is_global_zero else None


def cluster_environment(devices: int, num_nodes: int) -> ClusterEnvironment:
    """Who starts the processes: torchrun, srun with several tasks, or else Lightning itself."""
    wanted = f"--devices {devices} on {num_nodes} hosts makes {devices * num_nodes} processes"
    if TorchElasticEnvironment.detect():
        started = int(os.environ["WORLD_SIZE"])
        require(started == devices * num_nodes, f"{wanted}, but torchrun started {started}")
        return TorchElasticEnvironment()
    # A batch script sees SLURM_NTASKS too, but only srun's tasks are in a step.
    tasks = int(os.environ.get("SLURM_STEP_NUM_TASKS", 1))
    if tasks > 1:
        require(tasks == devices * num_nodes, f"{wanted}, but srun started {tasks}")
        return SLURMEnvironment(auto_requeue=False)
    require(
        num_nodes == 1 or "MASTER_ADDR" in os.environ,
        "several hosts need srun, torchrun, or MASTER_ADDR and NODE_RANK on each",
    )
    return LightningEnvironment()


def _trainer(
    schedule: Schedule, run: Run, device: torch.device, checkpoints: Checkpoints, root: str
) -> Trainer:
    choose_device(run.device, local_size=schedule.devices)
    named = ":" in run.device and device.type == "cuda"
    return Trainer(
        accelerator=device.type,
        devices=[device.index] if named else schedule.devices,
        num_nodes=schedule.num_nodes,
        strategy="ddp" if schedule.devices * schedule.num_nodes > 1 else "auto",
        precision=schedule.precision,
        max_steps=schedule.steps,
        max_epochs=-1,
        val_check_interval=min(schedule.validate_every, schedule.steps),
        check_val_every_n_epoch=None,
        num_sanity_val_steps=-1,
        use_distributed_sampler=False,
        logger=TensorBoardLogger(run.folder, name="", version="", default_hp_metric=False),
        callbacks=[checkpoints, _StepBar()],
        plugins=[SafeCheckpointIO(), cluster_environment(schedule.devices, schedule.num_nodes)],
        default_root_dir=root,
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
