"""`torchcsi decode`."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar, Literal

from tyro.conf import Positional

from torchcsi.checks import require, whole_number
from torchcsi.commands.unused import Unused
from torchcsi.feedback.options import UciOptions
from torchcsi.options import field_names

if TYPE_CHECKING:
    from torchcsi.feedback.codebooks.config import ReportConfig
    from torchcsi.jobs.coding.logs import Log

_NEEDS = "a report from another stack needs"


@dataclass(frozen=True, kw_only=True)
class DecodeFlags(UciOptions):
    """Turn CSI reports back into precoders, those of torchcsi encode or of any 5G stack."""

    EVERYDAY: ClassVar[tuple[str, ...]] = (
        "input",
        "out",
        "part1",
        "part2",
        "payload",
        "notation",
        "codec",
        "array",
        "subbands",
        "rank",
    )
    EXAMPLES: ClassVar[tuple[str, ...]] = (
        "reports.npz --out w.npz",
        "--part1 01001 --part2 010111 --codec type1 --array 1x4x2 --subbands 1 --rank 1,2",
        "--payload d780 --notation hex --array 1x2x2 --rank 1,2,3,4",
    )

    input: Positional[Path | None] = None
    """The output of torchcsi encode, a text file with a report per line, or a file with the arrays
    part1 and part2, or payload."""
    out: Path | None = None
    """An .npz file; its precoder is [UE, slot, subband, port, layer]."""
    part1: str | None = None
    """In place of a file: part 1 of one report on PUSCH."""
    part2: str = ""
    """That report's part 2. It may be padded with zeros, and may lack its group 2."""
    payload: str | None = None
    """In place of a file: one wideband Type I report on PUCCH, which has only one part."""
    notation: Literal["bits", "hex", "number"] = "bits"
    """How reports are written: zeros and ones, bytes in hexadecimal, or a modem's number, whose
    least significant bit is sent first."""
    codec: str | None = None
    """For reports from another stack: type1, or etype2, doppler or port-selection with its
    parameter combination, as in etype2-4."""
    array: str | None = None
    """For reports from another stack: the panel, such as 2x8x2."""
    subbands: int | None = None
    """For reports from another stack: N3, the number of precoders; 1 is a wideband PMI."""
    prbs: int | None = None
    """With --subband-size: the PRBs of the bandwidth part."""
    intervals: int = 1
    """N4 of the Doppler codebook."""
    device: str = "cpu"
    """Where a codec written in PyTorch runs: cpu, cuda, cuda:N or auto."""

    def run(self) -> None:
        from torchcsi.devices import choose_device
        from torchcsi.io.containers.arrays import ArrayFile
        from torchcsi.jobs.coding import logs
        from torchcsi.jobs.coding.decoding import decode_file
        from torchcsi.jobs.coding.output import require_output

        sources = [x for x in (self.input, self.part1, self.payload) if x is not None]
        require(len(sources) == 1, "pass one of a file, --part1 and --part2, or --payload")
        unused = Unused(self)
        unused.unless(self.part1 is not None, "part2", "it goes with --part1")
        if self.out is not None:
            require_output(self.out, self.input)
        if self.input is None:
            self._decode_log(logs.log_of_text(str(sources[0]), self.part2, self.notation))
            return

        require(self.out, "name the output with --out")
        assert self.out is not None
        if self.input.suffix.lower() in logs.TEXT_SUFFIXES:
            self._decode_log(logs.log_of_text_file(self.input, self.notation))
            return
        file = ArrayFile(self.input)
        if "settings" not in file:
            self._decode_log(logs.log_of_arrays(file, self.notation))
            return
        others = set(field_names(self)) - {"input", "out", "weights", "device"}
        unused.unless(False, others, "the output of torchcsi encode has its own settings")
        decode_file(file, self.out, self.weights, choose_device(self.device))

    def _decode_log(self, log: "Log") -> None:
        from torchcsi.jobs.coding.foreign import decode_foreign

        has_part2 = any(report.part2 is not None for report in log.reports)
        on_pucch = self.pucch or self.payload is not None
        require(not (on_pucch and has_part2), "a report on PUCCH has no part 2; leave out --pucch")
        decode_foreign(self._config(on_pucch), log, self.out)

    def _config(self, on_pucch: bool) -> "ReportConfig":
        """The configuration that the flags describe."""
        from torchcsi.channels.array import as_array
        from torchcsi.feedback.building import MOST_BITS, allowed_ranks, spec_of
        from torchcsi.feedback.codebooks.choice import best_config

        codec = self.codec or ("type1" if on_pucch else None)
        require(codec, f"{_NEEDS} --codec, or --pucch if it is a wideband report in one part")
        require(self.array and self.rank, f"{_NEEDS} --array, and --rank with the allowed ranks")
        spec = spec_of(codec)
        assert spec is not None
        require(
            codec == "type1" or spec.combination,
            f"{_NEEDS} --codec type1, or a parameter combination as in --codec etype2-4",
        )
        wideband_pmi = on_pucch or self.wideband_pmi
        require(codec == "type1" or not wideband_pmi, "a wideband PMI needs --codec type1")
        require(
            not (on_pucch and self.subband_cqi),
            "the one-part report on PUCCH has only a wideband CQI; leave out --subband-cqi",
        )
        Unused(self).unless(False, "weights device", "it is for the output of torchcsi encode")

        precoders = 1
        cqi_subbands = 0
        if self.subband_cqi or not wideband_pmi:
            precoders, cqi_subbands = self._count_subbands()
        array = as_array(str(self.array))
        return best_config(
            str(spec.codebook),
            spec.combination,
            MOST_BITS,
            trim_ranks=self.rank == "auto",
            array=array,
            subbands=1 if wideband_pmi else precoders,
            ranks=allowed_ranks(self.rank, array.num_ports),
            precoders_per_subband=self.precoders_per_subband,
            intervals=self.intervals,
            window=self.window,
            cqi_subbands=cqi_subbands if self.subband_cqi else 0,
            cqi_table=self.cqi_table,
        )

    def _count_subbands(self) -> tuple[int, int]:
        """The number of precoders, and that of the subbands which can have a CQI."""
        from torchcsi.feedback.codebooks.config import MOST_SUBBANDS
        from torchcsi.feedback.subbands import BandwidthPart

        if self.subbands is not None:
            whole_number("--subbands", self.subbands, 1, MOST_SUBBANDS)
        if self.subband_size is None or self.prbs is None:
            require(self.subbands, f"{_NEEDS} --subbands, or --subband-size and --prbs")
            assert self.subbands is not None
            per_subband = whole_number("--precoders-per-subband", self.precoders_per_subband, 1, 2)
            return self.subbands, math.ceil(self.subbands / per_subband)
        part = BandwidthPart(
            prbs=whole_number("--prbs", self.prbs, 1, 275),
            subband_size=self.subband_size,
            first_prb=self.first_prb,
            precoders_per_subband=self.precoders_per_subband,
        )
        precoders = len(part.precoder_widths) if self.subbands is None else self.subbands
        return precoders, len(part.cqi_widths)
