"""Judges an estimator by pilots that it has not seen."""

import torch
from torch import Tensor

from torchcsi.estimators.base import Estimator
from torchcsi.sensing.operator import Operators, PilotOperator, transmit
from torchcsi.tensors import abs2, energy, peak, seeded

_HOLD_OUT_EVERY = 8  # more held pilots judge better, but judge a fit less like the final one


class HoldOut:
    """An eighth of the pilots of y [B, T, P], kept from the estimators.

    Attributes:
        unit: [B, 1], the power in which misses and `received` are given, in double precision.
        received: [B, T], the mean power of a pilot.
        count: how many pilots are held.
        pilot_power: the mean of |symbol|².
    """

    def __init__(self, y: Tensor, theta: Operators) -> None:
        scale, pilots = peak(y, 2), y.shape[-1]
        self.y, self.theta, self._scale = y, theta, scale.where(scale > 0, 1)[:, None, None]
        self.unit = self._scale[..., 0].double().square()
        self.received = energy(y / self._scale) / pilots
        self.count = -(-pilots // _HOLD_OUT_EVERY)
        # Shuffled, because a regular pattern can take every pilot of one cyclic shift.
        shuffle = torch.randperm(pilots, generator=seeded(pilots), device="cpu").to(y.device)
        operators = [theta] if isinstance(theta, PilotOperator) else theta
        self.pilot_power = abs2(operators[0].pilots.symbols).mean()
        order = torch.stack([op.pilots.subcarriers.argsort()[shuffle] for op in operators])
        self._held, self._used = order.tensor_split([self.count], 1)

        def restricted(index: Tensor) -> Operators:
            pairs = zip(operators, index, strict=True)
            parts = [PilotOperator(op.pilots[rows], op.num_taps) for op, rows in pairs]
            return parts[0] if isinstance(theta, PilotOperator) else parts

        self._held_theta, self._used_theta = restricted(self._held), restricted(self._used)

    def misses(self, estimator: Estimator, rows: Tensor) -> Tensor:
        """Squared errors [rows, T, held] in predicting the held pilots at the mean power."""
        y = self.y[rows]
        band = estimator(y.take_along_dim(self._used[None], 2), self._used_theta).band
        predicted = transmit(band.values, self._held_theta, band.in_frequency)
        held = y.take_along_dim(self._held[None], 2) / self._scale[rows]
        # Held pilots that happen to be weak would flatter an estimate of nothing.
        typical = self.received[rows] / abs2(held).mean(2).clamp(min=1e-30)
        return abs2(held - predicted / self._scale[rows]) * typical[..., None]
