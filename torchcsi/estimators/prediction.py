"""Predicts a channel from its past slots, told no Doppler."""

import torch
from torch import Tensor

from torchcsi.channels.array import AntennaArray, as_array
from torchcsi.checks import require, require_range
from torchcsi.estimators.offsets import find_offset
from torchcsi.tensors import abs2, energy, peak

_ORDER = 5  # higher follows more rays a cluster, and needs more slots to fit
_DEPTH = 20  # slots remembered
_DELAYS = 48  # strongest ones, which get their own weights; the rest share one set
_FORGETTING = 0.9  # the weight of a slot against the next, in the delays' powers and the merits
_TIMING = 8  # samples by which a slot's timing may be off
_NEIGHBOUR = 0.5  # weight of the next delay's equations
_RIDGE = 2e-3  # of a coefficient's power; it pulls towards holding the last slot


class ChannelPredictor:
    """Streams responses [B, M ports, N subcarriers], and returns each one's value `ahead` slots on.

    Each beam-delay coefficient x is an autoregression, x[t + K] ≈ Σ_i w_i·x[t - i]. The weights
    are least-squares fits to the last slots, forwards and backwards in time, pooled over the
    polarisations and the neighbouring delays.

    A receiver may give each slot its own gain, phase and timing. So a second model runs on slots
    that are first aligned with its own prediction of them. Each channel gets the model that has
    predicted it better so far, or its last slot if neither beats that. Zeros are a missed slot.

    Args:
        array: the panel.
        ahead: K, in slots; at most 17.
    """

    def __init__(self, array: AntennaArray | str, ahead: int) -> None:
        self.array, self.ahead = as_array(array), ahead
        require_range("ahead", ahead, 0, _DEPTH - 3)
        self._plain, self._aligned = _Autoregression(self.array), _Autoregression(self.array)
        self._last: Tensor | None = None
        self._unit: Tensor | None = None

    @property
    def holds(self) -> Tensor:
        """[B]: the channels that neither model has predicted better than their last slot does."""
        return self._merits.argmax(0) == 0

    def step(self, response: Tensor) -> Tensor:
        """This slot's response [B, M, N] in; the predicted one out."""
        self.observe(response)
        return self.predict(self.ahead)

    @torch.no_grad()
    def observe(self, response: Tensor) -> None:
        """Take in this slot's response [B, M, N]."""
        ports = self.array.num_ports
        require(
            isinstance(response, Tensor)
            and response.is_complex()
            and response.shape[1:-1] == (ports,),
            f"the array {self.array} needs a complex tensor [B, {ports}, N]",
        )
        if self._last is not None:
            shape = list(self._last.shape)
            require(list(response.shape) == shape, f"the slots so far were {shape}")
        self._response = response
        if self.ahead == 0:
            return
        level = peak(response, 2)[:, None, None]
        self._unit = level if self._unit is None else self._unit.where(self._unit > 0, level)
        newest, heard = response / self._unit.where(self._unit > 0, 1), level > 0
        if self._last is None:
            self._merits, self._offset = (
                level.new_zeros(3, len(level)),
                torch.ones_like(newest[:, :1]),
            )
            guesses = [newest] * 3
        else:
            guesses = [self._last, self._plain.predict(1), self._aligned.predict(1)]
            self._merits = _FORGETTING * self._merits + _agreement(guesses, newest)
            self._offset = _offset(newest, guesses[2]).where(heard, self._offset)
        self._last = newest.where(heard, guesses[0])
        self._plain.append(newest.where(heard, guesses[1]))
        self._aligned.append((newest / self._offset).where(heard, guesses[2]))

    @torch.no_grad()
    def predict(self, ahead: int) -> Tensor:
        """The response [B, M, N] so many slots after the last one observed, up to K."""
        if ahead == 0:
            return self._response
        assert self._last is not None and self._unit is not None
        found, best = self._last, self._merits.argmax(0)[:, None, None]
        if (best == 1).any():
            found = self._plain.predict(ahead).where(best == 1, found)
        if (best == 2).any():
            found = (self._aligned.predict(ahead) * self._offset).where(best == 2, found)
        return found * self._unit


def _agreement(guesses: list[Tensor], response: Tensor) -> Tensor:
    """[guesses, B]: the share of `response` along each guess, subcarrier by subcarrier.

    No gain, phase or timing changes it.
    """
    step = max(1, response.shape[2] // _DELAYS)
    guess, response = torch.stack([x[..., ::step] for x in guesses]), response[..., ::step]
    along = abs2((guess.conj() * response).sum(2)) / abs2(guess).sum(2).clamp(min=1e-20)
    return along.sum(2) / energy(response, 2).clamp(min=1e-20)


def _offset(response: Tensor, predicted: Tensor) -> Tensor:
    """The factor [B, 1, N] of the gain, phase and timing that take `predicted` to `response`."""
    size = response.shape[2]
    band = torch.arange(size, device=response.device)
    offset, _ = find_offset(response, predicted, band, size, min(_TIMING, size // 2))
    turn = offset._replace(gain=offset.gain.sgn()).factor(band, size)[:, None]
    fitted = (response * (predicted * turn).conj()).sum((1, 2)).abs() / energy(predicted, 2)
    # The fitted gain's errors add up from slot to slot, and the slot's own level has the fading in
    # it. Their geometric mean has half of each fault.
    gain = (fitted * abs2(response).mean((1, 2)).sqrt()).sqrt().nan_to_num(1, 1)
    return turn * gain.where(gain > 0, 1)[:, None, None]


class _Autoregression:
    """The last slots as beam-delay coefficients [B, Q polarisations, beams, N]."""

    def __init__(self, array: AntennaArray) -> None:
        self._shape = (array.polarisations, array.columns, array.rows)
        self._past: list[Tensor] = []
        self._power: Tensor | float = 0.0
        self._predictions: dict[int, Tensor] = {}

    def append(self, response: Tensor) -> None:
        newest = torch.fft.ifftn(response.unflatten(1, self._shape), dim=(2, 3, 4)).flatten(2, 3)
        self._past, self._predictions = [*self._past[1 - _DEPTH :], newest], {0: response}
        self._power = _FORGETTING * self._power + abs2(newest).sum((1, 2))

    def predict(self, ahead: int) -> Tensor:
        order = min(_ORDER, (len(self._past) - ahead + 1) // 2)
        if order < 1:
            return self._predictions[0]
        if ahead not in self._predictions:
            self._predictions[ahead] = self._extrapolated(order, ahead)
        return self._predictions[ahead]

    def _extrapolated(self, order: int, ahead: int) -> Tensor:
        power = torch.as_tensor(self._power)
        delays = power.topk(min(_DELAYS, power.shape[1])).indices.sort().values[:, None, None]
        delays = delays.expand(*self._past[0].shape[:3], -1)
        series = torch.stack([x.gather(-1, delays) for x in self._past], -1)
        own, shared = _weights(series, order, ahead)
        found = torch.zeros_like(self._past[0])
        for slot, weight in zip(self._past[-order:], shared.unbind(1), strict=True):
            found.addcmul_(slot, weight[:, None, None, None])
        found.scatter_(-1, delays, (series[..., -order:] * own[:, None]).sum(-1))
        return torch.fft.fftn(found.unflatten(2, self._shape[1:]), dim=(2, 3, 4)).flatten(1, 3)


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
