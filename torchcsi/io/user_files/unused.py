"""Which options bear on which kind of channel file. Imports no torch."""

from pathlib import Path
from typing import Any

from torchcsi.channels.unused import check_model_options, model_kind
from torchcsi.io.user_files.options import FileOptions
from torchcsi.options import field_names
from torchcsi.unused import UnusedOptions

_FOR_ANY_FILE = {"port_order", "port_delays", "axes", "variable", "as_stored"}


def file_kind(layout: Any) -> str:
    """Whether the `FileOptions` in `layout` describe a file of "paths" or of "arrays"."""
    # Arrays cannot be read without their axes.
    return "paths" if layout.axes is None or "path" in layout.axes.lower() else "arrays"


def channel_kind(channel: object, layout: Any) -> str:
    """The kind of a model's name, a file's name or an object, as `check_model_options` has it."""
    if isinstance(channel, Path):
        return file_kind(layout)
    if not isinstance(channel, str):
        return "object"
    if Path(channel).suffix or "/" in channel:
        return file_kind(layout)
    return model_kind(channel)


def check_channel_options(
    unused: UnusedOptions, kinds: set[str], speed_flag: str = "--speed"
) -> None:
    """Report the options of models and of files that bear on none of the `kinds` in use."""
    check_model_options(unused, kinds, speed_flag)
    for_arrays = set(field_names(FileOptions)) - _FOR_ANY_FILE - {"link"}
    unused.unless("paths" in kinds, "link", "it is for files of paths")
    unused.unless("arrays" in kinds, for_arrays, "it is for --channels with --axes")
    unused.unless(kinds & {"arrays", "paths"}, _FOR_ANY_FILE, "it is for files, as in --channels")
