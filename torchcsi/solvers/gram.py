"""ΘᴴΘ in the basis in which the solvers work.

A unitary change of the antenna axis to "beams" makes the columns of one tap orthogonal. Inside
the solvers a channel is [B, L taps, M beams]; the public layout is [..., M antennas, L taps].
"""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchcsi.tensors import abs2, lasting_property

_CACHE_ROWS = 257  # samples solved at once on a CPU; not 2ⁿ, a stride that slows the FFT by half


class Gram(ABC):
    """Products with, and ridge regressions on, ΘᴴΘ.

    Attributes:
        beams: [M antennas, M beams], unitary.
        symbols: [P, M beams], the pilot symbols in that basis.
        fourier: [P, L].
        power: [M beams], the energy of a column of Θ.
        rows: the pilots that see each beam: [M] where the beams are measured apart, else [1].
        filled: like `rows`, the share that they make up of a full orthogonal set; zero for
            pilots that behave like independent random rows.
    """

    rows: Tensor
    filled: Tensor

    def __init__(self, symbols: Tensor, fourier: Tensor, beams: Tensor) -> None:
        self.beams = beams
        self.symbols = symbols @ beams
        self.fourier = fourier
        self.eps = torch.finfo(symbols.dtype).eps
        power = abs2(self.symbols).sum(0)
        self.mean_power = float(power.detach().mean())
        self.power = power.clamp(min=self.eps * self.mean_power)
        # Too small to bias a fit, large enough to keep a singular system finite.
        self.least_ridge = 64 * self.eps * self.mean_power

    @abstractmethod
    def correlate(self, y: Tensor) -> Tensor:
        """Θᴴy: [B, P] to [B, L, M]."""

    @abstractmethod
    def product(self, x: Tensor) -> Tensor:
        """ΘᴴΘx for x [B, L, M]."""

    def gradient(self, correlation: Tensor, x: Tensor, support: Tensor) -> Tensor:
        """Θᴴy - ΘᴴΘx, from Θᴴy and an x [B, L, M] that is zero outside `support` [B, L]."""
        return correlation - self.product(x)

    def _solve_packed(
        self, rhs: Tensor, taps: Tensor, valid: Tensor, ridge: Tensor, misfit: Tensor, tol: Tensor
    ) -> Tensor:
        """`solve` on gathered taps [B, K], of which only the `valid` [B, K] ones count."""
        raise NotImplementedError

    def solve(
        self, rhs: Tensor, support: Tensor, ridge: Tensor, misfit: Tensor, tolerance: Tensor
    ) -> Tensor:
        """Solve (ΘᴴΘ + ridge)·x = rhs on each sample's support; x is zero elsewhere.

        Args:
            rhs: [B, L, M].
            support: [B, L], boolean.
            ridge: [B, L or 1, M or 1].
            misfit: [B], the objective at x = 0. An iterative solver stops when a step gains
                less than `tolerance` [B] times what is left of it.
        """
        batch, num_taps, num_beams = rhs.shape
        ridge = ridge.clamp(min=self.least_ridge).expand(batch, num_taps, -1)
        solution = torch.zeros_like(rhs, memory_format=torch.contiguous_format)
        for rows, taps, valid in packed_supports(support, self.chunk_rows(support)):
            index = (rows[:, None] * num_taps + taps).flatten()
            packed = rhs.reshape(-1, num_beams).index_select(0, index).unflatten(0, taps.shape)
            packed = self._solve_packed(
                packed * valid[..., None],
                taps,
                valid,
                ridge[rows[:, None], taps],
                misfit[rows],
                tolerance[rows],
            )
            solution.view(-1, num_beams).index_copy_(0, index, packed.flatten(0, 1))
        return solution

    def chunk_rows(self, support: Tensor) -> int:
        """Samples to solve at once: enough to fill the matrix products, few enough for cache."""
        return _CACHE_ROWS if support.device.type == "cpu" else 16 * _CACHE_ROWS

    def to_antennas(self, x: Tensor) -> Tensor:
        """[B, L, M beams] to [B, M antennas, L]."""
        return (x @ self.beams.T).mT

    def sparse_to_antennas(self, x: Tensor, support: Tensor) -> Tensor:
        """`to_antennas` of an x that is zero outside `support` [B, L]."""
        active, out = support.nonzero(as_tuple=True), x.new_zeros(x.shape)
        out[active] = x[active] @ self.beams.T
        return out.mT

    @lasting_property
    def unfitted(self) -> tuple[Tensor, Tensor]:
        """`information` of a fit without taps, for a batch of one."""
        return self.information(self.power.new_zeros(1, 1), self.power.new_ones(1, 1, 1))

    def information(self, count: Tensor, ridge: Tensor) -> tuple[Tensor, Tensor]:
        """How much of the pilots a ridge regression leaves free, in the large-system limit.

        Each fitted coefficient uses up s/(s + ridge) of a pilot, where s is what the others
        leave of its column's energy. That fixed point replaces a matrix inverse's diagonal.

        Args:
            count: [B, K], the number of taps that have each ridge.
            ridge: [B, K, M or 1].

        Returns:
            s [B, 1, M], so that a coefficient is seen in noise σ²/s, and the residual's
            degrees of freedom [B].
        """

        def used(share: Tensor) -> Tensor:
            total = (count[..., None] * share).sum(1, keepdim=True)
            return (total if len(self.rows) > 1 else total.sum(2, keepdim=True)) / rows

        rows = self.rows.clamp(min=1)
        relative = ridge.clamp(min=self.least_ridge) / self.power
        taken = used(torch.ones_like(relative)).clamp(max=1)
        share = (1 - taken) / (1 - taken * self.filled)
        # The equation is convex and this start is below the root, so Newton cannot overshoot.
        for _ in range(30):
            inverse = (share + relative).reciprocal()
            taken = share * used(inverse)
            unfilled = 1 - share * self.filled
            slope = 1 + used(relative * inverse.square()) * unfilled - taken * self.filled
            step = (1 - share - taken * unfilled) / slope
            share = share + step
            if bool((step <= 0.02 * share).all()):
                break
        free = share * (1 - self.filled) / (1 - share * self.filled)
        return self.power * share, (self.rows * free).sum((1, 2))


def packed_supports(support: Tensor, chunk_rows: int) -> list[tuple[Tensor, Tensor, Tensor]]:
    """Group non-empty supports [B, L] by size into (rows [b], taps [b, K], valid [b, K])."""
    counts, order = support.sum(1).sort()
    sizes = counts.tolist()
    groups = []
    for start in range(sizes.count(0), len(sizes), chunk_rows):
        rows = order[start : start + chunk_rows]
        valid, taps = support[rows].sort(dim=1, descending=True, stable=True)
        width = sizes[start + len(rows) - 1]
        groups.append((rows, taps[:, :width], valid[:, :width]))
    return groups
