"""The rows of the network's table: each codec at each budget and report period."""

import math
from dataclasses import dataclass

from torchcsi.channels.antennas import Antennas
from torchcsi.checks import require
from torchcsi.comparisons.feedback.contender import Contender
from torchcsi.comparisons.network.options import NetworkOptions
from torchcsi.feedback.building import allowed_ranks
from torchcsi.feedback.registry import CODECS
from torchcsi.feedback.streams import Encoder
from torchcsi.io.formats.records import Record
from torchcsi.link.registry import UNQUANTISED
from torchcsi.link.scheme import Scheme, SchemeSetup
from torchcsi.network.carrier import CSI_RS_PERIOD, NUM_PRBS
from torchcsi.network.sampling import SUBBANDS
from torchcsi.options import Usual


@dataclass(frozen=True)
class NetworkMethod:
    """One codec with its settings.

    Attributes:
        budget: the most bits of a report's PMI; zero for the unquantised bound.
        period: CSI-RS occasions from one report to the next.
        predicts: whether the UE reports on the time of use, not on that of the CSI-RS.
    """

    contender: Contender
    budget: int
    period: int
    predicts: bool

    @property
    def name(self) -> str:
        return f"{self.contender.name}/{self.budget}/{self.period_ms}ms"

    @property
    def period_ms(self) -> int:
        return self.period * CSI_RS_PERIOD

    @property
    def aheads(self) -> tuple[int, ...]:
        """The occasions after its own that a report describes.

        A report is in use from 1 ms before the next occasion, for `period` occasions. The Doppler
        codebook describes each of them, and any other codec the middle one.
        """
        if self.contender.has_intervals:
            return tuple(range(1, 1 + self.period))
        return (1 + (self.period - 1) // 2,) if self.predicts else (0,)

    @property
    def is_etype2(self) -> bool:
        kind = self.contender.kind
        return kind in CODECS and CODECS[kind].codebook == "etype2"

    def scheme(self, antennas: Antennas, num_ues: int, rank: str) -> Scheme:
        """A new end of the link, for the UEs or for the gNBs."""
        setup = SchemeSetup(
            array=antennas.array,
            num_subcarriers=NUM_PRBS,
            subbands=SUBBANDS,
            num_ues=num_ues,
            ue_antennas=antennas.ue_antennas,
            bits=self.budget,
            codec=self.contender.code,
            weights=self.contender.weights_to_load,
            rank=rank,
            intervals=len(self.aheads),
        )
        return self.contender.scheme(setup)

    def describe(self, rival: "NetworkMethod | None") -> Record:
        """Its entry in the results."""
        columns = {
            "codec": self.contender.name,
            "budget": self.budget,
            "period_ms": self.period_ms,
            "predicts": self.predicts,
        }
        return {
            "label": self.contender.label,
            "kind": self.contender.kind,
            "reference": None if rival is None else rival.name,
            "columns": columns,
        }


def line_up(
    contenders: list[Contender], options: NetworkOptions, antennas: Antennas
) -> list[NetworkMethod]:
    """Each contender at each period and at each of its budgets."""
    methods = []
    for contender in contenders:
        scheme = contender.scheme
        uses_csi_rs = scheme.pilots is Scheme.pilots and not scheme.needs_soundings
        require(
            uses_csi_rs and scheme.reports_cqi and not contender.is_function,
            f"the network needs reports on CSI-RS with an RI and a CQI, and {contender.name} has "
            "none; pass a Codec, or compare this one with `torchcsi feedback`",
        )
        predicts = options.predict or contender.has_intervals
        for period in _periods(options):
            for budget in _budgets(contender, options, antennas, period):
                methods.append(NetworkMethod(contender, budget, period, predicts))
    return methods


def rival_of(method: NetworkMethod, methods: list[NetworkMethod]) -> NetworkMethod | None:
    """The eType II over which a method's gains are taken: the one whose budget is nearest."""
    rivals = [other for other in methods if other.is_etype2 and other.period == method.period]
    if method.is_etype2 or not rivals:
        return None
    if method.contender.kind == UNQUANTISED:
        return max(rivals, key=lambda rival: rival.budget)
    return min(rivals, key=lambda rival: abs(math.log(rival.budget / method.budget)))


def _periods(options: NetworkOptions) -> list[int]:
    """In CSI-RS occasions."""
    longest = options.fading_slots // 2
    for period in options.periods:
        require(
            0 < period <= longest and period % CSI_RS_PERIOD == 0,
            f"--periods are multiples of {CSI_RS_PERIOD} ms, and at most half of --fading-slots, "
            f"which is {longest}; not {period:g}",
        )
    return sorted({round(period / CSI_RS_PERIOD) for period in options.periods})


def _budgets(
    contender: Contender, options: NetworkOptions, antennas: Antennas, period: int
) -> list[int]:
    """Those of --bits, unless the codec has a size of its own."""
    if contender.kind == UNQUANTISED:
        return [0]
    spec = CODECS.get(contender.kind)
    is_sized = spec is not None and (spec.fixed_size or spec.combination is not None)
    if is_sized or contender.own_size is not None:
        intervals = period if contender.has_intervals else 1
        encoder = Encoder(
            contender.code, antennas.array, SUBBANDS, rank=options.rank, intervals=intervals
        )
        return [encoder.bits - encoder.part1_bits]
    max_rank = max(allowed_ranks(options.rank, antennas.array.num_ports))
    layers = max_rank if isinstance(options.bits, Usual) else 1
    return [layers * bits for bits in dict.fromkeys(options.bits)]
