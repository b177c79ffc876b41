"""What a UE does with its channel estimate before any codec: predict it, and find eigenvectors.

These steps cost as much as a codec, so they run once for all the schemes of a comparison. The
axes are B UEs, R receive antennas, M ports, N subcarriers, S subbands and V layers.
"""

from collections.abc import Iterable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchcsi.channels.array import AntennaArray
from torchcsi.estimators.prediction import ChannelPredictor
from torchcsi.feedback.directions import user_layers
from torchcsi.feedback.subbands import Subbands
from torchcsi.link.air import Air
from torchcsi.link.signals import Measurement


class View(NamedTuple):
    """What B UEs expect of one slot: `layers` [B, V, S, M] and `response` [B, R, M, N]."""

    layers: Tensor
    response: Tensor


class UeReceiver:
    """Takes the UEs' estimates slot by slot, and gives their view of that slot or a later one.

    Args:
        num_layers: V, the eigenvectors to find in each subband.
        horizon: the most slots ahead that will be asked for.
    """

    def __init__(
        self, array: AntennaArray, subbands: Subbands, num_layers: int, horizon: int
    ) -> None:
        self._subbands = subbands
        self._num_layers = num_layers
        self._predictor = ChannelPredictor(array, horizon)
        self._ue_antennas = 1

    def observe(self, estimate: Tensor) -> None:
        """Take in this slot's estimate [B, R, M, N]."""
        self._ue_antennas = estimate.shape[1]
        self._predictor.observe(estimate.flatten(0, 1))

    def view(self, ahead: int) -> View:
        """What the UEs expect `ahead` slots after the last one that they observed."""
        response = self._predictor.predict(ahead).unflatten(0, (-1, self._ue_antennas))
        return View(user_layers(response, self._subbands, self._num_layers), response)


class Occasion(NamedTuple):
    """The slot in which a report is measured, and the slots after it that the report describes."""

    slot: int
    aheads: tuple[int, ...]


class MeasurementSource(Protocol):
    """Gives what the UEs make of CSI-RS."""

    def at(self, occasion: Occasion) -> Measurement: ...


class CsiRsMeasurements:
    """The measurements of all the `occasions` that the schemes of a comparison will ask for."""

    def __init__(
        self, air: Air, subbands: Subbands, num_layers: int, occasions: Iterable[Occasion]
    ) -> None:
        self._air = air
        self._subbands = subbands
        self._num_layers = num_layers
        self._occasions = set(occasions)
        self._measurements: dict[Occasion, Measurement] = {}

    def at(self, occasion: Occasion) -> Measurement:
        """A copy, so that one scheme cannot alter what the next one gets."""
        if not self._measurements:
            self._measure_all()
        found = self._measurements[occasion]
        response = None if found.response is None else found.response.clone()
        return Measurement(found.layers.clone(), response, found.snr_db.clone())

    def _measure_all(self) -> None:
        air = self._air
        horizon = max(max(occasion.aheads) for occasion in self._occasions)
        receiver = UeReceiver(air.scenario.array, self._subbands, self._num_layers, horizon)
        for slot, estimate in enumerate(air.ue_estimates.unbind(1)):
            receiver.observe(estimate)
            due = [occasion for occasion in self._occasions if occasion.slot == slot]
            aheads = {ahead for occasion in due for ahead in occasion.aheads}
            views = {ahead: receiver.view(ahead) for ahead in aheads}
            for occasion in due:
                layers = torch.stack([views[ahead].layers for ahead in occasion.aheads], 1)
                first = views[occasion.aheads[0]]
                response = None if air.scenario.holds_directions else first.response
                self._measurements[occasion] = Measurement(layers, response, air.snr_db)
