"""Linear estimators on a given support: the oracle bounds, and LS on every tap."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcsi.arguments import checks_arguments
from torchcsi.checks import require_range
from torchcsi.estimators.base import Estimate, SlotEstimator, broadcast
from torchcsi.sensing.operator import PilotOperator
from torchcsi.solvers.regression import Regression

_TOLERANCE = 1e-4  # tight, because a bound must not gain or lose from stopping early


def _fit_on(y: Tensor, theta: PilotOperator, support: Tensor, ridge: Tensor | None) -> Estimate:
    problem = Regression.of(theta.beam_gram, y, _TOLERANCE)
    fit = problem.solve(problem.empty(), support, ridge)
    return Estimate(problem.gram.to_antennas(fit.taps), support)


@dataclass(frozen=True, eq=False)
class LeastSquares(SlotEstimator):
    """Θ†y, of minimum norm when underdetermined. Call it with (y [..., P], theta).

    Attributes:
        support: the taps to fit, [..., L] boolean; all of them if None. With the true support
            this is oracle LS.
    """

    support: Tensor | None = None

    def _side_information(self, y: Tensor, theta: PilotOperator) -> list[Tensor]:
        support = True if self.support is None else self.support
        return [broadcast("support", support, y, theta.num_taps).bool()]

    def _estimate(self, y: Tensor, theta: PilotOperator, scale: Tensor, *known: Tensor) -> Estimate:
        return _fit_on(y, theta, known[0], None)


@checks_arguments
@dataclass(frozen=True, eq=False)
class OracleLMMSE(SlotEstimator):
    """The best estimate from one slot, given the support. Call it with (y [..., P], theta).

    Attributes:
        tap_power: [..., L], the variance of each tap on one antenna; zero off the support.
        noise_var: noise variance of one pilot.
    """

    tap_power: Tensor
    noise_var: float

    def _side_information(self, y: Tensor, theta: PilotOperator) -> list[Tensor]:
        require_range("noise_var", self.noise_var, 0)
        return [broadcast("tap_power", self.tap_power, y, theta.num_taps).to(y.real.dtype)]

    def _estimate(self, y: Tensor, theta: PilotOperator, scale: Tensor, *known: Tensor) -> Estimate:
        support = known[0] > 0
        ridge = torch.where(support, self.noise_var / known[0], 0)
        return _fit_on(y, theta, support, ridge[..., None])
