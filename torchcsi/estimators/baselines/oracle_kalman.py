"""The exact Kalman filter for the paper's channel, told the support of every slot."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcsi.checks import require, require_memory, require_range
from torchcsi.estimators.base import Estimate, broadcast, check_pilots, count_slots
from torchcsi.sensing.operator import Operators, PilotOperator, slot_operator
from torchcsi.solvers.gaussian import carry_over, invert, predict
from torchcsi.tensors import rows_where

_FLOAT32_NOISE = 2e-4  # noise over one tap's received power, below which float32 breaks down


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

    @torch.no_grad()
    def __call__(self, y: Tensor, theta: Operators) -> Estimate:
        require_range("correlation", self.correlation, -1, 1)
        require_range("noise_var", self.noise_var, 0)
        require(self.tap_power > 0, f"tap_power must be positive, not {self.tap_power}")
        num_slots, first = count_slots(y, theta), slot_operator(theta, 0)
        support = broadcast("support", self.support, y, first.num_taps).bool()
        power = check_pilots(y, first).antenna_gram.mean_power / first.num_pilots
        noise = max(self.noise_var / self.tap_power, 1e-9 * power * first.num_antennas)
        exact = noise < _FLOAT32_NOISE * power * first.num_antennas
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
        out = y.new_zeros(len(y), num_taps * size)
        labels, mean, covariance = rows_where(support[0, :0]), y.new_zeros(0), y.new_zeros(0, 0)
        for t, theta in enumerate(operators):
            old, labels = labels, rows_where(held[t].repeat_interleave(size))
            covariance, mean = carry_over(covariance, mean, old, labels)
            covariance.diagonal().add_(~torch.isin(labels, old))
            precision, weighted = predict(mean, covariance, torch.ones_like(mean), self.correlation)
            on = support[t].repeat_interleave(size)[labels]
            block = theta.antenna_gram.block(rows_where(held[t]))
            covariance = invert(precision.addcmul_(block, on[:, None] & on, value=1 / noise))
            mean = covariance @ (weighted + theta.adjoint(y[t]).T.flatten()[labels] * on / noise)
            out[t, labels] = mean * on
        return out.view(len(y), num_taps, size).mT
