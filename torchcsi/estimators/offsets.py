"""A slot's own gain, phase and timing, as radios without a common clock give each packet.

A slot is gain·exp(-j2πk·timing/N) times the channel that the earlier slots describe.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.channels.multipath import delay_ramp
from torchcsi.tensors import abs2, as_real, energy

_FINENESS = 16  # timings tried in one tap; `refined` does the rest
_COHERENT = 0.5  # share of a slot that the prediction must explain for a gain to be believed


class Offset(NamedTuple):
    """A complex gain [B] and a timing [B] in taps."""

    gain: Tensor
    timing: Tensor

    def factor(self, subcarriers: Tensor, size: int) -> Tensor:
        """What it multiplies `subcarriers` [P] of N = `size` by: [B, P]."""
        return self.gain[:, None] * delay_ramp(self.timing, subcarriers, size, self.gain.dtype)

    def where(self, applies: Tensor, other: "Offset | None" = None) -> "Offset":
        """For the users [B] to whom it does not apply, the `other` offset or none."""
        gain, timing = other or (1, 0)
        return Offset(self.gain.where(applies, gain), self.timing.where(applies, timing))

    def followed_by(self, other: "Offset") -> "Offset":
        """Both offsets together."""
        return Offset(self.gain * other.gain, self.timing + other.timing)


def find_offset(
    y: Tensor, predicted: Tensor, subcarriers: Tensor, size: int, reach: int
) -> tuple[Offset, Tensor]:
    """The offset, within `reach` taps, that best takes `predicted` to y, both [B, R, P].

    Also returns the nats [B] by which that is likelier than no offset, less what chance gives.
    """
    terms = (y * predicted.conj()).sum(1)
    spread = terms.new_zeros(len(y), size).index_add_(1, subcarriers, terms)
    steps = torch.arange(-reach * _FINENESS, reach * _FINENESS + 1, device=y.device)
    overlaps = torch.fft.ifft(spread, _FINENESS * size, norm="forward")[:, steps]
    received, expected = energy(y, 2) + 1e-30, energy(predicted, 2) + 1e-30

    def nats(explained: Tensor) -> Tensor:
        return -y[0].numel() * (1 - explained).clamp(min=1e-6).log()

    explained = abs2(overlaps) / (received * expected)[:, None]
    # A far timing is one of many, and must be the likelier for it.
    score, best = (
        nats(explained) - 2 * (1 + steps.abs().to(received.dtype) / _FINENESS).log()
    ).max(1)
    overlap = overlaps.gather(1, best[:, None])[:, 0]
    share = explained.gather(1, best[:, None])[:, 0]
    coherent = share > _COHERENT
    louder = _beyond_doubt((overlap.abs() / expected).clamp(min=1e-30).log(), share, y[0].numel())
    gain = (overlap.sgn() * (louder * coherent).exp()).where(overlap != 0, 1)
    # Without an offset the prediction may still have faded, unless it is plainly right.
    plain = terms.sum(1).real
    fading = torch.where(coherent, 1, (plain / expected).clamp(0, 1))
    none = nats((2 * fading * plain - fading.square() * expected) / received)
    timing = steps[best].to(received.dtype) / _FINENESS
    return Offset(gain, timing), score - none - 3


def _beyond_doubt(louder: Tensor, explained: Tensor, pilots: int) -> Tensor:
    """A gain in nepers [B], less what a prediction that `explained` only so much could fake."""
    missed = (1 - explained).clamp(min=0)
    doubt = missed + (2 * missed / pilots).sqrt()
    return louder * (1 - doubt.square() / louder.square().clamp(min=1e-12)).clamp(min=0)


def small_offset(y: Tensor, predicted: Tensor, subcarriers: Tensor, size: int) -> Offset:
    """The phase and the timing, both small, that best take `predicted` to y, both [B, R, P].

    It is the weighted least-squares line through the phase of y over that of the prediction.
    """
    weight = abs2(predicted).sum(1) + 1e-30
    weighted_phase = (y * predicted.conj()).imag.sum(1)
    centre = (weight * subcarriers).sum(1) / weight.sum(1)
    from_centre = subcarriers - centre[:, None]
    phase = weighted_phase.sum(1) / weight.sum(1)
    spread = (weight * from_centre.square()).sum(1).clamp(min=1e-30)
    slope = (weighted_phase * from_centre).sum(1) / spread
    return Offset(torch.exp(1j * (phase - slope * centre)), -slope * size / (2 * math.pi))


def refined(
    y: Tensor,
    solve: Callable[[Tensor], Tensor],
    slot: Tensor,
    subcarriers: Tensor,
    size: int,
    num_slots: int,
) -> tuple[Tensor, Offset]:
    """One Gauss-Newton step on every slot's phase and timing, for y [B, R, n] ~ CN(0, C).

    `solve` applies C⁻¹. Returns y without the offsets, and the last slot's.
    """
    centred = (subcarriers - (size - 1) / 2).to(y.real.dtype) * (-2 * math.pi / size)
    member = slot == torch.arange(num_slots, device=y.device)[:, None]
    slopes = torch.cat([member * torch.ones_like(centred), member * centred])
    turned = 1j * y[:, None] * slopes[:, None]
    pulled = as_real(solve(turned.flatten(1, 2)).reshape(turned.shape), 2)
    curvature = as_real(turned, 2) @ pulled.mT
    curvature.diagonal(dim1=1, dim2=2).add_(1)  # a prior that also pins what all slots share
    step = torch.linalg.solve(curvature, pulled @ as_real(y, 2)[..., None])[..., 0]
    phase, timing = step.view(len(y), 2, -1)[..., -1].unbind(1)
    gain = torch.exp(1j * (phase + timing * math.pi * (size - 1) / size))
    return y * torch.exp(-1j * (step @ slopes))[:, None], Offset(gain, timing)
