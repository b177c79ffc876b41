"""The two forms of the posterior that build the covariance C, and so are exact.

Both give the same answers. `Stacked` serves any pilots by a Cholesky factorisation of all of them.
`Repeated` is quicker where every slot has the same pilots, since C is then a Kronecker product.
"""

from abc import abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.estimators.offgrid.atoms import Atoms
from torchcsi.estimators.offgrid.grid import Grid
from torchcsi.estimators.offgrid.history import History
from torchcsi.estimators.offgrid.posterior import Evidence, Likelihood, Posterior
from torchcsi.tensors import abs2, as_real, inner, rows_where


class _Inverse(NamedTuple):
    """K ∘ C⁻¹ [B, ·, ·] on the rows of the atoms, and tr C⁻¹ [B]."""

    weighted: Tensor
    trace: Tensor


class _Derivative(NamedTuple):
    """For a derivative C' of the covariance: C'·α [B, R, n], and tr(C⁻¹·C') [B]."""

    times_alpha: Tensor
    trace: Tensor


class Exact(Posterior):
    """What the two exact forms share."""

    def assume(self, power: Tensor, noise: Tensor, live: Tensor) -> None:
        super().assume(power, noise, live)
        self._take_covariance(
            self.atoms.covariance(self.grid.lag_spectrum(power, self.atoms.num_lags))
        )

    def factor(self, kernel: Tensor) -> None:
        self.kernel = kernel
        self._factor(self.among_live(kernel))

    def likelihood(self, y: Tensor) -> Likelihood:
        misfit = inner(y, self.solve(y), 2)
        return Likelihood(misfit + y.shape[1] * self._log_determinant(), misfit)

    def gains(self, alpha: Tensor) -> Tensor:
        matched = self.atoms.correlate(self.on_newest_slot(alpha), self.power.shape[2])
        return matched * self.power[:, None, None]

    def on_newest_slot(self, alpha: Tensor) -> Tensor:
        correlation = self.kernel[:, -1] * self.live
        return self._weigh_slots(alpha, correlation[..., None])[:, :, 0]

    def evidence(self, alpha: Tensor) -> Evidence:
        num_delays = self.power.shape[2]
        num_antennas = alpha.shape[1]

        # An atom has an independent gain in each mode in time, and their evidence adds up.
        modes = self._weigh_slots(alpha, self.kernel_root() * self.live[..., None])
        found = torch.zeros_like(self.power)
        for mode in modes.unbind(2):
            found = found + abs2(self.atoms.correlate(mode, num_delays)).sum((1, 2))

        inverse = self._inverse()
        return self.evidence_of_live_slots(
            alpha,
            found=found / num_antennas,
            expected=self.atoms.quadratic_forms(inverse.weighted, num_delays),
            trace=inverse.trace,
        )

    def newton_step(self, alpha: Tensor, kernel_slope: Tensor) -> Tensor:
        """The curvature is the average information αᴴC'C⁻¹C'α, which takes only one solve.

        See Gilmour, Thompson and Cullis, Biometrics 1995.
        """
        derivative = self._derivative(alpha, self.among_live(kernel_slope))
        moved = derivative.times_alpha
        gradient = inner(alpha, moved, 2) - alpha.shape[1] * derivative.trace
        information = inner(moved, self.solve(moved), 2)
        return gradient / information.clamp(min=1e-20)

    @abstractmethod
    def _take_covariance(self, covariance: Tensor) -> None:
        """Take the lower triangle of Φ·diag(γ)·Φᴴ."""

    @abstractmethod
    def _factor(self, kernel: Tensor) -> None:
        """Factor C under a K that is zero for the slots that do not count."""

    @abstractmethod
    def _log_determinant(self) -> Tensor:
        """log det C, [B]."""

    @abstractmethod
    def _inverse(self) -> _Inverse: ...

    @abstractmethod
    def _derivative(self, alpha: Tensor, kernel_slope: Tensor) -> _Derivative:
        """For C' = kernel_slope ∘ Φ·diag(γ)·Φᴴ."""

    @abstractmethod
    def _weigh_slots(self, alpha: Tensor, weights: Tensor) -> Tensor:
        """α [B, R, n] under J sets of `weights` [B, S, J]: [B, R, J, rows of the atoms]."""


