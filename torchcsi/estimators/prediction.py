"""Predicts a channel from its past slots, told no Doppler."""

import torch
from torch import Tensor

from torchcsi.channels.array import AntennaArray, as_array
from torchcsi.checks import require_range
from torchcsi.tensors import abs2, peak

_ORDER = 5  # higher follows more rays a cluster, and needs more slots to fit
_DEPTH = 20  # slots remembered
_DELAYS = 48  # strongest ones, which get their own weights; the rest share one set
_NEIGHBOUR = 0.5  # weight of the next delay's equations
_RIDGE = 2e-3  # of a coefficient's power; it pulls towards holding the last slot


class ChannelPredictor:
    """Streams responses [B, M ports, N subcarriers], and returns each one's value `ahead` slots on.

    Each beam-delay coefficient x is an autoregression, x[t + K] ≈ Σ_i w_i·x[t - i]. The weights
    are least-squares fits to the last slots, forwards and backwards in time, pooled over the
    polarisations and the neighbouring delays.

    Args:
        array: the panel.
        ahead: K, in slots; at most 10.
    """

    def __init__(self, array: AntennaArray | str, ahead: int) -> None:
        array = as_array(array)
        require_range("ahead", ahead, 0, _DEPTH // 2)
        self.shape, self.ahead = (array.polarisations, array.columns, array.rows), ahead
        self._past: list[Tensor] = []
        self._power: Tensor | float = 0.0
        self._unit: Tensor | None = None

    @torch.no_grad()
    def step(self, response: Tensor) -> Tensor:
        """This slot's response [B, M, N] in; the predicted one out."""
        if self.ahead == 0:
            return response
        level = peak(response, 2)[:, None, None]
        self._unit = level if self._unit is None else self._unit.where(self._unit > 0, level)
        unit = self._unit.where(self._unit > 0, 1)
        newest = torch.fft.ifftn((response / unit).unflatten(1, self.shape), dim=(2, 3, 4)).flatten(
            2, 3
        )
        self._past = [*self._past[1 - _DEPTH :], newest]
        self._power = 0.9 * self._power + abs2(newest).sum((1, 2))
        order = min(_ORDER, (len(self._past) - self.ahead + 1) // 2)
        if order < 1:
            return response
        delays = (
            self._power.topk(min(_DELAYS, newest.shape[-1])).indices.sort().values[:, None, None]
        )
        series = torch.stack([x.take_along_dim(delays, -1) for x in self._past], -1)
        own, shared = _weights(series, order, self.ahead)
        recent = self._past[-order:]
        found = sum(
            x * w[:, None, None, None] for x, w in zip(recent, shared.unbind(1), strict=True)
        )
        strong = (series[..., -order:] * own[:, None]).sum(-1)
        found = torch.as_tensor(found).scatter(-1, delays.expand_as(strong), strong)
        return (
            torch.fft.fftn(found.unflatten(2, self.shape[1:]), dim=(2, 3, 4)).flatten(1, 3) * unit
        )


def predict_slots(response: Tensor, array: AntennaArray, ahead: int) -> Tensor:
    """What a predictor makes of each slot of [B, T, M, N], from that slot and those before."""
    return torch.stack([*map(ChannelPredictor(array, ahead).step, response.unbind(1))], 1)


def _weights(series: Tensor, order: int, ahead: int) -> tuple[Tensor, Tensor]:
    """For series [B, Q, beams, D, T]: each one's weights [B, beams, D, order], and shared ones."""
    windows = torch.cat([series, series.flip(-1).conj()], 1).unfold(-1, order + ahead, 1)
    rows = torch.cat([windows[..., :order], windows[..., -1:]], -1).movedim(1, 3).flatten(3, 4)
    own = (rows.mH @ rows)[..., :order, :]
    pooled = own.clone()
    pooled[:, :, 1:] += _NEIGHBOUR * own[:, :, :-1]
    pooled[:, :, :-1] += _NEIGHBOUR * own[:, :, 1:]
    level = own[..., :1, :1].real
    shared = (own / (level + level.median(2, keepdim=True).values + 1e-30)).sum((1, 2))

    def solve(equations: Tensor) -> Tensor:
        ridge = _RIDGE * equations[..., 0, :1].real + 1e-20
        equations[..., :order].diagonal(0, -2, -1).add_(ridge)
        equations[..., -1, -1:] += ridge
        return torch.linalg.solve_ex(equations[..., :order], equations[..., -1]).result

    return solve(pooled), solve(shared)
