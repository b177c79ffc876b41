"""From the arguments of `Encoder` and `Decoder` to the codec that both ends run."""

import copy
from collections.abc import Sequence
from typing import Any

from torchcsi.channels.array import AntennaArray, as_array
from torchcsi.checks import InputError, require, require_range
from torchcsi.feedback.codebooks.choice import best_config
from torchcsi.feedback.codebooks.config import MOST_SUBBANDS
from torchcsi.feedback.codebooks.rank_one import RankOne
from torchcsi.feedback.codec import Codec
from torchcsi.feedback.layered import Codebook, LayerByLayer, LayeredCodec
from torchcsi.feedback.registry import CODECS, CodecSpec

MOST_BITS, MOST_RANK = 4096, 4
BITS_A_LAYER = 111  # where no budget is given and the codec does not fix one

AnyCodec = str | type[Codec] | Codec
"""A registered name, a class to build, or an object to copy."""

Rank = int | str | Sequence[int] | None
"""One rank, those allowed as a list or as "1,2", "auto" for all, or None for no rank and CQI."""


def allowed_ranks(rank: Rank, ports: int) -> tuple[int, ...]:
    """In ascending order."""
    if rank == "auto":
        return tuple(range(1, min(MOST_RANK, ports) + 1))
    listed = rank if isinstance(rank, list | tuple) else str(1 if rank is None else rank).split(",")
    words = {str(x).strip() for x in listed}
    require(
        words and words <= {"1", "2", "3", "4"},
        f"rank is 1 to 4, several of those such as 1,2, or auto; not {rank!r}",
    )
    require(int(max(words)) <= ports, f"{ports} ports cannot send at rank {max(words)}")
    return tuple(sorted(map(int, words)))


def spec_of(codec: Any) -> CodecSpec | None:
    """None for a caller's own codec."""
    if isinstance(codec, Codec) or isinstance(codec, type) and issubclass(codec, Codec):
        return None
    if isinstance(codec, str) and codec in CODECS:
        return CODECS[codec]
    names = ", ".join(name for name, spec in CODECS.items() if spec.combination is None)
    raise InputError(
        f"codec must be a Codec or one of {names}, with any combination as in etype2-4; "
        f"not {codec!r}"
    )


def has_two_parts(codec: Any, rank: Rank) -> bool:
    """Whether a report has the standard's part 1, with a rank and a CQI."""
    spec = spec_of(codec)
    return rank is not None or spec is not None and spec.codebook in ("doppler", "port-selection")


def build_codec(
    codec: AnyCodec, array: AntennaArray, subbands: int, bits: int | None, rank: Rank, **more: Any
) -> LayeredCodec:
    """`bits` is the most for part 2, and `more` is for the standard's `ReportConfig`."""
    spec, ranks = spec_of(codec), allowed_ranks(rank, array.num_ports)
    if bits is None:
        sized = isinstance(codec, Codec) or spec and (spec.combination or spec.fixed_size)
        bits = MOST_BITS if sized else BITS_A_LAYER * max(ranks)
    require_range("subbands", subbands, 1, MOST_SUBBANDS)
    require_range("bits", bits, 1, MOST_BITS)
    if spec is not None and spec.codebook is not None:
        settings = {"array": array, "subbands": subbands, "ranks": ranks, **more}
        config = best_config(spec.codebook, spec.combination, bits, rank == "auto", **settings)
        if has_two_parts(codec, rank):
            return Codebook(config, array.num_ports)
        return LayerByLayer(RankOne(array, config), ranks)
    require(more["intervals"] == 1, "only the Doppler codebook has intervals")
    try:
        built = _one_layer(spec.build if spec else codec, array, subbands, bits // max(ranks))
    except InputError as error:
        if max(ranks) == 1:
            raise
        raise InputError(f"{max(ranks)} layers share the {bits} bits; in each, {error}") from error
    needed = built.bits * max(ranks)
    require(needed <= bits, f"{type(built).__name__} needs {needed} bits, more than {bits}")
    return LayerByLayer(built, ranks)


def _one_layer(codec: Any, array: AntennaArray, subbands: int, bits: int) -> Codec:
    if not isinstance(codec, Codec):
        return codec(array, subbands, bits)
    sizes = (str(as_array(codec.array)), codec.subbands)
    require(
        sizes == (str(array), subbands),
        f"this codec is for {sizes[0]} and {sizes[1]} subbands, not {array} and {subbands}",
    )
    return copy.deepcopy(codec)
