"""The exact Kalman filter for the paper's channel, told the support of every slot."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcsi.arguments import checks_arguments
from torchcsi.checks import require, require_memory, require_range
from torchcsi.estimators.base import Estimate, broadcast, check_pilots, count_slots
from torchcsi.gradients import USE_AN_UNROLLED_ESTIMATOR, without_gradient
from torchcsi.sensing.operator import Operators, PilotOperator, slot_operator
from torchcsi.tensors import rows_where

_FLOAT32_NOISE = 2e-4  # noise over one tap's received power, below which float32 breaks down
_FLOAT32_DRIFT = 2e-4  # the same for 1 - ρ², by which `_predicted` divides
_LEAST_DRIFT = 1e-10  # stands in for a static channel


@checks_arguments
@dataclass(frozen=True, eq=False)
class OracleKalman:
    """The bound for causal estimators. Call it with (y [..., T, P], theta).

    Attributes:
        support: [..., T slots, L taps], boolean.
        correlation: ρ of the amplitudes, which run on while a tap is off.
        noise_var: noise variance of one pilot.
        tap_power: variance of an active tap on one antenna.
    """

    support: Tensor
    correlation: float
    noise_var: float
    tap_power: float = 1.0

    @without_gradient("OracleKalman", USE_AN_UNROLLED_ESTIMATOR)
    def __call__(self, y: Tensor, theta: Operators) -> Estimate:
        require_range("correlation", self.correlation, -1, 1)
        require_range("noise_var", self.noise_var, 0)
        require(self.tap_power > 0, f"tap_power must be positive, not {self.tap_power}")
        num_slots, first = count_slots(y, theta), slot_operator(theta, 0)
        support = broadcast("support", self.support, y, first.num_taps).bool()
        power = check_pilots(y, first).antenna_gram.mean_power / first.num_pilots
        noise = max(self.noise_var / self.tap_power, 1e-9 * power * first.num_antennas)
        exact = noise < _FLOAT32_NOISE * power * first.num_antennas
        exact |= 1 - self.correlation**2 < _FLOAT32_DRIFT
        flat = y.reshape(-1, *y.shape[-2:]).to(torch.complex128 if exact else y.dtype)
        operators = [check_pilots(flat, slot_operator(theta, t)) for t in range(num_slots)]
        users = zip(flat, support.reshape(len(flat), num_slots, -1), strict=True)
        channel = torch.stack([self._filter(*user, operators, noise) for user in users])
        return Estimate(channel.reshape(*y.shape[:-1], *channel.shape[-2:]).to(y.dtype), support)

    def _filter(
        self, y: Tensor, support: Tensor, operators: list[PilotOperator], noise: float
    ) -> Tensor:
        size, num_taps = operators[0].num_antennas, support.shape[1]
        # A tap that is off matters only between two slots in which it is on; dropping the others
        # from the state is exact marginalisation.
        held = (support.cumsum(0) > 0) & (support.flip(0).cumsum(0).flip(0) > 0)
        require_memory("the Kalman covariance", (int(held.sum(1).max()) * size) ** 2 * y.itemsize)
        out = y.new_zeros(len(y), num_taps, size)
        taps, precision, mean = rows_where(held[0, :0]), y.new_zeros(0, 0), y.new_zeros(0)
        for t, theta in enumerate(operators):
            old, taps = taps, rows_where(held[t])
            precision, mean = _predicted(precision, mean, old, taps, self.correlation, size)
            on = support[t, taps].repeat_interleave(size)
            if not y[t].any():  # a missed slot gives the prediction
                out[t, taps] = (mean * on).view(-1, size)
                continue
            block = theta.antenna_gram.block(taps)
            if not on.all():
                block *= on[:, None] & on
            weighted = precision @ mean + theta.adjoint(y[t]).T[taps].flatten() * on / noise
            precision.add_(block, alpha=1 / noise)
            lower = torch.linalg.cholesky(precision.mT).conj()
            half = torch.linalg.solve_triangular(lower, weighted[:, None], upper=False)
            mean = torch.linalg.solve_triangular(lower.mH, half, upper=True)[:, 0]
            out[t, taps] = (mean * on).view(-1, size)
        return out.mT


def _predicted(
    precision: Tensor, mean: Tensor, old: Tensor, taps: Tensor, rho: float, size: int
) -> tuple[Tensor, Tensor]:
    """The belief about `taps` one slot on, from that about the `old` ones, `size` entries each.

    With q = 1 - ρ² and D the mask of the taps that stay, their precision J becomes
    (I - ρ²·(q·J + ρ²·D)⁻¹)/q by Woodbury's identity, at one inversion. A new tap has unit variance.
    """
    drift, count = max(1 - rho**2, _LEAST_DRIFT), len(taps) * size
    stays, stayed = torch.isin(old, taps), torch.isin(taps, old)
    ahead, moved = torch.eye(count, dtype=mean.dtype, device=mean.device), mean.new_zeros(count)
    if not stays.any():
        return ahead, moved
    source, target = (rows_where(x.repeat_interleave(size)) for x in (stays, stayed))
    system = precision * drift
    system.diagonal()[source] += 1 - drift
    inverse = torch.cholesky_inverse(torch.linalg.cholesky(system.mT)).mT
    kept = inverse.index_select(0, source).index_select(1, source).mul_((drift - 1) / drift)
    kept.diagonal().add_(1 / drift)
    ahead[target] = kept.new_zeros(len(target), count).index_copy_(1, target, kept)
    moved[target] = rho * mean[source]
    return ahead, moved
