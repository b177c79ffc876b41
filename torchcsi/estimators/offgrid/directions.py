"""Whether the antennas show plane waves, or behave as if independent."""

from torch import Tensor

_PLAIN_PEAKS = 0.4  # the excess of `_peakiness` that independent antennas seldom reach
_FAINT_PEAKS = 1.5  # the same over its spread by chance, for peaks that many delays must prove


def directionality(power: Tensor) -> Tensor:
    """The evidence [...] for plane waves in `power` [..., D, beams]; above one it is believed."""
    # Cyclic shifts give each beam a floor of its own, which must not count as faint peaks.
    levelled, spread = _peakiness(power / power.mean(-2, keepdim=True).clamp(min=1e-30))
    faint = levelled / (_FAINT_PEAKS * spread).clamp(min=1e-30)
    return (_peakiness(power)[0] / _PLAIN_PEAKS).maximum(faint)


def _peakiness(power: Tensor) -> tuple[Tensor, Tensor]:
    """How unevenly the strongest delays spread over the beams, and its spread by chance.

    It is near 0 for independent antennas and grows with the number of beams for a plane wave.
    """
    beams = power.shape[-1]
    rows = power.mean(-1)
    weight = (rows / rows.amax(-1, keepdim=True).clamp(min=1e-30)).square()
    weight = weight / weight.sum(-1, keepdim=True).clamp(min=1e-30)
    moment = (
        (power / rows[..., None].clamp(min=1e-30)).square().mean(-1) * (beams + 1) / (2 * beams)
    )
    return ((moment - 1) * weight).sum(-1), (2 * weight.square().sum(-1) / beams).sqrt()
