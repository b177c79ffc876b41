"""The predictive codec: the first report is eType II, and each later one codes a change."""

import numpy as np
import torch
from torch import Tensor

from torchcsi.channels.array import AntennaArray
from torchcsi.checks import require
from torchcsi.feedback.codebooks.etype2 import EnhancedTypeII
from torchcsi.feedback.codebooks.fields import ALTERED
from torchcsi.feedback.codec import Codec, State
from torchcsi.feedback.predictive import range_coder, tables
from torchcsi.feedback.predictive.model import (
    ONE,
    Model,
    Past,
    classes,
    normalised,
    scaled,
    step_size,
)
from torchcsi.feedback.predictive.search import STEPS, best_report


class PredictiveCodec(Codec):
    """Both ends hold a `Past`, and change it in the same way with each report that arrives."""

    def __init__(self, array: AntennaArray, subbands: int, bits: int) -> None:
        super().__init__(array, subbands, bits)
        self.first, self.model = EnhancedTypeII(array, subbands, bits), Model(array, subbands)

    def start(self, users: int) -> State:
        return self.model.cold(users)

    def encode(self, direction: Tensor, state: State) -> tuple[Tensor, State]:
        directions, past = direction.numpy(force=True), Past(*state)
        bits = np.zeros((len(directions), self.bits), np.uint8)
        cold = past.received == 0
        predictions, variance = self.model.expect(past)
        mode, header, values = best_report(
            self.model, past, directions, predictions, variance, self.bits
        )
        rows = classes(variance, header).repeat(2, 2)
        for user in np.flatnonzero(~cold):
            shifts = header[user] - past.header[user] + tables.SHIFTS
            symbols = [(tables.MODE, mode[user]), *((tables.SHIFT, x) for x in shifts)]
            pairs = zip(
                rows[user].ravel().tolist(),
                (values[user].ravel() + tables.MOST).tolist(),
                strict=True,
            )
            symbols += [(tables.VALUES[row], value) for row, value in pairs]
            bits[user] = range_coder.encode(symbols, self.bits)
        if cold.any():
            first, _ = self.first.encode(torch.from_numpy(directions[cold]), ())
            bits[cold, : self.first.bits] = first.numpy()
        _, past = self._applied(bits, past, predictions, mode, header, values)
        return torch.from_numpy(bits), past

    def decode(self, bits: Tensor, state: State) -> tuple[Tensor, State]:
        reports, past = bits.numpy(force=True), Past(*state)
        predictions, variance = self.model.expect(past)
        mode, header = np.zeros(len(bits), int), past.header.copy()
        values = np.zeros_like(variance).repeat(2, 2)
        for user in np.flatnonzero(past.received > 0):
            decoder = range_coder.Decoder(reports[user])
            mode[user] = decoder.take(tables.MODE)
            header[user] += [decoder.take(tables.SHIFT) - tables.SHIFTS for _ in range(2)]
            require(STEPS[0] <= header[user, 0] <= STEPS[1], ALTERED)
            rows = classes(variance[user, None], header[user, None]).repeat(2).tolist()
            values[user].flat = [decoder.take(tables.VALUES[row]) - tables.MOST for row in rows]
        directions, past = self._applied(reports, past, predictions, mode, header, values)
        return torch.from_numpy(directions), past

    def _applied(
        self,
        bits: np.ndarray,
        past: Past,
        predictions: np.ndarray,
        mode: np.ndarray,
        header: np.ndarray,
        values: np.ndarray,
    ) -> tuple[np.ndarray, Past]:
        cold = past.received == 0
        change = scaled(values.astype(float).view(complex), step_size(header[:, 0])[:, None, None])
        change[cold], header = 0, np.where(cold[:, None], past.header, header)
        total = predictions[np.arange(len(mode)), mode] + change
        directions = self.model.synthesise(total, past.basis)
        for user in np.flatnonzero(cold):
            # Each factor is rounded first, so that the products are exact.
            parts = self.first.format.factors(self.first.format.read(bits[user]))
            ramps, coefficients, beams = (scaled(x, ONE) for x in parts)
            directions[user] = scaled(ramps @ coefficients @ beams, 2.0**-22)
        directions = normalised(directions, ONE)
        return directions, self.model.after(past, directions, change, header)
