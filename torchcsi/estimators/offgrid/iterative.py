"""The posterior for many pilots, at a cost that is linear in their number.

It serves one slot, or several slots with the same pilots. The estimate is exact up to the solver's
tolerance. The traces and the determinant are those of `mean_field.CoupledField`.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.estimators.offgrid.atoms import Atoms
from torchcsi.estimators.offgrid.grid import Grid
from torchcsi.estimators.offgrid.history import History
from torchcsi.estimators.offgrid.mean_field import CoupledField, Coupling
from torchcsi.estimators.offgrid.posterior import Evidence, Likelihood, Posterior
from torchcsi.solvers.cg import conjugate_gradients
from torchcsi.tensors import abs2, as_real, energy

_LEAST_EIGENVALUE = 1e-6  # of K; smaller ones are rounding errors in single precision


class Effort(NamedTuple):
    """How closely the posterior is worked out. The defaults are enough to compare likelihoods.

    Attributes:
        tolerance: the solver stops when a step lowers the misfit by less than this share of it.
        sweeps: of the mean field's fixed-point iteration.
    """

    tolerance: float = 1e-4
    sweeps: int = 6


class _Solution(NamedTuple):
    """The last solve.

    Attributes:
        y: [B, R, n], what it was for.
        alpha: [B, R, n].
        gains: [B, S modes, R, Q, A, D].
        modes: U [B, S, S] as it was then.
    """

    y: Tensor
    alpha: Tensor
    gains: Tensor
    modes: Tensor


class Iterative(Posterior):
    """Finds the gains x by preconditioned conjugate gradients on (ΦᴴΦ + σ²/γ)·x = Φᴴy.

    With several slots, the eigenvectors U of K = U·diag(λ)·Uᵀ first turn them into independent
    modes in time. Mode j is then a problem of one slot with the powers λ_j·γ.

    α is (y - Φx)/σ². The methods that take α use the gains of the solve that returned it. To get
    the gains from α, as the exact forms do, would magnify the solver's error by each atom's SNR.

    Attributes:
        field: the mean field as last factored, with one row per UE and mode.
    """

    field: CoupledField
    _modes: Tensor  # U [B, S slots, S modes]
    _eigenvalues: Tensor  # λ [B, S]
    _mode_power: Tensor  # λ·γ [B·S, A, D]
    _mode_noise: Tensor  # σ² [B·S]

    def __init__(self, grid: Grid, history: History, effort: Effort | None = None) -> None:
        first = history.slot == 0
        atoms = Atoms(grid, history.subcarriers[first], history.symbols[first])
        super().__init__(history, atoms, torch.arange(history.num_pilots, device=first.device))
        self.coupling = Coupling(atoms)
        self._effort = effort or Effort()
        self._last: _Solution | None = None
        self._last_is_current = False

    def factor(self, kernel: Tensor) -> None:
        self.kernel = kernel
        eigenvalues, modes = torch.linalg.eigh(self.among_live(kernel).double())
        self._modes = modes.to(kernel.dtype)
        self._eigenvalues = eigenvalues.clamp(min=_LEAST_EIGENVALUE).to(kernel.dtype)
        self._mode_power = (self._eigenvalues[..., None, None] * self.power[:, None]).flatten(0, 1)
        self._mode_noise = self.noise.repeat_interleave(self.num_slots)
        self.field = CoupledField(
            self.coupling, self._mode_power, self._mode_noise, self._effort.sweeps
        )
        self._last_is_current = False

    def solve(self, y: Tensor) -> Tensor:
        start = None
        if self._last is not None and self._last.y is y:
            if self._last_is_current:
                return self._last.alpha
            # The same y under another model starts from its last gains.
            start = _mixed(self._modes.mT @ self._last.modes, self._last.gains).flatten(0, 1)

        by_slot = y.unflatten(2, (self.num_slots, -1)).transpose(1, 2)
        by_mode = _mixed(self._modes.mT, by_slot).flatten(0, 1)
        gains = self._solve_modes(by_mode, start)
        residual = self._by_user(by_mode - self.atoms.receive(gains))
        alpha = _mixed(self._modes, residual).transpose(1, 2).flatten(2) / self.noise[:, None, None]
        self._last = _Solution(y, alpha, self._by_user(gains), self._modes)
        self._last_is_current = True
        return alpha

    def likelihood(self, y: Tensor) -> Likelihood:
        """yᴴC⁻¹y is the least value of ‖y - Φx‖²/σ² + Σ|x|²/γ."""
        misfit = self.misfit(y)
        log_determinant = self._by_user(self.field.log_determinant()).sum(1)
        return Likelihood(misfit + y.shape[1] * log_determinant, misfit)

    def misfit(self, y: Tensor) -> Tensor:
        """That of `likelihood`, without the work for the determinant."""
        alpha = self.solve(y)
        return energy(alpha, 2) * self.noise + self._relative_energy(alpha).sum((1, 2))

    def gains(self, alpha: Tensor) -> Tensor:
        """Mode j holds x_j = λ_j·γ·Φᴴα_j, and the newest slot weighs the slots' α by K."""
        correlation = (self.kernel[:, -1] * self.live)[:, None]
        weights = correlation @ self._modes / self._eigenvalues[:, None]
        return _mixed(weights, self._mode_gains(alpha))[:, 0]

    def on_newest_slot(self, alpha: Tensor) -> Tensor:
        correlation = self.kernel[:, -1] * self.live
        return (alpha.unflatten(2, (self.num_slots, -1)) * correlation[:, None, :, None]).sum(2)

    def evidence(self, alpha: Tensor) -> Evidence:
        num_antennas = alpha.shape[1]
        response = self._by_user(self.field.response) * self._eigenvalues[..., None, None]
        trace = self._by_user(self.field.precision).sum(1) * self.atoms.num_pilots
        return self.evidence_of_live_slots(
            alpha,
            found=self._relative_energy(alpha) / (num_antennas * self.power).clamp(min=1e-30),
            expected=response.sum(1) * self.atoms.energy,
            trace=trace,
        )

    def newton_step(self, alpha: Tensor, kernel_slope: Tensor) -> Tensor:
        """The curvature is the mean field's Fisher information, R·tr(C⁻¹C'C⁻¹C')."""
        num_antennas = alpha.shape[1]
        slope = self._modes.mT @ self.among_live(kernel_slope) @ self._modes

        # αᴴC'α, from √γ·Φᴴα_j of each mode.
        amplitude = self._eigenvalues[..., None, None] * self.power.sqrt()[:, None]
        matched = self._mode_gains(alpha) / amplitude.clamp(min=1e-20)[:, :, None, None]
        matched = as_real(matched, 4)
        found = (slope * (matched @ matched.mT)).sum((1, 2))

        # Each mode's degrees of freedom and resolved share per atom, both over its eigenvalue.
        response = self._by_user(self.field.response)
        freedom = (response * (self.power * self.atoms.energy)[:, None]).flatten(2)
        resolved = self._by_user(self.field.resolved).flatten(2) / self._eigenvalues[..., None]
        expected = (slope.diagonal(dim1=1, dim2=2) * freedom.sum(2)).sum(1)
        information = (slope.square() * (freedom @ resolved.mT)).sum((1, 2))
        return (found / num_antennas - expected) / information.clamp(min=1e-20)

    def _solve_modes(self, y: Tensor, start: Tensor | None) -> Tensor:
        """The gains [B·S, R, Q, A, D] for y [B·S, R, P], from the gains `start` or from zero."""
        atoms = self.atoms
        power = self._mode_power[:, None, None]
        num_delays = power.shape[-1]
        shape = (*y.shape[:2], self.grid.array.polarisations, *power.shape[-2:])
        ridge = torch.where(power > 0, self._mode_noise.view(-1, 1, 1, 1, 1) / power, 0)

        def normal_product(gains: Tensor, ridge: Tensor) -> Tensor:
            gains = gains.view(-1, *shape[1:])
            return atoms.correlate(atoms.receive(gains), num_delays).addcmul_(gains, ridge)

        if start is None:
            gradient = atoms.correlate(y, num_delays)
            misfit = energy(y, 2)
        else:
            residual = y - atoms.receive(start)
            gradient = atoms.correlate(residual, num_delays) - ridge * start
            misfit = energy(residual, 2) + (ridge * abs2(start)).flatten(1).sum(1)

        # This preconditioner gives each atom its share of the dimensions that it overlaps.
        preconditioner = power * self.field.response[:, None, None]
        change = conjugate_gradients(
            normal_product,
            parameters=(ridge.to(y.dtype),),
            rhs=gradient.flatten(1, 3),
            preconditioner=preconditioner.expand(shape).flatten(1, 3),
            misfit=misfit,
            tolerance=torch.full_like(misfit, self._effort.tolerance),
        ).view(shape)
        return change if start is None else change.add_(start)

    def _mode_gains(self, alpha: Tensor) -> Tensor:
        assert self._last is not None and alpha is self._last.alpha, "α is not of the last solve"
        return self._last.gains

    def _relative_energy(self, alpha: Tensor) -> Tensor:
        """|x|²/(λ·γ) [B, A, D], summed over the modes, the UE's antennas and the polarisations."""
        by_mode = abs2(self._mode_gains(alpha)).sum((2, 3))
        return (by_mode / self._by_user(self._mode_power).clamp(min=1e-30)).sum(1)

    def _by_user(self, rows: Tensor) -> Tensor:
        """[B·S, ...] to [B, S, ...]."""
        return rows.unflatten(0, (-1, self.num_slots))


def _mixed(weights: Tensor, values: Tensor) -> Tensor:
    """The real `weights` [B, I, J] times the complex `values` [B, J, ...]: [B, I, ...]."""
    if weights.shape[2] == 1:
        return values * weights.view(-1, *[1] * (values.ndim - 1))
    mixed = weights.to(values.dtype) @ values.flatten(2)
    return mixed.unflatten(2, values.shape[2:])
