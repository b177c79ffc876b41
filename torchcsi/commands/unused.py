"""Refuses a flag that would have no effect, by the rules that make a Python call warn."""

from typing import Any

from torchcsi.checks import InputError, warn
from torchcsi.io.user_files.unused import check_channel_options, file_kind
from torchcsi.options import defaults_of
from torchcsi.unused import UnusedOptions

__all__ = ["Unused", "file_kind"]


class Unused(UnusedOptions):
    """A command's `flags`. One that has its default value counts as not typed.

    Saved work can only be resumed with its old flags, so while `resuming` a refusal is a warning.
    """

    def __init__(self, flags: Any, resuming: bool = False) -> None:
        defaults = defaults_of(flags)
        if getattr(flags, "quick", False):
            defaults |= flags.QUICK
        super().__init__(vars(flags), defaults)
        self._resuming = resuming

    def report(self, name: str, advice: str) -> None:
        prefix = "--no-" if self.values[name] is False else "--"
        message = f"{prefix}{name.replace('_', '-')} has no effect here: {advice}"
        if not self._resuming:
            raise InputError(message)
        warn(message)

    def for_channels(self, kinds: set[str], speed_flag: str = "--speed") -> None:
        """Refuse the flags of models and files that bear on none of the `kinds` of channel."""
        check_channel_options(self, kinds, speed_flag)
