"""An entry of `--codecs`: a codec or a scheme, by name or the user's own."""

import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from torchcsi.checks import InputError
from torchcsi.feedback.codec import Codec
from torchcsi.feedback.registry import CODECS
from torchcsi.feedback.trained import BASELINES, load_codec
from torchcsi.link.registry import SCHEMES, UNQUANTISED, scheme_class
from torchcsi.link.scheme import Scheme
from torchcsi.plugins import imported


@dataclass(frozen=True)
class Contender:
    """One codec or scheme, before it is given a budget.

    Attributes:
        name: in the results; the user's label, if there is one.
        given: a registered name, "file.py:Class", a class, a `Codec` object or a function. Text
            may end in "@weights.npz", for a codec that `torchcsi codec` trained.
    """

    name: str
    given: Any

    def __post_init__(self) -> None:
        if isinstance(self.given, Scheme):
            raise InputError(
                f"pass the class {type(self.given).__name__}, not an object: the gNB and the UEs "
                "each need their own"
            )
        if isinstance(self.given, str) and ":" not in self._text and not self.kind:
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
        return self._text if self._text in CODECS or self._text in SCHEMES else ""

    @property
    def weights(self) -> Path | None:
        """The file after an "@"."""
        if not isinstance(self.given, str) or not re.search(r"@.+\.npz$", self.given):
            return None
        return Path(self.given.split("@", 1)[1])

    @property
    def inputs(self) -> Any:
        """The user's own code and weights, so that a resumed run notices when they have changed."""
        if self.weights is not None:
            return [self._text, str(self.weights)]
        return None if self.kind else self.given

    @cached_property
    def code(self) -> Any:
        """What was given, with "file.py:Class" imported and weights of one payload loaded."""
        if not isinstance(self.given, str):
            return self.given
        if self.weights is not None and (self.kind in BASELINES or not self.kind):
            return load_codec(self.weights, self._text)
        return self.kind or imported(self._text)

    @property
    def own_size(self) -> int | None:
        """The bits per layer of a codec that is built already, and so runs at no other budget."""
        is_built = isinstance(self.given, Codec) or self.weights is not None
        return self.code.bits if is_built and isinstance(self.code, Codec) else None

    @property
    def weights_to_load(self) -> Path | None:
        """Those that `Encoder` still has to be given."""
        return self.weights if isinstance(self.code, str) else None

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
        label = self.name
        if self.name == self.given:
            label = self._text.rsplit(":", 1)[-1]
            label += "" if self.weights is None else f" ({self.weights})"
        counted = self.kind or self.scheme.sends_bits
        return label if counted else f"{label} (bits not counted)"

    @property
    def has_intervals(self) -> bool:
        """Whether one report describes every slot in which it is used, as Doppler's does."""
        return self.kind in CODECS and CODECS[self.kind].codebook == "doppler"

    @property
    def _text(self) -> str:
        """What was given as text, without any weights; empty for an object."""
        if not isinstance(self.given, str):
            return ""
        return self.given if self.weights is None else self.given.split("@", 1)[0]
