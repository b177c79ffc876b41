"""The training loop that every training command shares: processes, signals and resuming."""

import logging
import signal
import tempfile
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

import tensorboard  # noqa: F401  (Lightning would miss it only once training has started)
import torch
from lightning.pytorch import Callback, LightningDataModule, LightningModule, Trainer
from lightning.pytorch.callbacks import TQDMProgressBar
from lightning.pytorch.callbacks.progress.tqdm_progress import Tqdm
from lightning.pytorch.loggers import TensorBoardLogger

from torchcsi.checks import Terminated, note, require
from torchcsi.comparisons.runner.workers import join_workers
from torchcsi.devices import choose_device
from torchcsi.io import fingerprints
from torchcsi.io.formats.records import Record
from torchcsi.io.identity import differences
from torchcsi.learning.checkpoints import Checkpoints, SafeCheckpointIO, require_resumable
from torchcsi.learning.cluster import Cluster, find_cluster
from torchcsi.learning.options import Schedule
from torchcsi.locks import exclusive_use

# Lightning's warnings that do not apply here, mostly because a batch depends only on its step.
_IGNORED_WARNINGS = (
    ".*(does not have many workers|checkpoint that ended before|LeafSpec|sync_dist=True)"
)


@dataclass(frozen=True)
class Run:
    """Where a run computes and writes, and what it records of itself.

    Attributes:
        resume: a checkpoint to go on from; if None, the one in `folder`, if there is one.
        identity: what a checkpoint must agree with to be resumed.
        command: the command line that repeats the run.
        defaults: the settings' default values, which stand in for those that a checkpoint lacks.
    """

    folder: Path
    device: str
    resume: Path | None
    identity: Record
    command: str
    defaults: Record = field(default_factory=dict)


def fit(
    make: Callable[[], tuple[LightningModule, LightningDataModule]],
    save: Callable[[LightningModule, int], None],
    schedule: Schedule,
    run: Run,
) -> LightningModule | None:
    """Start or resume training, and then call `save` with the module and the number of steps done.

    Returns the finished module on rank 0, and None on the others. After Ctrl-C or SIGTERM it
    saves and raises.
    """
    cluster = find_cluster(schedule.devices, schedule.num_nodes)
    choose_device(run.device, local_size=cluster.local_size)  # refuses too few GPUs
    device = choose_device(run.device)
    checkpoints = Checkpoints(run.folder, run.identity)
    logging.getLogger("lightning.pytorch.utilities.rank_zero").setLevel(logging.WARNING)

    with ExitStack() as held:
        # Under Slurm, Lightning resumes from any hpc_ckpt file in its root, so it gets a new one.
        root = Path(held.enter_context(tempfile.TemporaryDirectory()))
        resume = _starting_point(run, cluster, checkpoints.path, root, held)
        # Data loaders and new layers draw from the global generator, which is the caller's.
        held.enter_context(torch.random.fork_rng(devices=[]))
        held.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", _IGNORED_WARNINGS)

        callbacks = [checkpoints, _SameStart(resume), _StepBar()]
        trainer = _trainer(schedule, run, cluster, device, callbacks, root)
        learner, data = make()
        with checkpoints.catching_signals():
            trainer.fit(learner, data, ckpt_path=resume, weights_only=True)
        if trainer.is_global_zero:
            save(learner, trainer.global_step)

    stopped_early = trainer.is_global_zero and trainer.global_step < schedule.steps
    if stopped_early:
        print(f"Stopped at step {trainer.global_step}; the same command goes on from there")
    if stopped_early or checkpoints.signal is not None:
        raise KeyboardInterrupt if checkpoints.signal == signal.SIGINT else Terminated
    return learner.to(device) if trainer.is_global_zero else None


def _starting_point(
    run: Run, cluster: Cluster, latest: Path, scratch: Path, held: ExitStack
) -> Path | None:
    """The checkpoint to go on from, if there is one.

    Rank 0 also locks the run's folder, until `held` closes. Under a launcher it sends its
    checkpoint to all processes, and each keeps a copy in its `scratch` folder.
    """

    def own_checkpoint() -> Path | None:
        if cluster.is_first:
            held.enter_context(exclusive_use(run.folder, "training"))
        path = run.resume or (latest if latest.exists() else None)
        if path is None:
            return None
        if path != latest and latest.exists():  # another run's checkpoint must not be overwritten
            require_resumable(latest, run.identity, run.defaults)
        steps = require_resumable(path, run.identity, run.defaults)
        if cluster.is_first:
            note(f"resuming the run in {path} after step {steps}")
        return path

    if not cluster.is_running:  # Lightning starts the others later, and each reads its own
        return own_checkpoint()

    def contents() -> bytes | None:
        path = own_checkpoint()
        return None if path is None else path.read_bytes()

    # Only rank 0 writes checkpoints, and the other hosts may not see its folder.
    with join_workers("cpu") as workers:
        identities = workers.gather(lambda: run.identity)
        for rank, identity in enumerate(identities):
            changes = "; ".join(differences(identities[0], identity, {}))
            advice = "Give every process the same flags and the same files"
            require(not changes, f"process {rank} differs from process 0: {changes}. {advice}")
        sent = workers.from_first(contents)
    if sent is None:
        return None
    copy = scratch / "resumed.ckpt"
    copy.write_bytes(sent)
    return copy


class _SameStart(Callback):
    """Refuses processes that start from different checkpoints. They would wait for ever."""

    def __init__(self, checkpoint: Path | None) -> None:
        self._digest = "" if checkpoint is None else fingerprints.of_path(checkpoint)

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        agrees = trainer.strategy.broadcast(self._digest) == self._digest
        require(
            trainer.strategy.reduce_boolean_decision(agrees, all=True),
            "the hosts do not see the same checkpoint; copy the first host's last.ckpt into --out "
            "on the others, or start the job with torchrun or srun, which need no copy",
        )


def _trainer(
    schedule: Schedule,
    run: Run,
    cluster: Cluster,
    device: torch.device,
    callbacks: list[Callback],
    root: Path,
) -> Trainer:
    names_one_gpu = ":" in run.device and device.type == "cuda"
    return Trainer(
        accelerator=device.type,
        devices=[device.index] if names_one_gpu else cluster.local_size,
        num_nodes=schedule.num_nodes,
        strategy="ddp" if schedule.devices * schedule.num_nodes > 1 else "auto",
        precision=schedule.precision,
        max_steps=schedule.steps,
        max_epochs=-1,  # no limit
        val_check_interval=min(schedule.validate_every, schedule.steps),
        check_val_every_n_epoch=None,
        num_sanity_val_steps=-1,  # a whole validation before the first step
        use_distributed_sampler=False,
        logger=TensorBoardLogger(run.folder, name="", version="", default_hp_metric=False),
        callbacks=callbacks,
        plugins=[SafeCheckpointIO(), cluster.environment],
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
        self.train_progress_bar.initial = trainer.global_step
        self.train_progress_bar.n = trainer.global_step

    def on_train_batch_end(self, trainer: Trainer, *_: object, **__: object) -> None:
        self.train_progress_bar.set_postfix(trainer.progress_bar_metrics, refresh=False)
        self.train_progress_bar.update()
