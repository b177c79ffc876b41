"""The encoder's search for the report that is most faithful within the budget."""

import numpy as np

from torchcsi.feedback.predictive import tables
from torchcsi.feedback.predictive.model import ONE, Model, Past, classes, power, step_size

STEPS = (16, 108)  # logarithms of the finest and the coarsest step
_PRICE = 0.09  # of a bit, in squared steps; the best for SGCS with the tables' dead zone
_PASSES = 2  # of turning the phases and quantising; each adds to the time
_FINE_ROUNDS = 5  # each fills the budget more exactly, and codes the report once more


def best_report(
    model: Model,
    past: Past,
    directions: np.ndarray,
    predictions: np.ndarray,
    variance: np.ndarray,
    budget: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mode [B], the step and level [B, 2], and real and imaginary values [B, S, 2M]."""
    users, share = np.arange(len(directions)), 2.0 ** (variance / 4)

    def aligned(guess: np.ndarray) -> np.ndarray:
        overlap = (model.synthesise(guess, past.basis).conj() * directions).sum(2, keepdims=True)
        return model.analyse(ONE * directions * np.exp(-1j * np.angle(overlap)), past.basis)

    # Where a prediction says little, the phases should gather the energy where it is expected.
    gathered = aligned(predictions[:, -2])
    for _ in range(3):
        gathered = aligned(gathered * share / (share + share.mean((1, 2), keepdims=True) * 4))
    turned = [gathered, gathered, aligned(predictions[:, -2]), aligned(predictions[:, -1])]
    targets = np.stack([*turned[:3], turned[2], turned[3]], 1)
    mode = power(targets - predictions).sum((2, 3)).argmin(1)
    prediction, target = predictions[users, mode], targets[users, mode]
    room = budget - tables.MODE_BITS[mode] - 1e-3
    for turn in range(_PASSES):
        header, values = _fitted(
            (target - prediction).view(float), variance, past.header, room, turn == _PASSES - 1
        )
        if turn < _PASSES - 1:
            change = values.astype(float).view(complex) * step_size(header[:, 0])[:, None, None]
            target = aligned(prediction + change)
    return mode, header, values


def _fitted(
    change: np.ndarray, variance: np.ndarray, last: np.ndarray, room: np.ndarray, exactly: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The finest step whose values fit in `room` [B] bits; `exactly` also spends what is left."""
    share = 2.0 ** (variance / 4).repeat(2, 2)
    weight = share / (share + 4 * share.mean((1, 2), keepdims=True))
    level = 2 * np.log2((change**2 / share * weight).sum((1, 2)) / weight.sum((1, 2)) + 1e-9) - 1
    level = np.clip(
        np.rint(level).astype(int), last[:, 1] - tables.SHIFTS, last[:, 1] + tables.SHIFTS
    )
    size, costs = abs(change).astype("f4"), tables.VALUE_BITS[:, tables.MOST :].astype("f4").ravel()

    def quantised(step: np.ndarray, price: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        header = np.stack([step, level], 1)
        rows = (classes(variance, header) * (tables.MOST + 1)).repeat(2, 2)
        exact = size / step_size(step).astype("f4")[:, None, None]
        lower = np.minimum(exact, tables.MOST - 1).astype(int)
        extra = costs[rows + lower + 1] - costs[rows + lower]
        values = lower + (2 * (exact - lower) - 1 > price[:, None, None] * extra)
        bits = costs[rows + values].sum((1, 2), dtype=float)
        return values, bits + tables.SHIFT_BITS[header - last + tables.SHIFTS].sum(1) <= room

    price = np.full(len(room), _PRICE)
    low, high = (np.clip(last[:, 0] + x, *STEPS) for x in (-tables.SHIFTS, tables.SHIFTS))
    while (low < high).any():
        middle = (low + high) // 2
        fits = quantised(middle, price)[1]
        low, high = np.where(fits, low, np.minimum(middle + 1, high)), np.where(fits, middle, high)
    values, fits = quantised(high, price)
    cheap = price / 2
    for _ in range(_FINE_ROUNDS * exactly):
        middle_price = (price + cheap) / 2
        more, good = quantised(high, middle_price)
        values[good] = more[good]
        price, cheap = np.where(good, middle_price, price), np.where(good, cheap, middle_price)
    # Where nothing fits, the report only moves the step up and the level down.
    header = np.where(
        fits[:, None], np.stack([high, level], 1), np.stack([high, last[:, 1] - 8], 1)
    )
    return header, values * np.sign(change).astype(int) * fits[:, None, None]
