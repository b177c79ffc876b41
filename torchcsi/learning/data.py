"""Batches that are addressed by number, so that a resumed run has no loader state to restore."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from lightning.pytorch import LightningDataModule, Trainer
from lightning_utilities import apply_to_collection
from torch import Tensor
from torch.utils.data import DataLoader


class _TrainingBatches:
    def __init__(self, batch: Callable[[int], Any], trainer: Trainer) -> None:
        self.batch, self.trainer = batch, trainer

    def __iter__(self) -> Iterator[Any]:
        trainer = self.trainer
        for step in itertools.count(trainer.global_step):
            yield self.batch(step * trainer.world_size + trainer.global_rank)


class NumberedBatches(LightningDataModule):
    """Each rank trains on its own batches; all validate on the same `num_validation`."""

    def __init__(
        self, training: Callable[[int], Any], validation: Callable[[int], Any], num_validation: int
    ) -> None:
        super().__init__()
        self._training, self._validation, self._count = training, validation, num_validation

    def on_after_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        """Lightning's precision setting leaves complex tensors alone."""
        if self.trainer is None or self.trainer.precision != "64-true":
            return batch
        return apply_to_collection(
            batch, Tensor, lambda x: x.to(torch.complex128) if x.is_complex() else x
        )

    def train_dataloader(self) -> _TrainingBatches:
        assert self.trainer is not None
        return _TrainingBatches(self._training, self.trainer)

    def val_dataloader(self) -> DataLoader[Any]:
        numbers: Any = range(self._count)
        batch_of: Any = self._validation
        return DataLoader(numbers, batch_size=None, collate_fn=batch_of)
