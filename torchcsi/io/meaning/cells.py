"""From what a user names as their channels to a cell."""

from pathlib import Path

from torch import Tensor

from torchcsi.channels.array import fitting_array
from torchcsi.channels.cell import Cell, choose_taps, model_cell
from torchcsi.channels.markov import MarkovChannel
from torchcsi.channels.options import BandOptions, ModelOptions
from torchcsi.channels.source import TensorSource
from torchcsi.checks import require
from torchcsi.io.meaning.channel_file import ChannelFile
from torchcsi.io.meaning.options import FileOptions

Channel = str | Path | MarkovChannel | ChannelFile | Tensor
"""A model's name or a file's, the paper's model, an open file, or responses [B, T, M, N]."""


def open_channels(path: Path, layout: FileOptions, band: BandOptions) -> ChannelFile:
    """The channel file at `path`."""
    return ChannelFile(
        path,
        **vars(layout),
        num_subcarriers=band.num_subcarriers,
        subcarrier_spacing=band.subcarrier_spacing,
    )


def cell_of(channel: Channel, band: BandOptions, model: ModelOptions, layout: FileOptions) -> Cell:
    """The cell of a model, a file or a tensor."""
    if isinstance(channel, Path) or (
        isinstance(channel, str) and (Path(channel).suffix or "/" in channel)
    ):
        channel = open_channels(Path(channel), layout, band)
    if isinstance(channel, str | MarkovChannel):
        return model_cell(channel, band, model)
    source: ChannelFile | TensorSource
    if isinstance(channel, ChannelFile):
        source, name, named, taps = channel, channel.path.name, channel.array, channel.stored_taps
    else:
        source, name, named, taps = TensorSource(channel), "tensor", None, None
    count, _, antennas, size = source.shape
    wanted = model.num_antennas
    require(wanted in (None, antennas), f"{name} has {antennas} antennas, not {wanted}")
    array = fitting_array(band.array or named, antennas)
    require(named is None or str(named) == str(array), f"{name} holds a {named} array, not {array}")
    taps, nulls = choose_taps(band.num_taps, size, taps), getattr(source, "nulls", None)
    notes = tuple(getattr(source, "notes", ()))
    cell = Cell(name, source, array, size, taps, model.user_antennas, nulls, notes)
    require(
        count % cell.user_antennas == 0,
        f"the {count} channels of {name} do not divide into users of {cell.user_antennas} antennas",
    )
    return cell
