"""The Gaussian model of a history of pilots: y ~ CN(0, K ∘ Φ·diag(γ)·Φᴴ + σ²I).

K [B, S, S] is the channel's correlation between slots. The two dense forms give the same answers;
which is quicker depends on whether the pilots change from slot to slot.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.channels.multipath import delay_ramp
from torchcsi.estimators.offgrid.atoms import Atoms
from torchcsi.estimators.offgrid.grid import Grid
from torchcsi.estimators.offgrid.history import History
from torchcsi.tensors import abs2, as_real, energy, inner, rows_where


class Evidence(NamedTuple):
    """What the pilots say of each atom a and of the noise, with α = C⁻¹y.

    Where the model is right, each `found` equals its `expected` on average.

    Attributes:
        found: [B, A, D], |aᴴα|².
        expected: [B, A, D], aᴴC⁻¹a.
        found_noise: [B], ‖α‖².
        expected_noise: [B], tr C⁻¹.
        pilots: [B], how many there are.
    """

    found: Tensor
    expected: Tensor
    found_noise: Tensor
    expected_noise: Tensor
    pilots: Tensor

    def load(self, noise: Tensor) -> Tensor:
        """The share [B] of the pilots that the atoms take up under the noise σ² [B]."""
        return 1 - noise * self.expected_noise / self.pilots.clamp(min=1)


class Posterior(ABC):
    """Set the powers with `assume`, then K with `factor`; then `solve` applies C⁻¹.

    Attributes:
        order: [n], the pilots of the history in the order in which values are laid out here.
        slot: [n], in that order; `subcarriers` and `symbols` likewise.
    """

    kernel: Tensor

    def __init__(self, history: History, atoms: Atoms, order: Tensor) -> None:
        self.atoms, self.order = atoms, order
        self.slot, self.subcarriers = history.slot[order], history.subcarriers[order]
        self.symbols = history.symbols[order]

    def assume(self, power: Tensor, noise: Tensor, live: Tensor) -> None:
        """Take γ [B, A, D] and σ² [B], and the slots [B, S] that count."""
        self.power, self.noise, self.live = power, noise, live

    def reassume(self, power: Tensor, noise: Tensor) -> None:
        """Other γ and σ², factored with the same slots and the same K."""
        self.assume(power, noise, self.live)
        self.factor(self.kernel)

    def rescale(self, factor: Tensor) -> None:
        """`reassume` with γ and σ² both `factor` [B] times as large."""
        self.reassume(self.power * factor[:, None, None], self.noise * factor)

    def assume_one_slot(self, power: Tensor, noise: Tensor) -> None:
        """`assume` and `factor`, for a history of one slot."""
        self.assume(power, noise, torch.ones_like(noise, dtype=torch.bool)[:, None])
        self.factor(torch.ones_like(noise.detach())[:, None, None])

    def advanced(self, y: Tensor, taps: Tensor) -> Tensor:
        """y [B, R, n] of the channels that are `taps` [B] earlier."""
        size = self.atoms.grid.num_subcarriers
        return y * delay_ramp(-taps, self.subcarriers, size, y.dtype)[:, None]

    @property
    def root(self) -> Tensor:
        """[B, S, S]; times its transpose it is K."""
        values, vectors = torch.linalg.eigh(self.kernel)
        return vectors * values.clamp(min=0).sqrt()[:, None]

    def solver(self) -> Callable[[Tensor], Tensor]:
        """`solve` as it is now, whatever is assumed later."""
        return copy.copy(self).solve

    @abstractmethod
    def solve(self, y: Tensor) -> Tensor:
        """C⁻¹y for y [B, any, n]."""

    def latest(self, alpha: Tensor) -> Tensor:
        """α [B, R, n] as it bears on the last slot, on the rows of `atoms`."""
        return alpha

    @abstractmethod
    def factor(self, kernel: Tensor) -> None:
        """Take K [B, S, S]."""

    @abstractmethod
    def cost(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The negative log likelihood [B] of y [B, R, n], and its part yᴴC⁻¹y [B]."""

    @abstractmethod
    def gains(self, alpha: Tensor) -> Tensor:
        """The mean [B, R, Q, A, D] of the atoms' gains in the last slot, from α [B, R, n]."""

    @abstractmethod
    def evidence(self, alpha: Tensor) -> Evidence:
        """Averaged over the user's R antennas."""


