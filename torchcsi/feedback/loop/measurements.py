"""Reports as linear measurements for the Kalman filter."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.feedback.loop.kalman import Belief, Expected
from torchcsi.feedback.loop.report import Heard
from torchcsi.tensors import abs2, energy

KEPT = 16  # slots, which are replayed when a user gets a new basis
_UNHEARD = 1e12  # the noise of a report that was lost


class Measurements(NamedTuple):
    """The last reports of B users. The methods change it in place.

    Attributes:
        received: [B], how many since the user last started.
        values: [B, slots, V + 1], oldest first and with the reference last in each.
        variances: [B, slots, V + 1], of their noise.
        noise: [B], that of one value on the air.
    """

    received: Tensor
    values: Tensor
    variances: Tensor
    noise: Tensor

    @classmethod
    def none(cls, users: int, count: int) -> "Measurements":
        values = torch.zeros(users, KEPT, count + 1, dtype=torch.complex64)
        zeros = values.real.new_zeros(users)
        return cls(zeros.long(), values, abs2(values) + _UNHEARD, zeros)

    @property
    def slots_in_use(self) -> list[int]:
        """From the first in which any user was heard."""
        heard = (self.variances[..., 0] < _UNHEARD).any(0)
        return heard.cummax(0).values.nonzero()[:, 0].tolist()

    def forget(self, rows: Tensor) -> None:
        self.received[rows], self.variances[rows] = 0, _UNHEARD

    def append(self, report: Heard, heard: Tensor, belief: Belief, expected: Expected) -> Tensor:
        """Take in the reports of the users `heard` [B]; returns their level over that expected."""
        spread = expected.covariance.diagonal(dim1=1, dim2=2).real.clamp(min=1e-9)
        # The reference fixes the gain and the phase: the channel is taken to have unit power.
        power = energy(belief.mean, 2) + belief.error
        reference = (abs2(expected.mean[:, -1:]) + spread[:, -1:]) / power[:, None]
        level = report.level[:, None] * reference
        self.received.add_(heard)
        self.noise.lerp_(report.noise * level[:, 0], heard / self.received.clamp(1, KEPT).float())
        noise = self.noise[:, None].minimum(level)
        variance = spread[:, :-1] + noise
        surprise = level / variance.mean(1, keepdim=True)
        # A sign stands for the value √(πs)/2 of a variance s, with a noise of (π/2 - 1)·s
        # (Bussgang). Half of any unexpected power counts as noise too.
        scaled = variance * surprise
        values = [report.signs * (math.pi * scaled).sqrt() / 2, reference.sqrt() + 0j]
        of_signs = noise + (math.pi / 2 - 1) * scaled + (scaled - variance).clamp(min=0) / 2
        variances = torch.cat([of_signs, 2 * noise + spread[:, -1:]], 1)
        newest = (torch.cat(values, 1), variances.where(heard[:, None], _UNHEARD))
        for kept, new in zip((self.values, self.variances), newest, strict=True):
            kept.copy_(torch.cat([kept[:, 1:], new[:, None]], 1))
        return surprise[:, 0]
