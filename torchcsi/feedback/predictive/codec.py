"""The predictive codec's two ends.

A UE's first report is eType II in the layout of `RankOne`. Each later one is these symbols, packed
by the range coder:

1. The *mode*, which says which of the five predictions the report builds on.
2. The change of the quantiser's step since the last report.
3. The change of the *level*, a factor on all the variances that both ends expect of the error.
4. The quantised real and imaginary part of every coefficient of the prediction's error.

A report of all ones is reserved. It says that the slot was not measured.
Shapes use B UEs, S subbands and M ports.
"""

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
from torchcsi.feedback.predictive import tables
from torchcsi.feedback.predictive.fixed_point import DIRECTION_NORM, normalised, scaled
from torchcsi.feedback.predictive.model import Forecast, Model, Past, forecast
from torchcsi.feedback.predictive.range_coder import RangeDecoder, range_encode
from torchcsi.feedback.predictive.search import Update, best_update
from torchcsi.feedback.state import of_users, with_users

# eType II's three factors are each scaled by DIRECTION_NORM = 2¹², so their product has 2³⁶. This
# takes it down to 2¹⁴, whose squares are still exact. It is normalised afterwards.
_FIRST_REPORT_SCALE = 2.0**-22


class PredictiveCodec(Codec):
    """Both ends hold a `Past`, and change it in the same way with each report that arrives."""

    skips_empty_slots = True

    def __init__(self, array: AntennaArray, subbands: int, bits: int) -> None:
        super().__init__(array, subbands, bits)
        panel = codebook_panel(array, least_ports=4)
        config = best_config("etype2", None, bits, array=panel, subbands=subbands)
        self._etype2 = RankOne(array, config)
        self._model = Model(array, subbands)
        if str(panel) != str(array) or (panel.columns, panel.rows) not in PANELS + LARGE_PANELS:
            self.notes = [
                f"The standard has no eType II for {array}; a first report codes it as {panel}"
            ]

    def start(self, users: int) -> Past:
        return self._model.start(users)

    def encode(self, direction: Tensor, state: Past) -> tuple[Tensor, Past]:
        directions = direction.numpy(force=True)
        reports = np.ones((len(directions), self.bits), np.uint8)
        measured = np.flatnonzero(directions.any((1, 2)))
        if len(measured):
            reports[measured], past = self._encode(directions[measured], of_users(state, measured))
            state = with_users(state, measured, past)
        return torch.from_numpy(reports), state

    def decode(self, bits: Tensor, state: Past) -> tuple[Tensor, Past]:
        reports = bits.numpy(force=True)
        directions = np.zeros((len(reports), self.subbands, self.array.num_ports), complex)
        measured = np.flatnonzero(~reports.all(1))
        if len(measured):
            past = of_users(state, measured)
            expected = forecast(past)
            update = _read_update(reports[measured], past, expected)
            directions[measured], past = self._apply(reports[measured], past, expected, update)
            state = with_users(state, measured, past)
        return torch.from_numpy(directions), state

    def _encode(self, directions: np.ndarray, past: Past) -> tuple[np.ndarray, Past]:
        expected = forecast(past)
        update = best_update(self._model, past, expected, directions, self.bits)
        reports = _write_update(update, past, expected, self.bits)
        is_first = past.received == 0
        if is_first.any():
            first_reports, _ = self._etype2.encode(torch.from_numpy(directions[is_first]), ())
            reports[is_first, : self._etype2.bits] = first_reports.numpy()
        # The UE remembers what the gNB will decode, so quantisation errors do not accumulate.
        _, past = self._apply(reports, past, expected, update)
        return reports, past

    def _apply(
        self, reports: np.ndarray, past: Past, expected: Forecast, update: Update
    ) -> tuple[np.ndarray, Past]:
        """The directions [B, S, M] and the next state. A first report does not use `update`."""
        is_first = past.received == 0
        change = update.change()
        change[is_first] = 0
        prediction = expected.predictions[np.arange(len(reports)), update.mode]
        directions = self._model.synthesise(prediction + change, past.basis)
        for user in np.flatnonzero(is_first):
            directions[user] = self._first_directions(reports[user])
        directions = normalised(directions, DIRECTION_NORM)

        past = past._replace(
            log_step=np.where(is_first, past.log_step, update.log_step),
            level=np.where(is_first, past.level, update.level),
        )
        return directions, self._model.after(past, directions, change)

    def _first_directions(self, report: np.ndarray) -> np.ndarray:
        """Decodes eType II to [S, M]. Each factor is rounded first, so the product is exact."""
        factors = self._etype2.format.factors(self._etype2.read(report))
        ramps = scaled(factors.ramps, DIRECTION_NORM)
        coefficients = scaled(factors.coefficients, DIRECTION_NORM)
        beams = scaled(factors.beams, DIRECTION_NORM)
        layers = scaled(ramps @ coefficients @ beams, _FIRST_REPORT_SCALE)
        return layers[0, :, : self.array.num_ports]


def _write_update(update: Update, past: Past, expected: Forecast, length: int) -> np.ndarray:
    """The reports [B, length]. Those of UEs that have sent none yet are left as zeros."""
    reports = np.zeros((len(update.mode), length), np.uint8)
    step_symbols = update.log_step - past.log_step + tables.MOST_SHIFT
    level_symbols = update.level - past.level + tables.MOST_SHIFT
    value_symbols = update.values + tables.MOST_VALUE
    classes = tables.value_classes(expected.log_variance, update.log_step, update.level)
    for user in np.flatnonzero(past.received > 0):
        symbols = [
            (tables.MODE.cumulative, update.mode[user]),
            (tables.SHIFT.cumulative, step_symbols[user]),
            (tables.SHIFT.cumulative, level_symbols[user]),
        ]
        value_tables = [tables.VALUES.cumulative[row] for row in classes[user].ravel().tolist()]
        symbols += zip(value_tables, value_symbols[user].ravel().tolist(), strict=True)
        reports[user] = range_encode(symbols, length)
    return reports


def _read_update(reports: np.ndarray, past: Past, expected: Forecast) -> Update:
    """The inverse of `_write_update`."""
    decoders = {user: RangeDecoder(reports[user]) for user in np.flatnonzero(past.received > 0)}
    mode = np.zeros(len(reports), int)
    log_step = past.log_step.copy()
    level = past.level.copy()
    for user, decoder in decoders.items():
        mode[user] = decoder.take(tables.MODE.cumulative)
        log_step[user] += decoder.take(tables.SHIFT.cumulative) - tables.MOST_SHIFT
        level[user] += decoder.take(tables.SHIFT.cumulative) - tables.MOST_SHIFT
        require(tables.FINEST_STEP <= log_step[user] <= tables.COARSEST_STEP, INVALID)

    # The step and the level decide which table each value was coded with.
    classes = tables.value_classes(expected.log_variance, log_step, level)
    values = np.zeros_like(classes)
    for user, decoder in decoders.items():
        value_tables = [tables.VALUES.cumulative[row] for row in classes[user].ravel().tolist()]
        values[user].flat = [decoder.take(table) - tables.MOST_VALUE for table in value_tables]
    return Update(mode, log_step, level, values)