class Stacked(Exact):
    """One Cholesky factorisation C = L·Lᴴ over the pilots of all slots."""

    _covariance: Tensor
    _live_kernel: Tensor
    _lower: Tensor
    _known_inverse: Tensor | None

    def __init__(self, grid: Grid, history: History) -> None:
        subcarriers, order = history.subcarriers.sort(stable=True)
        super().__init__(history, Atoms(grid, subcarriers, history.symbols[order]), order)

    def assume_one_slot_of_spectrum(self, power: Tensor, noise: Tensor, spectrum: Tensor) -> None:
        """`assume_one_slot`, for a caller that has γ's `Grid.lag_spectrum` already."""
        ones = torch.ones_like(noise.detach())
        Posterior.assume(self, power, noise, ones.bool()[:, None])
        self._take_covariance(self.atoms.covariance(spectrum))
        self.factor(ones[:, None, None])

    def solve(self, y: Tensor) -> Tensor:
        whitened = torch.linalg.solve_triangular(self._lower, y.mT, upper=False)
        return torch.linalg.solve_triangular(self._lower.mH, whitened, upper=True).mT

    def rescale(self, factor: Tensor) -> None:
        """C only changes its scale, so it need not be factored again."""
        per_matrix = factor[:, None, None]
        self.power = self.power * per_matrix
        self.noise = self.noise * factor
        self._covariance.mul_(per_matrix)
        self._lower.mul_(per_matrix.sqrt())
        self._known_inverse = None

    def _take_covariance(self, covariance: Tensor) -> None:
        self._covariance = covariance

    def _factor(self, kernel: Tensor) -> None:
        self._live_kernel = kernel
        self._known_inverse = None
        system = self._times_kernel(self._covariance, kernel)
        diagonal = system.diagonal(dim1=1, dim2=2)
        without_noise = diagonal.clone()
        noise = self.noise.detach()[:, None]
        diagonal.add_(noise)
        self._lower, failed = torch.linalg.cholesky_ex(system)

        # With a clean line of sight, rounding can outweigh the noise. More noise is the way out.
        while len(rows := rows_where(failed > 0)) and noise.max() < 1e12:
            noise = 10 * noise
            diagonal.copy_(without_noise + noise)
            self._lower[rows], failed[rows] = torch.linalg.cholesky_ex(system[rows])
        diagonal.copy_(without_noise)  # for one slot, `system` is the covariance itself

    def _log_determinant(self) -> Tensor:
        return 2 * self._lower.diagonal(dim1=1, dim2=2).real.log().sum(1)

    def _inverse(self) -> _Inverse:
        inverse = self._plain_inverse()
        trace = inverse.diagonal(dim1=1, dim2=2).real.sum(1)
        return _Inverse(self._times_kernel(inverse, self._live_kernel), trace)

    def _plain_inverse(self) -> Tensor:
        if self._known_inverse is None:
            self._known_inverse = torch.cholesky_inverse(self._lower)
        return self._known_inverse

    def _derivative(self, alpha: Tensor, kernel_slope: Tensor) -> _Derivative:
        # Only one triangle of C' is stored. Its diagonal is zero, so the other is its mirror image.
        triangle = self._times_kernel(self._covariance, kernel_slope).mT
        times_alpha = alpha @ triangle + (alpha.conj() @ triangle.mT).conj()
        return _Derivative(times_alpha, 2 * inner(triangle, self._plain_inverse().mT, 2))

    def _times_kernel(self, matrix: Tensor, kernel: Tensor) -> Tensor:
        """kernel ∘ matrix, for a column-major `matrix` [B, n, n]."""
        if kernel.shape[1] == 1:
            return matrix
        # The kernel is real, so real arithmetic does it at a quarter of the work.
        slot_of_part = self.slot.repeat_interleave(2)
        weights = kernel.index_select(2, slot_of_part).index_select(1, self.slot)
        parts = weights.mul_(as_real(matrix.mT))
        return torch.view_as_complex(parts.unflatten(2, (-1, 2))).mT

    def _weigh_slots(self, alpha: Tensor, weights: Tensor) -> Tensor:
        by_pilot = weights[:, self.slot].mT
        return alpha[:, :, None] * by_pilot[:, None]


