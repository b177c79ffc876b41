"""Which channels train, which validate and which test."""

from torchcsi.channels.source import ChannelSource
from torchcsi.checks import require
from torchcsi.io.meaning.channel_file import ChannelFile, ChannelRange

TRAIN, VALIDATION, TEST = range(3)


def part_of(source: ChannelSource, split: int) -> ChannelSource:
    """A model, or the part of a file for a split: its first 70%, then 15% and 15%."""
    if not isinstance(source, ChannelFile):
        return source
    require(
        source.size >= 3,
        f"{source.path} has {source.size} channels; training, validation and test need one "
        "each. If its slots are independent, name that axis batch",
    )
    held = max(1, round(0.15 * source.size))
    start = (0, source.size - 2 * held, source.size - held)[split]
    return ChannelRange(source, start, source.size - 2 * held if split == TRAIN else held)
