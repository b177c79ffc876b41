"""The Gaussian model of one slot of many pilots, at a cost that is linear in their number."""

import torch
from torch import Tensor

from torchcsi.estimators.offgrid.atoms import Atoms
from torchcsi.estimators.offgrid.grid import Grid
from torchcsi.estimators.offgrid.history import History
from torchcsi.estimators.offgrid.mean_field import CoarseField
from torchcsi.estimators.offgrid.posterior import Evidence, Likelihood, Posterior
from torchcsi.solvers.cg import conjugate_gradients
from torchcsi.tensors import abs2, energy

_TOLERANCE = 1e-4  # of the misfit, which a step of the solver must gain


class Iterative(Posterior):
    """Finds the gains x by conjugate gradients on (ΦᴴΦ/σ² + 1/γ)·x = Φᴴy/σ², with FFTs for Φ.

    Traces and the determinant are the mean field's. `gains` and `evidence` are those of the last
    solve: from α they would magnify what the solver leaves by the SNR of each atom.
    """

    def __init__(self, grid: Grid, history: History) -> None:
        order = torch.arange(len(history.slot), device=history.slot.device)
        super().__init__(history, Atoms(grid, history.subcarriers, history.symbols), order)
        self._y: Tensor | None = None
        self._gains: Tensor = history.y

    def factor(self, kernel: Tensor) -> None:
        self.kernel, self._field = kernel, CoarseField.of(self.atoms, self.power, self.noise)
        self._alpha: Tensor | None = None

    def solve(self, y: Tensor) -> Tensor:
        if y is self._y and self._alpha is not None:
            return self._alpha
        atoms, power, noise = self.atoms, self.power[:, None, None], self.noise[:, None, None]
        shape = (*y.shape[:2], atoms.grid.array.polarisations, *power.shape[3:])
        stiffness = torch.where(power > 0, noise[..., None, None] / power, 0)

        def seen(x: Tensor) -> Tensor:
            return atoms.sample(atoms.grid.to_band(x))

        def apply(x: Tensor, stiffness: Tensor) -> Tensor:
            x = x.view(-1, *shape[1:])
            return atoms.correlate(seen(x), shape[-1]).addcmul_(x, stiffness)

        # The same pilots under other powers start from their last gains.
        x = self._gains if y is self._y and self._gains.shape == shape else y.new_zeros(shape)
        residual = y - seen(x)
        rhs = atoms.correlate(residual, shape[-1]) - stiffness * x
        misfit = energy(residual, 2) + (stiffness * abs2(x)).flatten(1).sum(1)
        scaling = (self.power / (noise + self._field.crowd))[:, None, None].expand(shape)
        tolerance = torch.full_like(misfit, _TOLERANCE)
        step = conjugate_gradients(
            apply,
            (stiffness.to(y.dtype),),
            rhs.flatten(1, 3),
            scaling.flatten(1, 3),
            misfit,
            tolerance,
        )
        self._y, self._gains = y, x + step.view(shape)
        self._alpha = (y - seen(self._gains)) / noise
        return self._alpha

    def gains(self, alpha: Tensor) -> Tensor:
        return self._gains

    def likelihood(self, y: Tensor) -> Likelihood:
        misfit = energy(self.solve(y), 2) * self.noise
        misfit = misfit + (self._found() * self.power).sum((1, 2)) * y.shape[1]
        (own, crowd, t), count = self._field, y.shape[2]
        spanned = (own / crowd.clamp(min=1e-30) * (t[:, None, None] * crowd).log1p()).sum((1, 2))
        log_determinant = spanned + count * (t * self.noise - 1 - t.log())
        return Likelihood(misfit + y.shape[1] * log_determinant, misfit)

    def evidence(self, alpha: Tensor) -> Evidence:
        field, pilots = self._field, torch.full_like(self.noise, alpha.shape[2])
        expected = field.degrees_of_freedom / self.power.clamp(min=1e-30)
        noise = energy(alpha, 2) / alpha.shape[1]
        return Evidence(self._found(), expected, noise, field.precision * pilots, pilots)

    def _found(self) -> Tensor:
        return (abs2(self._gains).sum(2).mean(1).sqrt() / self.power.clamp(min=1e-30)).square()
