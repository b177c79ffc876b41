"""The eigenvectors on which a codec is trained: from a data set's folder, or drawn into memory."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Protocol

import torch
from torch import Tensor

from torchcsi.channels.array import AntennaArray, as_array
from torchcsi.datasets.dataset import CsiDataset
from torchcsi.datasets.folder import read_header
from torchcsi.datasets.options import SPLITS
from torchcsi.datasets.splits import TRAIN, Splits

_SAMPLES_PER_UE = 10**6  # of stored rays, so that training does not meet a sample twice


class _Reader(Protocol):
    def __call__(self, split: int, numbers: Tensor) -> Tensor: ...


@dataclass(frozen=True, kw_only=True)
class CodecData:
    """Three splits of samples.

    Attributes:
        notes: how a file was read.
        sizes: the samples of each split.
        read: takes a split and the numbers [B] of samples, and gives their eigenvectors
            [B, T slots, V layers, S subbands, M ports].
    """

    description: str
    notes: tuple[str, ...] = ()
    array: AntennaArray
    subbands: int
    sizes: tuple[int, ...]
    read: _Reader

    @classmethod
    def drawn(cls, splits: Splits) -> "CodecData":
        whole_split = cache(splits.eigenvectors)
        return cls(
            description=splits.scenario.name,
            notes=splits.scenario.notes,
            array=splits.scenario.array,
            subbands=splits.subbands,
            sizes=splits.sizes,
            read=lambda split, numbers: whole_split(split)[numbers],
        )

    @classmethod
    def stored(cls, folder: Path) -> "CodecData":
        header = read_header(folder)
        repeats = _SAMPLES_PER_UE if header["store"] == "rays" else 1
        sets = [
            CsiDataset(folder, name, repeats if split == TRAIN else 1)
            for split, name in enumerate(SPLITS)
        ]

        def read(split: int, numbers: Tensor) -> Tensor:
            samples = sets[split].__getitems__(numbers.tolist())
            return torch.stack([sample["eigenvectors"] for sample in samples])

        return cls(
            description=header.get("description", str(folder)),
            array=as_array(sets[TRAIN].array),
            subbands=sets[TRAIN].subbands,
            sizes=tuple(map(len, sets)),
            read=read,
        )

    def in_batches(self, split: int, most: int, batch_size: int) -> tuple[Tensor, ...]:
        """The numbers of up to `most` samples of a split, cut into batches."""
        return torch.arange(min(most, self.sizes[split])).split(batch_size)
