"""From what a user names as their channels to a scenario."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcsi.channels.array import fitting_array
from torchcsi.channels.markov import MarkovChannel
from torchcsi.channels.options import BandOptions, ModelOptions
from torchcsi.channels.scenario import Scenario, choose_taps, model_scenario, symbols_a_slot
from torchcsi.channels.source import Channels, StoredSource, TensorStore
from torchcsi.checks import require, require_range
from torchcsi.io.containers.arrays import ArrayFile
from torchcsi.io.user_files.channel_file import ChannelFile
from torchcsi.io.user_files.options import FileOptions

Channel = str | Path | MarkovChannel | ChannelFile | Tensor | np.ndarray
"""A model's name or a file's, the paper's model, an open file, or responses."""


def file_arguments(layout: FileOptions, band: BandOptions) -> dict[str, Any]:
    """The keyword arguments of `ChannelFile` that these options give."""
    return {
        **vars(layout),
        "array": band.array,
        "num_subcarriers": band.num_subcarriers,
        "subcarrier_spacing": band.subcarrier_spacing,
    }


def open_channels(path: Path, layout: FileOptions, band: BandOptions) -> ChannelFile:
    """The channel file at `path`."""
    return ChannelFile(path, **file_arguments(layout, band))


def open_other_channels(path: Path, layout: FileOptions, band: BandOptions) -> ChannelFile:
    """A second file in the same layout. If it holds only one array, that may have any name."""
    if layout.variable is not None and len(ArrayFile(path).main_candidates) == 1:
        layout = replace(layout, variable=None)
    return open_channels(path, layout, band)


def names_a_file(channel: object) -> bool:
    """Whether `channel` is a path, which a model's name is not."""
    if isinstance(channel, str):
        return bool(Path(channel).suffix) or "/" in channel
    return isinstance(channel, Path)


def count_user_antennas(channels: int, on_axis: int, given: int) -> int:
    """R, from the length of an axis "receive" and from `--user-antennas`; one means not said."""
    require_range("user_antennas", given, 1, 16)
    require(
        1 in (on_axis, given) or on_axis == given,
        f"the axis receive has {on_axis} antennas, but --user-antennas is {given}",
    )
    antennas = max(on_axis, given)
    require(
        channels % antennas == 0,
        f"the {channels} channels do not divide into users of {antennas} antennas",
    )
    return antennas


def scenario_of(
    channel: Channel, band: BandOptions, model: ModelOptions, layout: FileOptions
) -> Scenario:
    """The scenario of a model, a file or an array."""
    if names_a_file(channel):
        channel = open_channels(Path(str(channel)), layout, band)
    if isinstance(channel, str | MarkovChannel):
        return model_scenario(channel, band, model)
    if isinstance(channel, ChannelFile):
        antennas = count_user_antennas(channel.size, channel.user_antennas, model.user_antennas)
        return _stored_scenario(channel.source(antennas), channel, band, model)
    return _stored_scenario(tensor_source(channel, model.user_antennas), None, band, model)


def _stored_scenario(
    source: StoredSource, file: ChannelFile | None, band: BandOptions, model: ModelOptions
) -> Scenario:
    name = "tensor" if file is None else file.path.name
    _, _, num_ports, size = source.store.shape
    require(
        model.num_antennas in (None, num_ports),
        f"{name} has {num_ports} antennas, not {model.num_antennas}",
    )
    named = None if file is None else file.array
    array = fitting_array(band.array or named, num_ports)
    require(named is None or str(named) == str(array), f"{name} holds a {named} array, not {array}")
    return Scenario(
        name,
        source,
        array,
        size,
        choose_taps(band.num_taps, size, None if file is None else file.stored_taps),
        symbols_a_slot(band, model),
        nulls=None if file is None else file.nulls,
        notes=() if file is None else tuple(file.notes),
    )


def tensor_source(response: object, user_antennas: int) -> StoredSource:
    """Responses [B, M, N], [B, T, M, N] or [B, T, R, M, N] in memory, as a supply of users."""
    if isinstance(response, np.ndarray) and response.dtype.kind == "c":
        dtype = np.complex64 if response.itemsize == 8 else np.complex128
        response = torch.from_numpy(np.array(response, dtype, order="C"))
    require(
        isinstance(response, Tensor) and response.ndim in (3, 4, 5) and response.is_complex(),
        "channels must be a model's name, a file, or complex responses [B, M, N], [B, T, M, N] "
        "or [B, T, R, M, N]",
    )
    assert isinstance(response, Tensor)
    require(response.numel() and response.isfinite().all(), "the channels are empty or hold NaN")
    values = response.detach().cpu()
    while values.ndim < 5:
        values = values.unsqueeze(-3)
    store = TensorStore(Channels(values).by_antenna().values)
    antennas = count_user_antennas(store.shape[0], values.shape[2], user_antennas)
    return StoredSource(store, antennas, 0, store.shape[0] // antennas)
