"""Refuses a flag that would have no effect, and names the one that would."""

import dataclasses
from collections.abc import Iterable
from typing import Any

from torchcsi.checks import InputError, warn
from torchcsi.io.user_files.options import FileOptions
from torchcsi.options import field_names

_CELLS = ("uma", "umi", "cdl", "tdl")

# A flag, the kinds of channel that it bears on, and what to say of the others.
_CHANNEL_FLAGS = (
    (("activity", "death_probability"), ("paper",), "it is for --channel paper"),
    (("doppler_hz", "rho"), ("paper",), "it is for --channel paper; 3GPP models take {speed}"),
    (("speed",), _CELLS, "it is for 3GPP models; the paper's channel takes --doppler-hz"),
    (("carrier_hz",), _CELLS, "it is for 3GPP models, such as --channel uma"),
    (("delay_spread",), ("cdl", "tdl"), "it is for CDL and TDL models, such as --channel cdl-c"),
    (
        ("array_spacing", "user_polarisations"),
        ("uma", "umi", "cdl"),
        "it is for --channel uma, umi and cdl-a to cdl-e",
    ),
    (("slot_seconds",), ("paper", *_CELLS, "net"), "it is for models, and for --metrics net_rate"),
    (
        ("subcarrier_spacing",),
        (*_CELLS, "paths", "net"),
        "it is for 3GPP models and files of paths",
    ),
    (("link",), ("paths",), "it is for files of paths, which take no --axes"),
    (
        set(field_names(FileOptions)) - {"link", "port_order", "axes", "variable", "as_stored"},
        ("arrays",),
        "it is for --channels with --axes",
    ),
    (("port_order", "axes", "variable", "as_stored"), ("arrays", "paths"), "it is for --channels"),
)


class Unused:
    """Checks a command's `flags`. One that has its default value counts as not typed.

    While saved work is being resumed, which needs its old flags, a refusal is only a warning.
    """

    def __init__(self, flags: Any, resuming: bool = False) -> None:
        defaults = {field.name: field.default for field in dataclasses.fields(flags)}
        if getattr(flags, "quick", False):
            defaults = {name: flags.QUICK.get(name, value) for name, value in defaults.items()}
        self._typed = {name for name, value in defaults.items() if getattr(flags, name) != value}
        self._flags, self._resuming = flags, resuming

    def unless(self, used: object, names: str | Iterable[str], advice: str) -> None:
        """Refuse any of the flags `names` unless it is `used`."""
        typed = self._typed & set(names.split() if isinstance(names, str) else names)
        if used or not typed:
            return
        name = min(typed)
        prefix = "--no-" if getattr(self._flags, name) is False else "--"
        message = f"{prefix}{name.replace('_', '-')} has no effect here: {advice}"
        if not self._resuming:
            raise InputError(message)
        warn(message)

    def for_channels(self, kinds: set[str], speed_flag: str = "--speed") -> None:
        """`kinds` has the models' families, "arrays" or "paths" for files, and "net" for a rate."""
        for names, suits, advice in _CHANNEL_FLAGS:
            self.unless(kinds & set(suits), names, advice.format(speed=speed_flag))
        overridden = kinds == {"paper"} and getattr(self._flags, "rho", None) is not None
        self.unless(not overridden, "doppler_hz slot_seconds", "--rho sets the correlation")


def file_kind(flags: Any) -> str:
    """What `for_channels` calls the file that these flags describe."""
    if flags.axes is None:
        return "paths" if flags.variable is None else "arrays"
    return "paths" if "path" in flags.axes.lower() else "arrays"
