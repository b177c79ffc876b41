"""The paper's Kalman baseline, which does not know the channel's autocorrelation."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcsi.checks import require, require_range
from torchcsi.estimators.base import Estimate, check_pilots
from torchcsi.estimators.recursive import RecursiveEstimator
from torchcsi.sensing.operator import PilotOperator
from torchcsi.solvers.regression import Regression
from torchcsi.tensors import peak

_TOLERANCE = 1e-3  # the system is wide, so the solver converges slowly


@dataclass(frozen=True, kw_only=True)
class WhiteKalman(RecursiveEstimator[tuple[Tensor, float]]):
    """Kalman filter whose prior spreads the power evenly over all M·L coefficients.

    The error covariance is kept as a multiple of the identity. Call it with
    (y [..., T, P], theta).

    Attributes:
        tap_power: prior variance of a coefficient.
        correlation: of the whole channel, from one slot to the next.
        noise_var: noise variance of one pilot.
    """

    tap_power: float
    correlation: float
    noise_var: float

    def __post_init__(self) -> None:
        require(self.tap_power > 0, f"tap_power must be positive, not {self.tap_power}")
        require_range("correlation", self.correlation, -1, 1)
        require_range("noise_var", self.noise_var, 0)

    @torch.no_grad()
    def step(
        self, y: Tensor, theta: PilotOperator, state: tuple[Tensor, float] | None = None
    ) -> tuple[Estimate, tuple[Tensor, float]]:
        theta = check_pilots(y, theta)
        gram, rho = theta.beam_gram, self.correlation
        mean, variance = state or (y.new_zeros(len(y), theta.num_antennas, theta.num_taps), 1.0)
        mean, variance = rho * mean, rho**2 * variance + 1 - rho**2
        innovation = y - theta(mean)
        scale = peak(innovation)[:, None]
        problem = Regression.of(gram, innovation / scale.where(scale > 0, 1), _TOLERANCE)
        ridge = scale.new_full((1, 1, 1), self.noise_var / (variance * self.tap_power))
        empty = problem.empty()
        fit = problem.solve(empty, ~empty.support, ridge)
        mean = mean + gram.to_antennas(fit.taps) * scale[..., None]
        information, _ = gram.information(scale.new_full((1, 1), theta.num_taps), ridge)
        ridge = ridge.clamp(min=gram.least_ridge)
        return Estimate(mean), (mean, variance * float((ridge / (ridge + information)).mean()))
