"""The data module: channels drawn on the fly or read from a file."""

import itertools
from collections.abc import Iterator

import torch
from lightning.pytorch import LightningDataModule, Trainer
from torch.utils.data import DataLoader, Dataset

from torchcsi.learning.task import TRAIN, VALIDATION, Batch, Task


class _TrainingBatches:
    """A batch depends only on the step and the rank, so there is no state to save."""

    def __init__(self, task: Task, trainer: Trainer) -> None:
        self.task, self.trainer = task, trainer

    def __iter__(self) -> Iterator[Batch]:
        trainer, size = self.trainer, self.task.settings.batch_size
        for step in itertools.count(trainer.global_step):
            number = step * trainer.world_size + trainer.global_rank
            yield self.task.draw(TRAIN, number * size, size)


class _ValidationBatches(Dataset[Batch]):
    def __init__(self, task: Task) -> None:
        self.task, self.runs = task, task.runs(task.settings.validation_trials)

    def __len__(self) -> int:
        return len(self.runs)

    def __getitem__(self, index: int) -> Batch:
        return self.task.draw(VALIDATION, *self.runs[index])


class ChannelData(LightningDataModule):
    """Each rank trains on its own channels; all validate on the same ones."""

    def __init__(self, task: Task) -> None:
        super().__init__()
        self.task = task

    def on_after_batch_transfer(self, batch: Batch, dataloader_idx: int) -> Batch:
        """Lightning's precision setting leaves complex tensors alone."""
        double = self.task.settings.precision == "64-true"
        return Batch(*(part.to(torch.complex128) for part in batch)) if double else batch

    def train_dataloader(self) -> _TrainingBatches:
        assert self.trainer is not None
        return _TrainingBatches(self.task, self.trainer)

    def val_dataloader(self) -> DataLoader[Batch]:
        return DataLoader(_ValidationBatches(self.task), batch_size=None)
