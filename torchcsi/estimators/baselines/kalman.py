"""The paper's Kalman baseline, which does not know the channel's autocorrelation."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcsi.arguments import checks_arguments
from torchcsi.checks import require, require_range
from torchcsi.estimators.base import Estimate, broadcast, check_pilots
from torchcsi.estimators.recursive import RecursiveEstimator
from torchcsi.gradients import USE_AN_UNROLLED_ESTIMATOR, without_gradient
from torchcsi.sensing.operator import PilotOperator
from torchcsi.solvers.regression import Regression
from torchcsi.tensors import peak

_TOLERANCE = 1e-3  # the system is wide, so the solver converges slowly


@checks_arguments
@dataclass(frozen=True, kw_only=True)
class WhiteKalman(RecursiveEstimator[tuple[Tensor, Tensor]]):
    """Kalman filter whose prior spreads the power evenly over all M·L coefficients.

    The error covariance is kept as a multiple of the identity. Call it with
    (y [..., T, P], theta). A slot of zeros was missed, and gives the prediction.

    Attributes:
        tap_power: prior variance of a coefficient.
        correlation: of the whole channel, from one slot to the next.
        noise_var: noise variance of one pilot; a number, or one for each user [B].
    """

    tap_power: float
    correlation: float
    noise_var: float | Tensor

    def __post_init__(self) -> None:
        require(self.tap_power > 0, f"tap_power must be positive, not {self.tap_power}")
        require_range("correlation", self.correlation, -1, 1)
        require_range("noise_var", float(torch.as_tensor(self.noise_var, device="cpu").min()), 0)

    def chunk_rows(self, y: Tensor, theta: PilotOperator) -> int:
        if isinstance(self.noise_var, Tensor) and self.noise_var.ndim:
            return len(self.noise_var)
        return super().chunk_rows(y, theta)

    @without_gradient("WhiteKalman", USE_AN_UNROLLED_ESTIMATOR)
    def step(
        self, y: Tensor, theta: PilotOperator, state: tuple[Tensor, Tensor] | None = None
    ) -> tuple[Estimate, tuple[Tensor, Tensor]]:
        theta = check_pilots(y, theta)
        gram, rho = theta.beam_gram, self.correlation
        shape = (len(y), theta.num_antennas, theta.num_taps)
        mean, variance = state or (y.new_zeros(shape), y.real.new_ones(len(y)))
        mean, variance = rho * mean, rho**2 * variance + 1 - rho**2
        heard = y.any(1)
        innovation = (y - theta(mean)) * heard[:, None]
        scale = peak(innovation)[:, None]
        problem = Regression.of(gram, innovation / scale.where(scale > 0, 1), _TOLERANCE)
        noise_var = broadcast("noise_var", self.noise_var, y).to(variance.dtype)
        ridge = (noise_var / (variance * self.tap_power))[:, None, None]
        empty = problem.empty()
        fit = problem.solve(empty, ~empty.support, ridge)
        mean = mean + gram.to_antennas(fit.taps) * scale[..., None]
        information, _ = gram.information(scale.new_full((1, 1), theta.num_taps), ridge)
        ridge = ridge.clamp(min=gram.least_ridge)
        remaining = (ridge / (ridge + information)).mean((1, 2))
        return Estimate(mean), (mean, variance * remaining.where(heard, 1))
