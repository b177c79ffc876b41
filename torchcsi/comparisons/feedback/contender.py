"""An entry of `--codecs`: a codec or a scheme, by name or the user's own."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from torchcsi.checks import InputError
from torchcsi.feedback.codec import Codec
from torchcsi.feedback.registry import CODECS
from torchcsi.link.registry import SCHEMES, UNQUANTISED, scheme_class
from torchcsi.link.scheme import Scheme
from torchcsi.plugins import imported


@dataclass(frozen=True)
class Contender:
    """One codec or scheme, before it is given a budget.

    Attributes:
        name: in the results; the user's label, if there is one.
        given: a registered name, "file.py:Class", a class, a `Codec` object or a function.
    """

    name: str
    given: Any

    def __post_init__(self) -> None:
        if isinstance(self.given, Scheme):
            raise InputError(
                f"pass the class {type(self.given).__name__}, not an object: the gNB and the UEs "
                "each need their own"
            )
        if isinstance(self.given, str) and ":" not in self.given and not self.kind:
            plain = [name for name, spec in CODECS.items() if spec.combination is None]
            raise InputError(
                f"unknown codec {self.given!r}; use one of {', '.join([*plain, *SCHEMES])}, with "
                "any combination as in etype2-4, or your own as file.py:Class"
            )

    def __getstate__(self) -> dict[str, Any]:
        # Code that was imported from a file does not pickle, so each worker imports it again.
        return {"name": self.name, "given": self.given}

    @property
    def kind(self) -> str:
        """The registered name behind any label; empty for the user's own code."""
        registered = isinstance(self.given, str) and (self.given in CODECS or self.given in SCHEMES)
        return self.given if registered else ""

    @cached_property
    def code(self) -> Any:
        """What was given, with "file.py:Class" imported."""
        if isinstance(self.given, str) and not self.kind:
            return imported(self.given)
        return self.given

    @property
    def is_function(self) -> bool:
        """Whether it is a plain function from directions to directions, which has no bits."""
        return not isinstance(self.code, str | type | Codec)

    @property
    def scheme(self) -> type[Scheme]:
        """The scheme that runs it. What a function returns reaches the gNB unquantised."""
        return scheme_class(UNQUANTISED if self.is_function else self.code)

    @property
    def label(self) -> str:
        """For tables and plots."""
        if self.name == self.kind:
            return SCHEMES[self.kind].label if self.kind in SCHEMES else CODECS[self.kind].label
        label = self.name.rsplit(":", 1)[-1] if self.name == self.given else self.name
        counted = self.kind or self.scheme.sends_bits
        return label if counted else f"{label} (bits not counted)"

    @property
    def has_intervals(self) -> bool:
        """Whether one report describes every slot in which it is used, as Doppler's does."""
        return self.kind in CODECS and CODECS[self.kind].codebook == "doppler"
