"""`CsiDataset`: one split of a data set for PyTorch's `DataLoader`."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from torchcsi.arguments import checks_arguments
from torchcsi.channels.options import BandOptions, ModelOptions
from torchcsi.channels.rays import Rays
from torchcsi.channels.scenario import model_scenario
from torchcsi.checks import require, whole_number
from torchcsi.datasets.folder import map_split, read_header, write_dataset
from torchcsi.datasets.options import SPLITS, DatasetOptions
from torchcsi.datasets.splits import Splits
from torchcsi.feedback.directions import user_layers
from torchcsi.io.user_files.options import FileOptions
from torchcsi.io.user_files.scenarios import Channel
from torchcsi.io.user_files.unused import channel_kind, check_channel_options
from torchcsi.options import records_of
from torchcsi.tensors import seeded
from torchcsi.unused import UnusedOptions

_RAYS = "rays."  # starts the name of each array of the rays


@checks_arguments
class CsiDataset(Dataset[dict[str, Tensor]]):
    """The UEs of one split of a data set. It reads only those that are asked for.

    A sample is a dict of tensors:

        eigenvectors    [T slots, V layers, S subbands, M ports], at unit norm
        channels        [T, R receive antennas, M, N subcarriers] at unit mean power, if the set
                        stores channels or rays
        ue              the UE's number, which no other split has

    3GPP's cells and networks add `speed` in m/s, `indoor`, `line_of_sight` and `path_gain_db`, and
    a network adds the wideband `sinr_db`.

    Args:
        folder: one that `torchcsi dataset` or `CsiDataset.write` made.
        split: "train", "validation" or "test".
        samples_per_ue: for a set of rays. A UE's first sample has the stored phases, and each
            further one has new phases on the same rays. A sample is the same whenever it is read.

    Attributes:
        array: the panel, as text such as "2x8x2".
        subbands: S.
        layers: V.
        slots: T.
    """

    def __init__(self, folder: str | Path, split: str = "train", samples_per_ue: int = 1) -> None:
        require(split in SPLITS, f"split must be one of {', '.join(SPLITS)}, not {split!r}")
        self._folder = Path(folder)
        self._split = split
        self._header = read_header(self._folder)
        self._samples_per_ue = whole_number("samples_per_ue", samples_per_ue, 1)
        require(
            self._samples_per_ue == 1 or self._header["store"] == "rays",
            "new samples of a UE need its rays; write the data set with --store rays",
        )
        self._num_ues = len(self._arrays["ue"])
        self.array: str = self._header["array"]
        self.subbands: int = self._header["subbands"]
        self.layers: int = self._header["layers"]
        self.slots: int = self._header["slots"]

    @classmethod
    def write(
        cls, folder: str | Path, channel: Channel = "dense-urban", **options: Any
    ) -> "CsiDataset":
        """Write the three splits into `folder`, as `torchcsi dataset` does, and return "train".

        Args:
            channel: a 3GPP model, a file, or responses as for `sweep`.
            options: the command's other flags, such as `train=1000` or `store="rays"`.
        """
        records = records_of((BandOptions, ModelOptions, FileOptions, DatasetOptions), options)
        band, model, layout, given = records
        check_channel_options(UnusedOptions.of_records(*records), {channel_kind(channel, layout)})
        splits = Splits.of(channel, band, model, layout, given)
        name = str(channel) if isinstance(channel, str | Path) else splits.scenario.name
        write_dataset(Path(folder), name, splits, given.store)
        return cls(folder)

    def __len__(self) -> int:
        return self._num_ues * self._samples_per_ue

    def __getitem__(self, index: int) -> dict[str, Tensor]:
        return self.__getitems__([index])[0]

    def __getitems__(self, indices: Sequence[int]) -> list[dict[str, Tensor]]:
        """Several samples at once, which is how a `DataLoader` asks for them."""
        every_number = range(len(self))  # takes negative indices, and raises IndexError
        numbers = np.array([every_number[index] for index in indices])
        # All UEs come with their stored phases first (variant 0), and then again with new ones.
        variants, ues = np.divmod(numbers, self._num_ues)
        stored = {name: values[ues] for name, values in self._arrays.items()}
        batch = {
            name: torch.from_numpy(values)
            for name, values in stored.items()
            if not name.startswith(_RAYS)
        }
        if self._header["store"] == "rays":
            batch["channels"] = self._channels_of_rays(stored, variants)
        if "channels" in batch:
            batch["eigenvectors"] = user_layers(batch["channels"], self.subbands, self.layers)
        return [{name: values[row] for name, values in batch.items()} for row in range(len(ues))]

    def __getstate__(self) -> dict[str, Any]:
        # A loader's worker maps the files again, in place of getting a copy of them.
        return {name: value for name, value in vars(self).items() if name != "_arrays"}

    @cached_property
    def _arrays(self) -> dict[str, np.ndarray]:
        return map_split(self._folder, self._header, self._split)

    def _channels_of_rays(self, stored: dict[str, np.ndarray], variants: np.ndarray) -> Tensor:
        rays = Rays.from_arrays({name.removeprefix(_RAYS): x for name, x in stored.items()})
        samples = []
        for row, variant in enumerate(variants.tolist()):
            one = rays[row : row + 1]
            if variant > 0:
                address = (self._header["seed"], int(stored["ue"][row]), variant)
                one = one.with_new_phases(seeded(*address))
            samples.append(one)
        band, model = records_of((BandOptions, ModelOptions), self._header["options"])
        source: Any = model_scenario(self._header["channel"], band, model).source
        return source.responses(Rays.concatenate(samples), self.slots)
