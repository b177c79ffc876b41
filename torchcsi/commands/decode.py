"""`torchcsi decode`."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

from tyro.conf import Positional

from torchcsi.checks import require
from torchcsi.commands.unused import Unused
from torchcsi.feedback.options import ReportOptions
from torchcsi.options import field_names

if TYPE_CHECKING:
    from torchcsi.feedback.codebooks.config import ReportConfig


@dataclass(frozen=True, kw_only=True)
class DecodeFlags(ReportOptions):
    """Turn reports back into precoders, those of torchcsi encode or of any 5G stack."""

    EVERYDAY: ClassVar[tuple[str, ...]] = (
        "input",
        "out",
        "part1",
        "part2",
        "codec",
        "array",
        "subbands",
        "rank",
    )
    EXAMPLES: ClassVar[tuple[str, ...]] = (
        "reports.npz --out w.npz",
        "--part1 01001 --part2 0101011 --codec type1 --array 1x4x2 --subbands 1 --rank 1,2",
    )

    input: Positional[Path | None] = None
    """The output of torchcsi encode, or any file with the arrays part1 and part2."""
    out: Path | None = None
    """An .npz file; precoder is [batch, slot, subband, port, layer]."""
    part1: str | None = None
    """In place of a file, one report's part 1 as zeros and ones."""
    part2: str = ""
    """And its part 2."""
    codec: str | None = None
    """For reports from elsewhere: type1, or etype2, doppler or port-selection with its
    combination, as in etype2-4."""
    array: str | None = None
    """And the panel, such as 2x8x2."""
    blocks: int | None = None
    """With --subband-size: the resource blocks of the bandwidth part."""
    intervals: int = 1
    """N4 of the Doppler codebook."""

    def run(self) -> None:
        from torchcsi.io.containers.arrays import ArrayFile
        from torchcsi.jobs.coding import decode_file, decode_foreign

        require((self.input is None) != (self.part1 is None), "pass a file, or --part1 and --part2")
        if self.input is None:
            decode_foreign(self._config(), self.part1, self.part2, self.out)
            return
        require(self.out, "name the output with --out")
        assert self.out is not None
        require(
            self.out.resolve() != self.input.resolve(),
            f"--out would overwrite the input {self.out}",
        )
        file = ArrayFile(self.input)
        if "part1" in file and "settings" not in file:
            decode_foreign(self._config(), file["part1"].read(), file["part2"].read(), self.out)
            return
        others = set(field_names(self)) - {"input", "out"}
        Unused(self).unless(False, others, "the output of torchcsi encode has its own settings")
        decode_file(file, self.out)

    def _config(self) -> "ReportConfig":
        from torchcsi.channels.array import as_array
        from torchcsi.feedback.building import MOST_BITS, allowed_ranks, spec_of
        from torchcsi.feedback.codebooks.choice import best_config
        from torchcsi.feedback.subbands import BandwidthPart

        needs = "a report from elsewhere needs"
        require(self.codec and self.array and self.rank, f"{needs} --codec, --array and --rank")
        spec, array = spec_of(self.codec), as_array(str(self.array))
        assert spec is not None
        require(
            spec.combination or spec.codebook == "type1",
            f"{needs} type1, or a combination as in etype2-4",
        )
        if self.subband_size is None or self.blocks is None:
            require(self.subbands, f"{needs} --subbands, or --subband-size and --blocks")
            subbands = int(self.subbands or 0)
            with_cqi = -(-subbands // self.precoders_a_subband)
        else:
            part = BandwidthPart(
                self.blocks, self.subband_size, self.first_block, self.precoders_a_subband
            )
            subbands, with_cqi = self.subbands or len(part.precoder_widths), len(part.cqi_widths)
        return best_config(
            str(spec.codebook),
            spec.combination,
            MOST_BITS,
            self.rank == "auto",
            array=array,
            subbands=subbands,
            ranks=allowed_ranks(self.rank, array.num_ports),
            precoders_a_subband=self.precoders_a_subband,
            intervals=self.intervals,
            window=self.window,
            cqi_subbands=with_cqi if self.subband_cqi else 0,
        )
