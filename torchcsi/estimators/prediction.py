"""Channel prediction by linear prediction in the beam-delay domain. It is told no Doppler.

`ChannelPredictor` chooses for each channel among three predictions: the last slot as it is, an
autoregressive model of the slots as measured, and the same model of the slots without their own
gain, phase and timing. `_Autoregression` is that model.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.arguments import checks_arguments
from torchcsi.channels.array import AntennaArray, as_array
from torchcsi.checks import require, require_range
from torchcsi.estimators.offsets import Offset, find_offset
from torchcsi.gradients import without_gradient
from torchcsi.tensors import abs2, energy, peak


@dataclass(frozen=True)
class PredictionTuning:
    """Chosen by hand; no script fits them.

    Attributes:
        order: of the autoregression. A higher one follows more rays per cluster, and needs more
            slots to fit.
        remembered_slots: how many past slots the weights are fitted to.
        strong_delays: so many of the strongest delays get their own weights in each beam. All
            other coefficients share one set.
        forgetting: the weight of a slot against the next one, in the running sums of the delays'
            powers and of the three predictions' scores.
        timing_reach: the taps by which a slot's timing may be off.
        neighbour_weight: with which a delay's equations also count for the strong delays beside it.
        ridge: a share of a coefficient's power. It pulls the weights towards holding the last slot.
        scored_subcarriers: about so many are enough to score a prediction.
    """

    order: int = 5
    remembered_slots: int = 20
    strong_delays: int = 48
    forgetting: float = 0.9
    timing_reach: int = 8
    neighbour_weight: float = 0.5
    ridge: float = 2e-3
    scored_subcarriers: int = 48


TUNING = PredictionTuning()

# The three predictions, in the order of their scores.
_HOLD = 0
_AS_MEASURED = 1
_ALIGNED = 2


@checks_arguments
class ChannelPredictor:
    """Streams responses [B, M ports, N subcarriers], and returns each one's value `ahead` slots on.

    Each beam-delay coefficient x is an autoregression, x[t + K] ≈ Σ_i w_i·x[t - i]. The weights
    come from forward-backward linear prediction: a least-squares fit to the last slots, forwards
    and backwards in time, pooled over the polarisations and the neighbouring delays.

    A receiver may give each slot its own gain, phase and timing. So a second model runs on slots
    that are first aligned with its own prediction of them. Each channel gets the model that has
    predicted it better so far, or its last slot if neither beats that. Zeros are a missed slot.

    Args:
        array: the panel.
        ahead: K, in slots; at most 17, since the fit has only the last 20 slots.
    """

    def __init__(self, array: AntennaArray | str, ahead: int) -> None:
        require_range("ahead", ahead, 0, TUNING.remembered_slots - 3)
        self.array = as_array(array)
        self.ahead = ahead
        self._as_measured = _Autoregression(self.array)
        self._aligned = _Autoregression(self.array)
        self._observed: Tensor | None = None
        self._memory: _Memory | None = None

    @property
    def holds(self) -> Tensor:
        """[B]: the channels that neither model has predicted better than their last slot does."""
        if self._memory is None:
            observed = self._last_observed()
            return torch.ones(len(observed), dtype=torch.bool, device=observed.device)
        return self._memory.scores.argmax(0) == _HOLD

    def step(self, response: Tensor) -> Tensor:
        """This slot's response [B, M, N] in; the predicted one out."""
        self.observe(response)
        return self.predict(self.ahead)

    @without_gradient("ChannelPredictor", "Train without prediction")
    def observe(self, response: Tensor) -> None:
        """Take in this slot's response [B, M, N]."""
        self._check(response)
        self._observed = response
        if self.ahead == 0:
            return
        if self._memory is None:
            self._start(response)
        else:
            self._go_on(response, self._memory)

    @torch.no_grad()
    def predict(self, ahead: int) -> Tensor:
        """The response [B, M, N] so many slots after the last one observed, up to K."""
        observed = self._last_observed()
        if ahead == 0:
            return observed
        memory = self._memory
        require(memory is not None, "this predictor was made with ahead=0, so it keeps no slots")
        assert memory is not None

        best = memory.scores.argmax(0)[:, None, None]
        predicted = memory.last_heard
        if (best == _AS_MEASURED).any():
            as_measured = self._as_measured.predict(ahead)
            predicted = as_measured.where(best == _AS_MEASURED, predicted)
        if (best == _ALIGNED).any():
            aligned = self._aligned.predict(ahead) * memory.offset
            predicted = aligned.where(best == _ALIGNED, predicted)
        return predicted * memory.unit

    def _last_observed(self) -> Tensor:
        require(self._observed is not None, "the predictor has no slot yet; call observe() first")
        assert self._observed is not None
        return self._observed

    def _check(self, response: Tensor) -> None:
        ports = self.array.num_ports
        require(
            isinstance(response, Tensor)
            and response.is_complex()
            and response.shape[1:-1] == (ports,),
            f"the array {self.array} needs a complex tensor [B, {ports}, N]",
        )
        if self._memory is not None:
            shape = list(self._memory.last_heard.shape)
            require(list(response.shape) == shape, f"the slots so far were {shape}")

    def _start(self, response: Tensor) -> None:
        unit = peak(response, 2)[:, None, None]
        newest = response / unit.where(unit > 0, 1)
        self._as_measured.append(newest)
        self._aligned.append(newest)
        self._memory = _Memory(
            unit=unit,
            last_heard=newest,
            offset=torch.ones_like(newest[:, :1]),
            scores=unit.new_zeros(3, len(unit)),
        )

    def _go_on(self, response: Tensor, memory: "_Memory") -> None:
        level = peak(response, 2)[:, None, None]
        heard = level > 0
        unit = memory.unit.where(memory.unit > 0, level)
        newest = response / unit.where(unit > 0, 1)

        as_measured = self._as_measured.predict(1)
        aligned = self._aligned.predict(1)
        agreement = _agreement([memory.last_heard, as_measured, aligned], newest)
        offset = _offset_factor(newest, aligned).where(heard, memory.offset)

        # Each model takes its own prediction in place of a missed slot.
        self._as_measured.append(newest.where(heard, as_measured))
        self._aligned.append((newest / offset).where(heard, aligned))
        self._memory = _Memory(
            unit=unit,
            last_heard=newest.where(heard, memory.last_heard),
            offset=offset,
            scores=TUNING.forgetting * memory.scores + agreement,
        )