class Dense(Posterior):
    """A form that builds the covariance C, and so is exact."""

    def assume(self, power: Tensor, noise: Tensor, live: Tensor) -> None:
        super().assume(power, noise, live)
        self._prepare(self.atoms.covariance(power))

    def factor(self, kernel: Tensor) -> None:
        self.kernel = kernel
        self._factor(self._among_live(kernel))

    def cost(self, y: Tensor) -> tuple[Tensor, Tensor]:
        misfit = inner(y, self.solve(y), 2)
        return misfit + y.shape[1] * self._log_determinant(), misfit

    def gains(self, alpha: Tensor) -> Tensor:
        power = self.power
        return self.atoms.correlate(self.latest(alpha), power.shape[2]) * power[:, None, None]

    def latest(self, alpha: Tensor) -> Tensor:
        return self._mixed(alpha, (self.kernel[:, -1] * self.live)[..., None])[:, :, 0]

    def evidence(self, alpha: Tensor) -> Evidence:
        delays, antennas = self.power.shape[2], alpha.shape[1]
        modes = self._mixed(alpha, self.root * self.live[..., None])
        each = (abs2(self.atoms.correlate(x, delays)).sum((1, 2)) for x in modes.unbind(2))
        found = sum(each, torch.zeros_like(self.power))
        weighted, trace = self._inverse()
        pilots = self.live[:, self.slot].sum(1)
        trace = (trace - (len(self.slot) - pilots) / self.noise).clamp(min=1e-3)
        expected = self.atoms.quadratic(weighted, delays)
        return Evidence(found / antennas, expected, energy(alpha, 2) / antennas, trace, pilots)

    def ascent(self, alpha: Tensor, slope: Tensor) -> Tensor:
        """The step [B] to the likeliest value of a parameter that moves K by `slope` [B, S, S].

        It is Newton's, with the average information for the curvature (Gilmour, Thompson and
        Cullis, Biometrics 1995), which takes one solve. `slope` is zero on its diagonal.
        """
        moved, trace = self._along(alpha, self._among_live(slope))
        score = inner(alpha, moved, 2) - alpha.shape[1] * trace
        return score / inner(moved, self.solve(moved), 2).clamp(min=1e-20)

    def _among_live(self, kernel: Tensor) -> Tensor:
        return kernel * (self.live[:, :, None] & self.live[:, None])

    @abstractmethod
    def _prepare(self, covariance: Tensor) -> None: ...

    @abstractmethod
    def _factor(self, kernel: Tensor) -> None: ...

    @abstractmethod
    def _log_determinant(self) -> Tensor: ...

    @abstractmethod
    def _inverse(self) -> tuple[Tensor, Tensor]:
        """C⁻¹ weighted by K on the rows of `atoms`, and tr C⁻¹ [B]."""

    @abstractmethod
    def _along(self, alpha: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
        """D·α and tr(C⁻¹D) [B], for D = slope ∘ Φ·diag(γ)·Φᴴ."""

    @abstractmethod
    def _mixed(self, alpha: Tensor, weights: Tensor) -> Tensor:
        """J sums over the slots with `weights` [B, S, J]: [B, R, J, rows of `atoms`]."""


class Stacked(Dense):
    """One Cholesky factorisation over all the pilots."""

    _covariance: Tensor
    _lower: Tensor
    _known_inverse: Tensor | None

    def __init__(self, grid: Grid, history: History) -> None:
        subcarriers, order = history.subcarriers.sort(stable=True)
        super().__init__(history, Atoms(grid, subcarriers, history.symbols[order]), order)

    @cached_property
    def halves(self) -> list["Posterior"]:
        """Of one slot: the models of the lower and of the upper half of its pilots, each alone."""
        parts = zip(self.subcarriers.chunk(2), self.symbols.chunk(2), strict=True)
        return [
            Stacked(self.atoms.grid, History.of(symbols.new_ones(1, 1, len(index)), index, symbols))
            for index, symbols in parts
        ]

    def solve(self, y: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(self._lower, y.mT, upper=False)
        return torch.linalg.solve_triangular(self._lower.mH, half, upper=True).mT

    def rescale(self, factor: Tensor) -> None:
        each = factor[:, None, None]
        self.power, self.noise, self._known_inverse = self.power * each, self.noise * factor, None
        self._covariance, self._lower = self._covariance * each, self._lower * each.sqrt()

    def _prepare(self, covariance: Tensor) -> None:
        self._covariance = covariance

    def _factor(self, kernel: Tensor) -> None:
        self._kernel, self._known_inverse = kernel, None
        system = self._weighted(self._covariance, kernel)
        diagonal = system.diagonal(dim1=1, dim2=2)
        plain, ridge = diagonal.clone(), self.noise.detach()[:, None]
        diagonal.add_(ridge)
        self._lower, failed = torch.linalg.cholesky_ex(system)
        # Rounding can outweigh the noise of a clean line of sight; more of it is the way out.
        while len(rows := rows_where(failed > 0)) and ridge.max() < 1e12:
            ridge = 10 * ridge
            diagonal.copy_(plain + ridge)
            self._lower[rows], failed[rows] = torch.linalg.cholesky_ex(system[rows])
        diagonal.copy_(plain)

    def _log_determinant(self) -> Tensor:
        return 2 * self._lower.diagonal(dim1=1, dim2=2).real.log().sum(1)

    def _inverse(self) -> tuple[Tensor, Tensor]:
        inverse = self._plain_inverse()
        return self._weighted(inverse, self._kernel), inverse.diagonal(dim1=1, dim2=2).real.sum(1)

    def _plain_inverse(self) -> Tensor:
        if self._known_inverse is None:
            self._known_inverse = torch.cholesky_inverse(self._lower)
        return self._known_inverse

    def _along(self, alpha: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
        lower = self._weighted(self._covariance, slope).mT
        moved = alpha @ lower + (alpha.conj() @ lower.mT).conj()
        return moved, 2 * inner(lower, self._plain_inverse().mT, 2)

    def _weighted(self, matrix: Tensor, kernel: Tensor) -> Tensor:
        """A column-major [B, n, n] with each entry times that of its two slots in `kernel`."""
        if kernel.shape[1] == 1:
            return matrix
        twice = self.slot.repeat_interleave(2)  # real arithmetic, at a quarter of the work
        weights = kernel.index_select(2, twice).index_select(1, self.slot)
        return torch.view_as_complex(weights.mul_(as_real(matrix.mT)).unflatten(2, (-1, 2))).mT

    def _mixed(self, alpha: Tensor, weights: Tensor) -> Tensor:
        return alpha[:, :, None] * weights[:, self.slot].mT[:, None]


class Repeated(Dense):
    """The same pilots in every slot: C is a Kronecker product, diagonal in its factors' bases."""

    def __init__(self, grid: Grid, history: History) -> None:
        first = history.slot == 0
        atoms = Atoms(grid, history.subcarriers[first], history.symbols[first])
        super().__init__(history, atoms, torch.arange(len(first), device=first.device))

    def solve(self, y: Tensor) -> Tensor:
        time, space = self._time.to(y.dtype)[:, None], self._space
        y = (y.reshape(len(y), -1, space.shape[1]) @ space.conj()).unflatten(1, (y.shape[1], -1))
        y = time @ (time.mT @ y / self._spectrum[:, None])
        return (y.flatten(1, 2) @ space.mT).reshape(*y.shape[:2], -1)

    def _prepare(self, covariance: Tensor) -> None:
        values, self._space = torch.linalg.eigh(covariance)
        self._space_values = values.clamp(min=0)

    def _factor(self, kernel: Tensor) -> None:
        values, self._time = torch.linalg.eigh(kernel)
        self._time_values = values.clamp(min=0)[..., None]
        self._spectrum = self._time_values * self._space_values[:, None] + self.noise[:, None, None]

    def _log_determinant(self) -> Tensor:
        return self._spectrum.log().sum((1, 2))

    def _inverse(self) -> tuple[Tensor, Tensor]:
        weights = (self._time_values / self._spectrum).sum(1, keepdim=True)
        return self._space * weights @ self._space.mH, self._spectrum.reciprocal().sum((1, 2))

    def _along(self, alpha: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
        space, values = self._space, self._space_values[:, None]
        moved = (self._mixed(alpha, slope).flatten(1, 2) @ space.conj() * values) @ space.mT
        shares = (self._time * (slope @ self._time)).sum(1)[..., None]
        return moved.reshape(alpha.shape), (shares * values / self._spectrum).sum((1, 2))

    def _mixed(self, alpha: Tensor, weights: Tensor) -> Tensor:
        return weights.mT[:, None].to(alpha.dtype) @ alpha.unflatten(2, (weights.shape[1], -1))