class Repeated(Exact):
    """The same P pilots in every slot, so that C = K ⊗ Φ·diag(γ)·Φᴴ + σ²I.

    With K = U·diag(λ)·Uᵀ and Φ·diag(γ)·Φᴴ = V·diag(μ)·Vᴴ, C has the eigenvectors U ⊗ V and the
    eigenvalues λ_i·μ_j + σ². More slots then cost almost nothing.
    """

    _pilot_vectors: Tensor  # V [B, P, P]
    _pilot_values: Tensor  # μ [B, 1, P]
    _slot_vectors: Tensor  # U [B, S, S]
    _slot_values: Tensor  # λ [B, S, 1]
    _eigenvalues: Tensor  # of C, [B, S, P]

    def __init__(self, grid: Grid, history: History) -> None:
        first = history.slot == 0
        atoms = Atoms(grid, history.subcarriers[first], history.symbols[first])
        super().__init__(history, atoms, torch.arange(len(first), device=first.device))

    def solve(self, y: Tensor) -> Tensor:
        slot_vectors = self._slot_vectors.to(y.dtype)[:, None]
        by_slot = y.reshape(len(y), -1, self.atoms.num_pilots)
        rotated = (by_slot @ self._pilot_vectors.conj()).unflatten(1, (y.shape[1], -1))
        divided = slot_vectors.mT @ rotated / self._eigenvalues[:, None]
        alpha = (slot_vectors @ divided).flatten(1, 2) @ self._pilot_vectors.mT
        return alpha.reshape(y.shape)

    def _take_covariance(self, covariance: Tensor) -> None:
        values, self._pilot_vectors = torch.linalg.eigh(covariance)
        self._pilot_values = values.clamp(min=0)[:, None]

    def _factor(self, kernel: Tensor) -> None:
        values, self._slot_vectors = torch.linalg.eigh(kernel)
        self._slot_values = values.clamp(min=0)[..., None]
        self._eigenvalues = self._slot_values * self._pilot_values + self.noise[:, None, None]

    def _log_determinant(self) -> Tensor:
        return self._eigenvalues.log().sum((1, 2))

    def _inverse(self) -> _Inverse:
        weights = (self._slot_values / self._eigenvalues).sum(1, keepdim=True)
        weighted = self._pilot_vectors * weights @ self._pilot_vectors.mH
        return _Inverse(weighted, self._eigenvalues.reciprocal().sum((1, 2)))

    def _derivative(self, alpha: Tensor, kernel_slope: Tensor) -> _Derivative:
        mixed = self._weigh_slots(alpha, kernel_slope).flatten(1, 2)
        rotated = mixed @ self._pilot_vectors.conj()
        times_alpha = (rotated * self._pilot_values) @ self._pilot_vectors.mT

        value_slopes = (self._slot_vectors * (kernel_slope @ self._slot_vectors)).sum(1)
        trace = (value_slopes[..., None] * self._pilot_values / self._eigenvalues).sum((1, 2))
        return _Derivative(times_alpha.reshape(alpha.shape), trace)

    def _weigh_slots(self, alpha: Tensor, weights: Tensor) -> Tensor:
        by_slot = alpha.unflatten(2, (self.num_slots, -1))
        return weights.mT[:, None].to(alpha.dtype) @ by_slot
