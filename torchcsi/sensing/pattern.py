"""A pilot pattern whose placement, symbols and power can be learned."""

from collections.abc import Collection

import torch
from torch import Tensor, nn

from torchcsi.arguments import checks_arguments
from torchcsi.checks import require, require_range, require_sizes
from torchcsi.sensing.pilots import Pilots, Symbols, pilot_symbols, usable_subcarriers
from torchcsi.tensors import abs2

_PARTS = ("placement", "symbols", "power")
_FAINT = 1e-3  # a mask below this adds nothing but work


def soft_mask(logits: Tensor, count: int, temperature: float) -> Tensor:
    """sigmoid((logits - t)/temperature) for logits [n], with t such that it sums to `count`."""
    if count == len(logits):
        return torch.ones_like(logits) + 0 * logits
    scaled = logits / temperature
    with torch.no_grad():
        low, high = scaled.min() - 30, scaled.max() + 30
        for _ in range(60):
            level = (low + high) / 2
            above = torch.sigmoid(scaled - level).sum() > count
            low, high = torch.where(above, level, low), torch.where(above, high, level)
        slope = torch.sigmoid(scaled - level) * torch.sigmoid(level - scaled) + 1e-30
    # The implicit derivative of t, which keeps the sum fixed.
    return torch.sigmoid(scaled - level - (slope / slope.sum()) @ (scaled - scaled.detach()))


@checks_arguments
class LearnablePilots(nn.Module):
    """Exactly P pilots at unit mean power, relaxed for training.

    Each usable subcarrier has a logit; the P largest are Ω, and the P⁰ largest are Ω⁰ ⊃ Ω. In
    training a mask m with Σm = P stands in, and a pilot's power is m to the `exponent`. Above
    one that makes a faint pilot on every subcarrier a bad bargain. All parameters are real.

    Args:
        num_subcarriers: N.
        num_pilots: P.
        num_antennas: M.
        symbols: where the symbols start.
        learn: any of "placement", "symbols" and "power" (of each subcarrier).
        guard: subcarriers left empty at the low and the high edge.
        num_initial: P⁰, for the differential scheme.
        period: its R; power is averaged over that many slots.
        beams: [r, M antennas]; the symbols start as mixtures of these rows, and keep that rank.
        nulls: [N subcarriers], true where no pilot may lie.
    """

    usable: Tensor

    def __init__(
        self,
        num_subcarriers: int,
        num_pilots: int,
        num_antennas: int,
        *,
        generator: torch.Generator,
        symbols: Symbols = "cyclic-shift",
        learn: Collection[str] = ("placement",),
        guard: tuple[int, int] = (0, 0),
        num_initial: int | None = None,
        period: int = 3,
        beams: Tensor | None = None,
        nulls: Tensor | None = None,
    ) -> None:
        super().__init__()
        require_sizes(num_subcarriers, num_antennas, 1)
        require(learn and set(learn) <= set(_PARTS), f"learn must name some of {_PARTS}")
        device = generator.device
        usable = usable_subcarriers(num_subcarriers, guard, device, nulls)
        self.num_subcarriers, self.num_pilots, self.period = num_subcarriers, num_pilots, period
        self.num_initial = num_pilots if num_initial is None else num_initial
        require_range("the number of pilots", num_pilots, 1, len(usable))
        require_range("the number of initial pilots", self.num_initial, num_pilots, len(usable))
        self.register_buffer("usable", usable)

        def parameter(values: Tensor, part: str) -> nn.Parameter:
            values = torch.view_as_real(values) if values.is_complex() else values
            return nn.Parameter(values.to(torch.get_default_dtype()).clone(), part in learn)

        self._mixes = beams is not None or "symbols" in learn
        if beams is None:
            beams = torch.eye(num_antennas, dtype=torch.complex128, device=device)
        require(
            beams.is_complex() and beams.shape[1:] == (num_antennas,),
            f"beams must be complex [r, {num_antennas}], not {beams.dtype} {list(beams.shape)}",
        )
        table = pilot_symbols(symbols, usable, len(beams), generator)
        self.table = parameter(table, "symbols")
        # Shared by all subcarriers, so that a spatial structure is learned from all at once.
        self.mixing = parameter(beams.to(device), "symbols")
        start = torch.randn(len(usable), generator=generator, device=device, dtype=torch.float64)
        self.logits = parameter(start, "placement")
        self.log_power = parameter(torch.zeros_like(start), "power")

    def forward(self, temperature: float = 0.0, exponent: float = 2.0) -> tuple[Pilots, Pilots]:
        """The pilots of initial and of other slots; one and the same without `num_initial`.

        At temperature zero they are the hard design, and only the placement has no gradient.
        """
        if temperature == 0:
            order = self.logits.argsort(descending=True, stable=True)
            return self.at(self.usable[order[: self.num_initial]])
        inner = soft_mask(self.logits, self.num_pilots, temperature)
        nested = self.num_initial > self.num_pilots
        outer = soft_mask(self.logits, self.num_initial, temperature) if nested else inner
        rows = outer > _FAINT
        outer, inner = outer[rows], inner[rows]
        symbols = self._symbols(rows, outer + (self.period - 1) * inner)
        first, later = (
            Pilots(
                self.usable[rows],
                symbols * (mask[:, None] + 1e-9) ** (exponent / 2),
                self.num_subcarriers,
            )
            for mask in (outer, inner)
        )
        return first if nested else later, later

    def at(self, subcarriers: Tensor) -> tuple[Pilots, Pilots]:
        """These symbols on other `subcarriers` [P⁰], of which the first P are Ω."""
        uses = torch.ones_like(subcarriers)
        uses[: self.num_pilots] = self.period
        symbols = self._symbols(torch.searchsorted(self.usable, subcarriers), uses)
        first = Pilots(subcarriers, symbols, self.num_subcarriers)
        return first, first[: self.num_pilots]

    def _symbols(self, rows: Tensor, uses: Tensor) -> Tensor:
        """Symbols [n, M] whose power, weighted by how often each is sent, has mean one."""
        symbols = torch.view_as_complex(self.table[rows])
        if self._mixes:
            symbols = symbols @ torch.view_as_complex(self.mixing)
        power = self.log_power[rows].exp()
        power = power * uses.sum() / (power * uses).sum()
        return symbols * (power / abs2(symbols).mean(1)).sqrt()[:, None]
