"""The UE's search for the report that is most faithful within the budget.

1. The SGCS ignores each subband's phase. So the UE rotates those phases to suit each prediction,
   and takes the prediction that is then nearest.
2. It quantises the error by rate-distortion optimised quantisation (RDOQ): each value is rounded
   the way that minimises squared error + λ·bits. The Lagrange multiplier λ is the *price* of a bit.
3. A bisection finds the finest step that fits the budget. Another then lowers the price until the
   budget is used up.

The gNB runs none of this, so it need not be exact, and may change without harm to stored reports.
"""

from typing import NamedTuple

import numpy as np

from torchcsi.feedback.predictive import tables
from torchcsi.feedback.predictive.fixed_point import DIRECTION_NORM, power, scaled, step_size
from torchcsi.feedback.predictive.model import DOPPLER, FULL_HOLD, Forecast, Model, Past


class SearchTuning(NamedTuple):
    """Chosen for SGCS on UMa and for speed; no script fits them.

    Attributes:
        price: λ, in squared steps per bit. It matches the widened zero bin that the tables assume.
        passes: of rotating the phases and quantising.
        gathering_rounds: of rotating the phases for the two weakest holds, whose gains are too
            small for the prediction to be a good phase reference.
        price_rounds: of the bisection on the price. Each one fills the budget more exactly.
        weak_variance: as a multiple of the mean variance. Coefficients far below it count for
            little when the phases are rotated and the level is fitted.
        level_retreat: by how much the level falls in a report in which no value fits.
    """

    price: float = 0.09
    passes: int = 2
    gathering_rounds: int = 3
    price_rounds: int = 5
    weak_variance: float = 4
    level_retreat: int = 8


TUNING = SearchTuning()

_SPARE_BITS = 1e-3  # left unused, for rounding in the sums of costs


class Update(NamedTuple):
    """What the reports of B UEs say.

    Attributes:
        mode: [B], which prediction to build on.
        log_step: [B], of the quantiser.
        level: [B], which scales all the variances, in half octaves.
        values: [B, S, 2M], the quantised real and imaginary parts of the prediction's error.
    """

    mode: np.ndarray
    log_step: np.ndarray
    level: np.ndarray
    values: np.ndarray

    def change(self) -> np.ndarray:
        """The coefficients [B, S, M] that both ends add to the prediction."""
        return scaled(_as_complex(self.values), step_size(self.log_step)[:, None, None])


class _Trial(NamedTuple):
    """Quantised magnitudes [B, S, 2M], and whether each UE's fit its budget, [B]."""

    magnitudes: np.ndarray
    fits: np.ndarray


def best_update(
    model: Model, past: Past, expected: Forecast, directions: np.ndarray, budget: int
) -> Update:
    """The report of at most `budget` bits for `directions` [B, S, M] of unit norm."""

    def aligned_with(guess: np.ndarray) -> np.ndarray:
        """The directions' coefficients, with each subband's phase turned to that of `guess`."""
        overlap = (model.synthesise(guess, past.basis).conj() * directions).sum(2, keepdims=True)
        turned = DIRECTION_NORM * directions * np.exp(-1j * np.angle(overlap))
        return model.analyse(turned, past.basis)

    predictions = expected.predictions
    for_hold = aligned_with(predictions[:, FULL_HOLD])
    for_doppler = aligned_with(predictions[:, DOPPLER])

    # After a weak hold, most of the direction must be sent. That is cheapest if the phases gather
    # its energy in the coefficients of high expected variance, so align it with those.
    variance = 2.0 ** (expected.log_variance / 4)
    weak = TUNING.weak_variance * variance.mean((1, 2), keepdims=True)
    gathered = for_hold
    for _ in range(TUNING.gathering_rounds):
        gathered = aligned_with(gathered * variance / (variance + weak))

    # One target per mode: the two weak holds, the two strong ones, and the Doppler prediction.
    targets = np.stack([gathered, gathered, for_hold, for_hold, for_doppler], 1)
    mode = power(targets - predictions).sum((2, 3)).argmin(1)
    users = np.arange(len(directions))
    prediction = predictions[users, mode]
    target = targets[users, mode]
    room = budget - tables.MODE.bits[mode] - _SPARE_BITS

    # Each pass but the last only aligns the phases with what the gNB would decode.
    for _ in range(TUNING.passes - 1):
        quantiser = _Quantiser(target - prediction, expected.log_variance, past, room)
        update = quantiser.best_update(mode, price_rounds=0)
        change = _as_complex(update.values) * step_size(update.log_step)[:, None, None]
        target = aligned_with(prediction + change)
    quantiser = _Quantiser(target - prediction, expected.log_variance, past, room)
    return quantiser.best_update(mode, TUNING.price_rounds)


