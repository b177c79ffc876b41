"""From the arguments of `Encoder` and `Decoder` to the codec that both ends run."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchcsi.channels.array import AntennaArray, as_array
from torchcsi.checks import InputError, require, whole_number
from torchcsi.feedback.codebooks.choice import best_config
from torchcsi.feedback.codebooks.codec import Codebook
from torchcsi.feedback.codebooks.config import MOST_SUBBANDS
from torchcsi.feedback.codebooks.rank_one import RankOne
from torchcsi.feedback.codec import Codec
from torchcsi.feedback.layering import Part2Coder
from torchcsi.feedback.registry import CODECS, CodecSpec
from torchcsi.feedback.subbands import BandwidthPart, Subbands, count_subbands

MOST_BITS = 4096
MOST_RANK = 4
# The budget where none is given and the codec does not fix one. It lies in TR 38.843's middle range
# of payloads, 100 to 140 bits.
BITS_PER_LAYER = 111

AnyCodec = str | type[Codec] | Codec
"""A registered name, a class to build, or an object to copy."""

Rank = int | str | Sequence[int] | None
"""One rank, those allowed as a list or as "1,2", "auto" for all, or None for no RI and CQI."""


@dataclass(frozen=True, kw_only=True)
class CodecRequest:
    """The arguments of `Encoder` that decide which codec is built. `Encoder` describes them."""

    codec: AnyCodec
    array: AntennaArray
    subbands: Subbands
    bits: int | None
    rank: Rank
    intervals: int
    window: int
    wideband_pmi: bool
    weights: str | Path | None

    @property
    def ranks(self) -> tuple[int, ...]:
        return allowed_ranks(self.rank, self.array.num_ports)

    @property
    def num_subbands(self) -> int:
        return whole_number("subbands", count_subbands(self.subbands), 1, MOST_SUBBANDS)


def allowed_ranks(rank: Rank, ports: int) -> tuple[int, ...]:
    """The ranks that a UE may report, in ascending order."""
    if rank is None:
        return (1,)
    if isinstance(rank, str) and rank == "auto":
        return tuple(range(1, min(MOST_RANK, ports) + 1))
    listed = rank if isinstance(rank, list | tuple | range) else str(rank).split(",")
    words = {str(item).strip() for item in listed}
    require(
        words and words <= {"1", "2", "3", "4"},
        f"rank is 1 to 4, several of those such as 1,2, or auto; not {rank!r}",
    )
    ranks = tuple(sorted(int(word) for word in words))
    require(max(ranks) <= ports, f"{ports} ports cannot send at rank {max(ranks)}")
    return ranks


def spec_of(codec: Any) -> CodecSpec | None:
    """The registry's entry for a name, or None for a caller's own codec."""
    if isinstance(codec, Codec) or (isinstance(codec, type) and issubclass(codec, Codec)):
        return None
    if isinstance(codec, str) and codec in CODECS:
        return CODECS[codec]
    names = ", ".join(name for name, spec in CODECS.items() if spec.combination is None)
    raise InputError(
        f"codec must be a Codec or one of {names}, with any combination as in etype2-4; "
        f"not {codec!r}"
    )


def has_two_parts(codec: Any, rank: Rank) -> bool:
    """Whether a report has the standard's part 1, with an RI and a CQI."""
    spec = spec_of(codec)
    always = spec is not None and spec.codebook in ("doppler", "port-selection")
    return always or rank is not None


def build_coder(request: CodecRequest) -> Part2Coder:
    """A new copy of the codec, ready to code part 2 at the allowed ranks."""
    spec = spec_of(request.codec)
    require(
        request.weights is None or (spec is not None and spec.takes_weights),
        "this codec has no trained weights to load, so leave out weights",
    )
    require(
        not request.wideband_pmi or (request.codec == "type1" and request.rank is not None),
        "a wideband PMI, as on PUCCH, needs the codec type1 and a rank, such as 1 or auto",
    )
    budget = _budget(request, spec)
    if spec is not None and spec.codebook is not None:
        return _standard_coder(request, spec, budget)

    codec = _nonstandard_codec(request, spec, budget)
    complaint = "only the Doppler codebook has intervals"
    if codec.num_intervals != 1:
        complaint = f"{type(codec).__name__} needs intervals={codec.num_intervals}"
    require(request.intervals == codec.num_intervals, complaint)
    coder = Part2Coder(codec, request.ranks)
    require(
        coder.most_bits <= budget,
        f"{type(codec).__name__} needs {coder.most_bits} bits, more than {budget}",
    )
    return coder


def _budget(request: CodecRequest, spec: CodecSpec | None) -> int:
    """The most bits of part 2."""
    if request.bits is not None:
        return whole_number("bits", request.bits, 1, MOST_BITS)
    if spec is None:
        has_own_size = isinstance(request.codec, Codec)
    else:
        has_own_size = spec.fixed_size or spec.combination is not None
    return MOST_BITS if has_own_size else BITS_PER_LAYER * max(request.ranks)


def _standard_coder(request: CodecRequest, spec: CodecSpec, budget: int) -> Part2Coder:
    """One of the standard's codebooks, in the best combination that fits the budget."""
    assert spec.codebook is not None
    precoders_per_subband = 1
    if isinstance(request.subbands, BandwidthPart):
        precoders_per_subband = request.subbands.precoders_per_subband
    config = best_config(
        spec.codebook,
        spec.combination,
        budget,
        trim_ranks=str(request.rank) == "auto",
        array=request.array,
        subbands=1 if request.wideband_pmi else request.num_subbands,
        ranks=request.ranks,
        precoders_per_subband=precoders_per_subband,
        intervals=request.intervals,
        window=request.window,
    )
    if has_two_parts(request.codec, request.rank):
        return Part2Coder(Codebook(config, request.num_subbands), config.ranks)
    return Part2Coder(RankOne(request.array, config), request.ranks)


def _nonstandard_codec(request: CodecRequest, spec: CodecSpec | None, budget: int) -> Codec:
    """A codec that is not the standard's: a copy of an object, or one built for the budget."""
    if isinstance(request.codec, Codec):
        array = as_array(request.codec.array)
        require(
            str(array) == str(request.array) and request.codec.subbands == request.num_subbands,
            f"this codec is for {array} and {request.codec.subbands} subbands, "
            f"not {request.array} and {request.num_subbands}",
        )
        codec = copy.deepcopy(request.codec)
        codec.array = array
        return codec

    build: Any = request.codec if spec is None else spec.build
    keywords = {} if request.weights is None else {"weights": request.weights}
    num_subbands = request.num_subbands
    shares = 1 if _has_all_bits(build) else max(request.ranks)
    try:
        codec = build(request.array, num_subbands, budget // shares, **keywords)
    except InputError as error:
        if shares == 1:
            raise
        raise InputError(f"{shares} layers share the {budget} bits; in each, {error}") from error
    if _has_all_bits(codec) and shares > 1:
        # Only the object could tell that it codes its layers together, and so has all the bits.
        codec = build(request.array, num_subbands, budget, **keywords)
    return codec


def _has_all_bits(codec: Any) -> bool:
    """Whether a codec, or its class, is built with the bits of all layers together."""
    return getattr(codec, "joint_layers", False) and not getattr(codec, "bits_are_per_layer", False)
