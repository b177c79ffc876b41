"""Reports as linear measurements for the Kalman filter.

By Bussgang's decomposition, the signs of a complex Gaussian value z of variance s are a linear
measurement with uncorrelated noise:

    signs·√(π·s)/2 = z + noise of variance (π/2 - 1)·s

The report's level gives s. The reference is one more measurement, which fixes gain and phase.
A wrong sign is just more noise. A wrong bit in the level could be far off, so the level is clipped.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.feedback.loop.kalman import ChannelBelief, Forecast
from torchcsi.feedback.loop.report import LoopReport
from torchcsi.feedback.loop.tuning import TUNING
from torchcsi.tensors import abs2, energy

KEPT_SLOTS = 16  # whose reports are replayed when a UE gets a new prior
_UNHEARD = 1e12  # the noise variance of a report that was lost


class Measurements(NamedTuple):
    """The last reports of B UEs. The methods change it in place.

    Attributes:
        received: [B], the number of reports since the UE last started afresh.
        values: [B, slots, V + 1], the oldest slot first, and in each slot the reference last.
        variances: [B, slots, V + 1], of their noise.
        noise: [B], the running mean of the receiver's noise variance in one value.
    """

    received: Tensor
    values: Tensor
    variances: Tensor
    noise: Tensor

    @classmethod
    def none(cls, users: int, num_values: int, device: torch.device) -> "Measurements":
        """Before any report."""
        shape = (users, KEPT_SLOTS, num_values + 1)
        return cls(
            received=torch.zeros(users, dtype=torch.long, device=device),
            values=torch.zeros(shape, dtype=torch.complex64, device=device),
            variances=torch.full(shape, _UNHEARD, dtype=torch.float32, device=device),
            noise=torch.zeros(users, dtype=torch.float32, device=device),
        )

    @property
    def arrived(self) -> Tensor:
        """[B, slots]: which of the kept slots have a report."""
        return self.variances[..., 0] < _UNHEARD

    @property
    def is_settled(self) -> Tensor:
        """[B]: whether a UE is past its first two reports, whose levels cannot be foreseen."""
        return self.received > 2

    def forget(self, users: Tensor) -> None:
        """Drop the reports of the UEs with the indices `users`."""
        self.received[users] = 0
        self.variances[users] = _UNHEARD
        self.noise[users] = 0

    def append(
        self, report: LoopReport, heard: Tensor, belief: ChannelBelief, forecast: Forecast
    ) -> Tensor:
        """Take in the reports of the UEs `heard` [B].

        Returns:
            The surprise [B]: the values' power over the power that `forecast` expects.
        """
        self.received.add_(heard)
        uncertainty = forecast.covariance.diagonal(dim1=1, dim2=2).real.clamp(min=1e-9)
        expected_power = uncertainty + abs2(forecast.mean)
        of_values = expected_power[:, :-1]
        usual_power = of_values.mean(1, keepdim=True) + self.noise[:, None]

        # A report has no scale, so the reference gets the power that a unit channel would give it.
        channel_energy = energy(belief.mean, 2) + belief.error
        reference_power = expected_power[:, -1:] / channel_energy[:, None]
        surprise = report.level[:, None] * reference_power / usual_power
        clipped = surprise.clamp(1 / TUNING.level_limit, TUNING.level_limit)
        value_power = usual_power * clipped.where(self.is_settled[:, None], surprise)

        weight = heard / self.received.clamp(1, KEPT_SLOTS).float()
        self.noise.lerp_(report.noise * value_power[:, 0], weight)
        noise = self.noise[:, None].minimum(value_power)

        expected = of_values + noise
        variance = expected * value_power / expected.mean(1, keepdim=True)
        values = report.signs * (math.pi * variance).sqrt() / 2
        # Half of any unexpected power counts as noise, since the model may not hold its cause.
        unexpected = (variance - expected).clamp(min=0)
        value_noise = noise + (math.pi / 2 - 1) * variance + unexpected / 2
        # The reference sums twice as many pilots as a value, and so has twice its noise.
        reference_noise = 2 * noise + uncertainty[:, -1:]

        # The UE's signs are relative to the reference, whose phase the filter predicts.
        phase = torch.exp(1j * forecast.mean[:, -1:].angle())
        variances = torch.cat([value_noise, reference_noise], 1)
        _push(self.values, phase * torch.cat([values, reference_power.sqrt()], 1))
        _push(self.variances, variances.where(heard[:, None], _UNHEARD))
        return surprise[:, 0]


def _push(history: Tensor, newest: Tensor) -> None:
    """Drop the oldest slot of `history` [B, slots, ·] and add the `newest` [B, ·], in place."""
    history.copy_(torch.cat([history[:, 1:], newest[:, None]], 1))
