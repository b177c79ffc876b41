"""Pilot patterns: which subcarriers carry pilots, and the symbols on them."""

from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from torchcsi.arguments import checks_arguments
from torchcsi.checks import require, require_range, require_sizes
from torchcsi.tensors import phasors, uniform

Symbols = Literal["random-phase", "cyclic-shift"]
Placement = Literal["random", "even", "balanced"]


@dataclass(frozen=True, eq=False)
class Pilots:
    """A pilot pattern.

    Attributes:
        subcarriers: Ω, [P] integers in 0..N-1 (ascending frequency), in any order. A subcarrier
            repeats where several OFDM symbols carry pilots on it.
        symbols: [P pilots, M antennas], complex.
        num_subcarriers: N.
    """

    subcarriers: Tensor
    symbols: Tensor
    num_subcarriers: int

    def __post_init__(self) -> None:
        index, symbols = self.subcarriers, self.symbols
        require(
            index.ndim == 1 and symbols.ndim == 2 and 0 < len(index) == len(symbols),
            "subcarriers [P] and pilots [P, M] do not match: "
            f"their shapes are {list(index.shape)} and {list(symbols.shape)}",
        )
        require(index.dtype in (torch.int32, torch.int64), "subcarriers must be integers")
        require(symbols.is_complex(), "pilot symbols must be complex")
        require_sizes(self.num_subcarriers, symbols.shape[1], 1)
        low, high = int(index.min()), int(index.max())
        require(
            low >= 0 and high < self.num_subcarriers,
            f"subcarriers run from {low} to {high}, out of the range 0..{self.num_subcarriers - 1}",
        )
        require(symbols.isfinite().all(), "pilot symbols hold NaN or infinity")
        require((symbols != 0).any(), "pilot symbols are all zero")

    def __len__(self) -> int:
        return len(self.subcarriers)

    def __getitem__(self, index: slice | Tensor) -> "Pilots":
        """The pilots at a slice, index or mask over the P axis."""
        return Pilots(self.subcarriers[index], self.symbols[index], self.num_subcarriers)

    def to(self, device: torch.device | str, dtype: torch.dtype | None = None) -> "Pilots":
        """The same pilots on `device`, with symbols of `dtype`."""
        symbols = self.symbols.to(device=device, dtype=dtype)
        return Pilots(self.subcarriers.to(device), symbols, self.num_subcarriers)


def usable_subcarriers(
    num_subcarriers: int,
    guard: tuple[int, int],
    device: torch.device | str,
    nulls: Tensor | None = None,
) -> Tensor:
    """Indices left between guard bands of `guard` = (low, high), less `nulls` [N]."""
    require(
        min(guard) >= 0 and sum(guard) < num_subcarriers,
        f"guard bands {guard} do not fit {num_subcarriers} subcarriers",
    )
    usable = torch.arange(guard[0], num_subcarriers - guard[1], device=device)
    return usable if nulls is None else usable[~nulls.to(device)[usable]]


def pilot_symbols(
    kind: Symbols, subcarriers: Tensor, num_antennas: int, generator: torch.Generator
) -> Tensor:
    """Unit-modulus symbols [P, M] in complex128; cyclic shifts are N/M samples apart."""
    if kind == "random-phase":
        return phasors(uniform((len(subcarriers), num_antennas), generator), torch.complex128)
    require(kind == "cyclic-shift", f"symbols must be random-phase or cyclic-shift, not {kind!r}")
    antennas = torch.arange(num_antennas, device=subcarriers.device)
    turns = (subcarriers[:, None] * antennas % num_antennas).double() / num_antennas
    return phasors(turns, torch.complex128)


def place(
    placement: Placement,
    free: Tensor,
    taken: Tensor,
    count: int,
    num_antennas: int,
    generator: torch.Generator,
) -> Tensor:
    """Choose `count` of the subcarriers `free` [n], given those already `taken`."""
    if placement == "even":
        return free[torch.arange(count, device=free.device) * len(free) // max(count, 1)]
    shuffled = free[uniform((len(free),), generator).argsort()]
    if placement == "random":
        return shuffled[:count]
    require(placement == "balanced", f"placement must be random, even or balanced: {placement!r}")
    # Deal round the residues k mod M, so that their counts differ by one at most.
    residue = torch.cat([taken, shuffled]) % num_antennas
    ordered, order = residue.sort(stable=True)
    rank = torch.arange(len(order), device=free.device) - torch.searchsorted(ordered, ordered)
    turn = torch.empty_like(rank).scatter(0, order, rank)[len(taken) :]
    return shuffled[turn.argsort(stable=True)[:count]]


@checks_arguments
def random_pilots(
    num_subcarriers: int,
    num_pilots: int,
    num_antennas: int,
    *,
    generator: torch.Generator,
    symbols: Symbols = "random-phase",
    placement: Placement = "random",
    guard: tuple[int, int] = (0, 0),
    containing: Pilots | None = None,
    dtype: torch.dtype = torch.complex64,
    nulls: Tensor | None = None,
) -> Pilots:
    """Draw P = `num_pilots` unit-modulus pilots on the generator's device.

    Args:
        symbols: "random-phase", or "cyclic-shift" for exp(-j2πkm/M).
        placement: "random", "even" (evenly spaced) or "balanced" (over k mod M).
        guard: subcarriers left empty at the low and the high edge of the band.
        containing: pilots that the result starts with, which gives Ω⁰ ⊃ Ω.
        nulls: [N subcarriers], true where no pilot may lie.
    """
    require_sizes(num_subcarriers, num_antennas, 1)
    free = usable_subcarriers(num_subcarriers, guard, generator.device, nulls)
    taken = free[:0] if containing is None else containing.subcarriers
    require_range("the number of pilots", num_pilots, max(len(taken), 1), len(free))
    free = free[~torch.isin(free, taken)]
    added = place(placement, free, taken, num_pilots - len(taken), num_antennas, generator)
    values = pilot_symbols(symbols, added, num_antennas, generator).to(dtype)
    if containing is not None:
        values = torch.cat([containing.symbols.to(dtype), values])
    return Pilots(torch.cat([taken, added]), values, num_subcarriers)