def predict_slots(response: Tensor, array: AntennaArray, ahead: int) -> Tensor:
    """What a predictor makes of each slot of [B, T, M, N], from that slot and those before."""
    predictor = ChannelPredictor(array, ahead)
    return torch.stack([predictor.step(slot) for slot in response.unbind(1)], 1)


class _Memory(NamedTuple):
    """What a `ChannelPredictor` keeps beside its two models.

    Attributes:
        unit: [B, 1, 1], the peak of each channel's first slot. The models work in this unit, which
            keeps them inside single precision at any path loss.
        last_heard: [B, M, N], the last slot that was not missed, in that unit.
        offset: [B, 1, N], the factor that took the aligned model's prediction to that slot.
        scores: [3, B], how well each of the three predictions has done so far.
    """

    unit: Tensor
    last_heard: Tensor
    offset: Tensor
    scores: Tensor


def _agreement(predictions: list[Tensor], response: Tensor) -> Tensor:
    """[predictions, B]: the share of the energy of `response` that lies along each prediction.

    The projection is over the ports, subcarrier by subcarrier, so no gain, phase or timing
    changes it.
    """
    stride = max(1, response.shape[2] // TUNING.scored_subcarriers)
    predicted = torch.stack([prediction[..., ::stride] for prediction in predictions])
    response = response[..., ::stride]
    overlap = abs2((predicted.conj() * response).sum(2))
    projected = overlap / abs2(predicted).sum(2).clamp(min=1e-20)
    return projected.sum(2) / energy(response, 2).clamp(min=1e-20)


def _offset_factor(response: Tensor, predicted: Tensor) -> Tensor:
    """The factor [B, 1, N] of the gain, phase and timing that take `predicted` to `response`."""
    num_subcarriers = response.shape[2]
    band = torch.arange(num_subcarriers, device=response.device)
    reach = min(TUNING.timing_reach, num_subcarriers // 2)
    offset, _ = find_offset(response, predicted, band, num_subcarriers, reach)
    phase_and_timing = Offset(offset.gain.sgn(), offset.timing)
    rotation = phase_and_timing.factor(band, num_subcarriers)[:, None]

    # There are two ways to set the gain. The errors of a least-squares fit add up from slot to
    # slot, and the slot's own level has the fading in it. Their geometric mean halves each fault.
    overlap = (response * (predicted * rotation).conj()).sum((1, 2))
    fitted_gain = overlap.abs() / energy(predicted, 2)
    own_level = abs2(response).mean((1, 2)).sqrt()
    gain = (fitted_gain * own_level).sqrt().nan_to_num(1, 1)
    return rotation * gain.where(gain > 0, 1)[:, None, None]


class _Autoregression:
    """Keeps the last slots as beam-delay coefficients, and extrapolates each coefficient."""

    def __init__(self, array: AntennaArray) -> None:
        self._panel_shape = (array.polarisations, array.columns, array.rows)
        self._past: list[Tensor] = []  # each [B, Q polarisations, beams, N delays], oldest first
        self._delay_power: Tensor | float = 0.0
        self._predictions: dict[int, Tensor] = {}  # by the slots ahead, until the next slot

    def append(self, response: Tensor) -> None:
        """Take in a slot [B, M, N]."""
        panel = response.unflatten(1, self._panel_shape)
        coefficients = torch.fft.ifftn(panel, dim=(2, 3, 4)).flatten(2, 3)
        self._past = [*self._past, coefficients][-TUNING.remembered_slots :]
        self._delay_power = TUNING.forgetting * self._delay_power + abs2(coefficients).sum((1, 2))
        self._predictions = {0: response}

    def predict(self, ahead: int) -> Tensor:
        """The response [B, M, N] so many slots on; the last slot while there are too few to fit."""
        order = min(TUNING.order, (len(self._past) - ahead + 1) // 2)
        if order < 1:
            return self._predictions[0]
        if ahead not in self._predictions:
            self._predictions[ahead] = self._extrapolated(order, ahead)
        return self._predictions[ahead]

    def _extrapolated(self, order: int, ahead: int) -> Tensor:
        delay_power = torch.as_tensor(self._delay_power)
        num_strong = min(TUNING.strong_delays, delay_power.shape[1])
        strong = delay_power.topk(num_strong).indices.sort().values
        strong = strong[:, None, None].expand(*self._past[0].shape[:3], -1)
        series = torch.stack([slot.gather(-1, strong) for slot in self._past], -1)
        weights = _prediction_weights(series, order, ahead)

        # Every coefficient gets the shared weights, and the strong delays are then overwritten.
        predicted = torch.zeros_like(self._past[0])
        for slot, weight in zip(self._past[-order:], weights.shared.unbind(1), strict=True):
            predicted.addcmul_(slot, weight[:, None, None, None])
        predicted_strong = (series[..., -order:] * weights.own[:, None]).sum(-1)
        predicted.scatter_(-1, strong, predicted_strong)

        panel = predicted.unflatten(2, self._panel_shape[1:])
        return torch.fft.fftn(panel, dim=(2, 3, 4)).flatten(1, 3)


class _Weights(NamedTuple):
    """Of the last slots, oldest first: `own` [B, beams, D, order] and `shared` [B, order]."""

    own: Tensor
    shared: Tensor


def _prediction_weights(series: Tensor, order: int, ahead: int) -> _Weights:
    """Forward-backward linear prediction of `series` [B, Q, beams, D strong delays, T slots].

    Each run of `order` slots is a row of X, and the slot `ahead` of the run is its target z. A
    sum of undamped Doppler shifts obeys the same weights when it is reversed and conjugated, which
    doubles the rows. The weights solve the normal equations XᴴX·w = Xᴴz.
    """
    both_directions = torch.cat([series, series.flip(-1).conj()], 1)
    windows = both_directions.unfold(-1, order + ahead, 1)
    rows = torch.cat([windows[..., :order], windows[..., -1:]], -1)
    rows = rows.movedim(1, 3).flatten(3, 4)
    equations = (rows.mH @ rows)[..., :order, :]  # XᴴX, with Xᴴz as a last column

    with_neighbours = equations.clone()
    with_neighbours[:, :, 1:] += TUNING.neighbour_weight * equations[:, :, :-1]
    with_neighbours[:, :, :-1] += TUNING.neighbour_weight * equations[:, :, 1:]

    # The shared weights serve the weak coefficients, so the strongest must not dominate them.
    power = equations[..., :1, :1].real
    median_power = power.median(2, keepdim=True).values
    of_all = (equations / (power + median_power + 1e-30)).sum((1, 2))
    return _Weights(own=_solve_with_ridge(with_neighbours), shared=_solve_with_ridge(of_all))


def _solve_with_ridge(equations: Tensor) -> Tensor:
    """Solve (XᴴX + λI)·w = Xᴴz + λ·e, where the weights e hold the last slot.

    `equations` [..., order, order + 1] is overwritten.
    """
    gram = equations[..., :-1]
    target = equations[..., -1]
    ridge = TUNING.ridge * equations[..., 0, :1].real + 1e-20
    gram.diagonal(0, -2, -1).add_(ridge)
    target[..., -1:] += ridge
    return torch.linalg.solve_ex(gram, target).result
