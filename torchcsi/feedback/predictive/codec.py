"""The predictive codec: the first report is eType II, and each later one codes a change."""

import numpy as np
import torch
from torch import Tensor

from torchcsi.channels.array import AntennaArray
from torchcsi.checks import require
from torchcsi.feedback.codebooks.beams import LARGE_PANELS, PANELS, codebook_panel
from torchcsi.feedback.codebooks.choice import best_config
from torchcsi.feedback.codebooks.fields import INVALID
from torchcsi.feedback.codebooks.rank_one import RankOne
from torchcsi.feedback.codec import Codec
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
from torchcsi.feedback.state import State, of_users, with_users


class PredictiveCodec(Codec):
    """Both ends hold a `Past`, and change it in the same way with each report that arrives.

    A report of all ones, which no other can be, says that the slot was not measured.
    """

    skips_empty_slots = True

    def __init__(self, array: AntennaArray, subbands: int, bits: int) -> None:
        super().__init__(array, subbands, bits)
        panel = codebook_panel(array, least_ports=4)
        config = best_config("etype2", None, bits, array=panel, subbands=subbands)
        self.first, self.model = RankOne(array, config), Model(array, subbands)
        if str(panel) != str(array) or (panel.columns, panel.rows) not in PANELS + LARGE_PANELS:
            self.notes = [
                f"The standard has no eType II for {array}; a first report codes it as {panel}"
            ]

    def start(self, users: int) -> State:
        return self.model.cold(users)

    def encode(self, direction: Tensor, state: State) -> tuple[Tensor, State]:
        directions = direction.numpy(force=True)
        bits = np.ones((len(directions), self.bits), np.uint8)
        if len(measured := np.flatnonzero(directions.any((1, 2)))):
            past = Past(*of_users(state, measured))
            bits[measured], past = self._encode(directions[measured], past)
            state = with_users(state, measured, past)
        return torch.from_numpy(bits), state

    def decode(self, bits: Tensor, state: State) -> tuple[Tensor, State]:
        reports = bits.numpy(force=True)
        directions = np.zeros((len(bits), self.subbands, self.array.num_ports), complex)
        if len(measured := np.flatnonzero(~reports.all(1))):
            past = Past(*of_users(state, measured))
            directions[measured], past = self._decode(reports[measured], past)
            state = with_users(state, measured, past)
        return torch.from_numpy(directions), state

    def _encode(self, directions: np.ndarray, past: Past) -> tuple[np.ndarray, Past]:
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
        return bits, past

    def _decode(self, reports: np.ndarray, past: Past) -> tuple[np.ndarray, Past]:
        predictions, variance = self.model.expect(past)
        mode, header = np.zeros(len(reports), int), past.header.copy()
        values = np.zeros_like(variance).repeat(2, 2)
        for user in np.flatnonzero(past.received > 0):
            decoder = range_coder.Decoder(reports[user])
            mode[user] = decoder.take(tables.MODE)
            header[user] += [decoder.take(tables.SHIFT) - tables.SHIFTS for _ in range(2)]
            require(STEPS[0] <= header[user, 0] <= STEPS[1], INVALID)
            rows = classes(variance[user, None], header[user, None]).repeat(2).tolist()
            values[user].flat = [decoder.take(tables.VALUES[row]) - tables.MOST for row in rows]
        return self._applied(reports, past, predictions, mode, header, values)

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
            parts = self.first.format.factors(self.first.read(bits[user]))
            ramps, coefficients, beams = (scaled(x, ONE) for x in parts)
            directions[user] = scaled(ramps @ coefficients @ beams, 2.0**-22)[
                0, :, : self.array.num_ports
            ]
        directions = normalised(directions, ONE)
        return directions, self.model.after(past, directions, change, header)
