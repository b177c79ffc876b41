"""What `torchcsi recover` tells the user: doubts about the pilots, and a summary at the end."""

import math
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

import torch

from torchcsi.checks import warn
from torchcsi.estimators.auto import describe_doubt
from torchcsi.sensing.ambiguity import alias_period, lit_directions
from torchcsi.sensing.pilots import Pilots

_CHECKED_SLOTS = 8


def pilot_doubts(patterns: list[Pilots], num_taps: int) -> list[str]:
    """Warnings of delays or directions that these slots' pilots cannot resolve by any method."""
    subcarriers = torch.cat([pilots.subcarriers for pilots in patterns[:_CHECKED_SLOTS]])
    symbols = torch.cat([pilots.symbols for pilots in patterns[:_CHECKED_SLOTS]])
    doubts = []
    period = alias_period(subcarriers, symbols, patterns[0].num_subcarriers)
    if period < num_taps:
        doubts.append(
            f"these pilots alias delays that are {period} taps apart, and num_taps is "
            f"{num_taps}; pass --num-taps {period} or less"
        )
    num_ports = symbols.shape[1]
    rank = lit_directions(symbols).shape[1]
    if rank < num_ports:
        doubts.append(
            f"the pilots span {rank} of {num_ports} directions over the antennas; "
            "the rest of the channel is not measured"
        )
    return doubts


@dataclass
class RecoverySummary:
    """Totals over all the channels of a file.

    Attributes:
        chosen: for how many channels `auto` chose each method.
        doubtful: how many channels' estimates fail to predict pilots that were held out of the fit.
        moved: how many channels lay outside the taps, and were estimated with a delay offset.
        energy: of the estimates over the whole band.
        expected_error: the estimator's own figure for its squared error.
        energy_not_written: of the estimates outside the taps that were written.
    """

    chosen: Counter[str] = field(default_factory=Counter)
    doubtful: int = 0
    moved: int = 0
    energy: float = 0.0
    expected_error: float = 0.0
    energy_not_written: float = 0.0

    def show(self, method: str, out: Path, shape: list[int]) -> None:
        """Print what was written, and warn of what is in doubt."""
        total = self.chosen.total()
        counts = ", ".join(f"{name} for {count}" for name, count in self.chosen.items())
        choice = f" chose {counts} of {total} channels" if total else ""
        print(f"Method {method}{choice}; wrote h {shape} to {out}")
        if self.expected_error > 0 and self.energy > 0:
            nmse = (self.expected_error + self.energy_not_written) / self.energy
            print(f"Expected NMSE: {10 * math.log10(nmse):.1f} dB")
        if self.moved:
            warn(f"{self.moved} channels lay outside the taps; they were moved in and back out")
        if self.doubtful:
            warn(describe_doubt(self.doubtful, total))
            warn("If the ports have different delays, such as cyclic shifts, pass --port-delays")
        if self.energy_not_written > self.expected_error:
            warn(
                f"{self.energy_not_written / self.energy:.1%} of the estimate's energy lies "
                "outside the taps written; --domain frequency keeps it"
            )