class _Quantiser:
    """Quantises a prediction's `error` [B, S, M] within `room` [B] bits."""

    def __init__(
        self, error: np.ndarray, log_variance: np.ndarray, past: Past, room: np.ndarray
    ) -> None:
        self._parts = error.view(float)  # real and imaginary, [B, S, 2M]
        self._magnitudes = abs(self._parts).astype(np.float32)
        self._log_variance = log_variance
        self._past = past
        self._room = room
        self._level = self._fitted_level()
        # The bits of each class and magnitude, as one row so that a single index finds them.
        self._costs = tables.VALUES.bits[:, tables.MOST_VALUE :].astype(np.float32).ravel()

    def best_update(self, mode: np.ndarray, price_rounds: int) -> Update:
        """The values at the finest step that fits, and at the lowest price that still does."""
        price = np.full(len(mode), TUNING.price)
        log_step = self._finest_step(price)
        magnitudes, fits = self._trial(log_step, price)

        too_cheap = price / 2
        for _ in range(price_rounds):
            middle = (price + too_cheap) / 2
            trial = self._trial(log_step, middle)
            magnitudes[trial.fits] = trial.magnitudes[trial.fits]
            price = np.where(trial.fits, middle, price)
            too_cheap = np.where(trial.fits, too_cheap, middle)

        # Where nothing fits, the report only moves the step up and the level down.
        level = np.where(fits, self._level, self._past.level - TUNING.level_retreat)
        values = magnitudes * np.sign(self._parts).astype(int) * fits[:, None, None]
        return Update(mode, log_step, level, values)

    def _fitted_level(self) -> np.ndarray:
        """The level [B] at which the variances match the error, as far as it can move."""
        variance = 2.0 ** (self._log_variance / 4).repeat(2, axis=2)  # per real and imaginary part
        weak = TUNING.weak_variance * variance.mean((1, 2), keepdims=True)
        weight = variance / (variance + weak)
        ratio = (self._parts**2 / variance * weight).sum((1, 2)) / weight.sum((1, 2))
        # Half an octave less, because the tables' heavy tails add to the variance.
        level = np.rint(2 * np.log2(ratio + 1e-9) - 1).astype(int)
        last = self._past.level
        return np.clip(level, last - tables.MOST_SHIFT, last + tables.MOST_SHIFT)

    def _finest_step(self, price: np.ndarray) -> np.ndarray:
        """A bisection over the steps [B] that this report can reach. The coarsest if none fits."""
        last = self._past.log_step
        low = np.clip(last - tables.MOST_SHIFT, tables.FINEST_STEP, tables.COARSEST_STEP)
        high = np.clip(last + tables.MOST_SHIFT, tables.FINEST_STEP, tables.COARSEST_STEP)
        while (low < high).any():
            middle = (low + high) // 2
            fits = self._trial(middle, price).fits
            low = np.where(fits, low, np.minimum(middle + 1, high))
            high = np.where(fits, middle, high)
        return high

    def _trial(self, log_step: np.ndarray, price: np.ndarray) -> _Trial:
        """Rounds each magnitude to whichever neighbour has less squared error + price·bits."""
        classes = tables.value_classes(self._log_variance, log_step, self._level)
        row_start = classes * (tables.MOST_VALUE + 1)
        exact = self._magnitudes / step_size(log_step).astype(np.float32)[:, None, None]
        lower = np.minimum(exact, tables.MOST_VALUE - 1).astype(int)
        error_saved = 2 * (exact - lower) - 1  # (exact - lower)² - (exact - lower - 1)²
        extra_bits = self._costs[row_start + lower + 1] - self._costs[row_start + lower]
        magnitudes = lower + (error_saved > price[:, None, None] * extra_bits)

        value_bits = self._costs[row_start + magnitudes].sum((1, 2), dtype=float)
        step_bits = tables.SHIFT.bits[log_step - self._past.log_step + tables.MOST_SHIFT]
        level_bits = tables.SHIFT.bits[self._level - self._past.level + tables.MOST_SHIFT]
        return _Trial(magnitudes, fits=value_bits + (step_bits + level_bits) <= self._room)


def _as_complex(parts: np.ndarray) -> np.ndarray:
    """Real and imaginary parts [..., 2M] as [..., M]."""
    return parts.astype(float).view(complex)
