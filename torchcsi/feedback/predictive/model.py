"""What both ends work out from the past reports: a basis, predictions, and their errors' variances.

A report's directions [S subbands, M ports] are coded as coefficients [S delays, M basis vectors].
The transform over the subbands is a DFT. The one over the ports is a Karhunen-Loève transform:
its basis follows the eigenvectors of the past reports' covariance.

There are five predictions of the next coefficients. Four are *holds*: the last report times a fixed
gain. The fifth multiplies each coefficient by its *Doppler turn*, the complex factor by which it
has lately changed from one report to the next. A report's *change* is what it adds to a prediction.

All of this is part of the format, and uses the exact arithmetic of `fixed_point.py`.
"""

from typing import NamedTuple

import numpy as np

from torchcsi.channels.array import AntennaArray
from torchcsi.feedback.predictive.fixed_point import (
    BASIS_NORM,
    log_of_share,
    normalised,
    power,
    scaled,
)


class ModelTuning(NamedTuple):
    """Chosen for SGCS on UMa at 3 and 30 km/h; not fitted. A change breaks stored reports.

    Attributes:
        depth: the reports that are remembered.
        memory: the forgetting factor, which is a report's weight relative to the next newer one.
        basis_memory: the same for the covariance. Nearer to one, the basis is steadier but slower.
        basis_load: diagonal loading, which keeps basis vectors that no report has used near the DFT
            beams.
        from_power: the weight of a coefficient's power in its expected change. The power of its
            past changes has a weight of one.
        own_share: the part of a variance that comes from that coefficient's own past. The rest
            comes from the profiles over the delays and over the basis vectors.
        delay_floor: added to the profile over the delays; without it a new path costs too much.
        beam_floor: the same for the profile over the basis vectors.
        doppler_pooling: pulls a coefficient's Doppler turn towards that of its whole basis vector.
        holds: the gains on the last report that make the first four predictions.
        first_log_step: the quantiser's step before any report has moved it.
    """

    depth: int = 10
    memory: float = 0.85
    basis_memory: float = 0.93
    basis_load: float = 0.002
    from_power: float = 0.1
    own_share: float = 0.35
    delay_floor: float = 0.3
    beam_floor: float = 0.6
    doppler_pooling: float = 0.15
    holds: tuple[float, ...] = (0.0, 0.6, 0.92, 1.0)
    first_log_step: int = 72


TUNING = ModelTuning()

# A report's mode says which prediction it builds on. The first ones are the holds.
FULL_HOLD = len(TUNING.holds) - 1
DOPPLER = len(TUNING.holds)

_TURN_NORM = 256  # stands for a Doppler turn of magnitude one
_COVARIANCE_TRACE = 2**20  # to which the covariance is scaled when the basis is updated
_HEADROOM = 2**12  # values are divided by it where their squares would pass 2⁵³


class Past(NamedTuple):
    """The codec's state for B UEs.

    Attributes:
        reports: [B, depth, S delays, M ports], the newest first.
        changes: the same for what each report added to its prediction.
        covariance: [B, M, M], of the reports over the ports.
        basis: [B, M ports, M vectors], the strongest first.
        log_step: [B], of the last report's quantiser.
        level: [B], by which the last report scaled all the variances, in half octaves.
        received: [B], the reports since the start, counted up to the depth.
    """

    reports: np.ndarray
    changes: np.ndarray
    covariance: np.ndarray
    basis: np.ndarray
    log_step: np.ndarray
    level: np.ndarray
    received: np.ndarray


class Forecast(NamedTuple):
    """What both ends expect of the next report's coefficients.

    Attributes:
        predictions: [B, modes, S, M].
        log_variance: [B, S, M], of a prediction's error, up to the level that the report sends.
    """

    predictions: np.ndarray
    log_variance: np.ndarray


class Model:
    """The transforms for one array and S subbands. Directions have the norm `DIRECTION_NORM`."""

    def __init__(self, array: AntennaArray, subbands: int) -> None:
        self._to_delays = scaled(_dft(subbands), BASIS_NORM)
        panel_beams = np.kron(_dft(array.columns), _dft(array.rows))
        self._dft_beams = scaled(np.kron(np.eye(array.polarisations), panel_beams), BASIS_NORM)

    def start(self, users: int) -> Past:
        """The state before any report. The basis is the DFT beams."""
        ports = len(self._dft_beams)
        shape = (users, TUNING.depth, len(self._to_delays), ports)
        return Past(
            reports=np.zeros(shape, complex),
            changes=np.zeros(shape, complex),
            covariance=np.zeros((users, ports, ports), complex),
            basis=np.tile(self._dft_beams, (users, 1, 1)),
            log_step=np.full(users, TUNING.first_log_step),
            level=np.zeros(users, int),
            received=np.zeros(users, int),
        )

    def analyse(self, directions: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """Directions [B, S, M] to coefficients. Only the UE needs this, so it is not exact."""
        return self._to_delays @ directions @ basis.conj() / BASIS_NORM**2

    def synthesise(self, coefficients: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """Coefficients [B, S, M] to directions, which are not normalised."""
        return scaled(self._to_delays.conj() @ _on_ports(coefficients, basis), 1 / BASIS_NORM)

    def after(self, past: Past, directions: np.ndarray, change: np.ndarray) -> Past:
        """The state after a report that gave `directions` by sending the coefficients `change`."""
        report = scaled(self._to_delays @ directions, 1 / BASIS_NORM)
        covariance = scaled(past.covariance, TUNING.basis_memory)
        covariance += report.swapaxes(1, 2) @ report.conj()
        return past._replace(
            reports=_with_newest(past.reports, report),
            changes=_with_newest(past.changes, _on_ports(change, past.basis)),
            covariance=covariance,
            basis=_orthogonal_iteration(covariance, past.basis),
            received=np.minimum(past.received + 1, TUNING.depth),
        )


def forecast(past: Past) -> Forecast:
    """The holds and the Doppler prediction, and the variances of their errors."""
    to_basis = past.basis.conj()[:, None]
    reports = scaled(past.reports @ to_basis, 1 / BASIS_NORM)
    changes = scaled(past.changes @ to_basis, 1 / BASIS_NORM)
    # w_t = memory^t for the report of age t, by products because those are the same everywhere.
    weights = np.cumprod([1.0] + [TUNING.memory] * (TUNING.depth - 1))[:, None, None]

    last = reports[:, 0]
    predictions = [scaled(last, gain) for gain in TUNING.holds]
    predictions.append(scaled(last * _doppler_turn(reports, weights), 1 / _TURN_NORM))
    return Forecast(np.stack(predictions, 1), _log_variance(reports, changes, weights))


def _log_variance(reports: np.ndarray, changes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """How the next change's energy is expected to spread over the coefficients, [B, S, M].

    A coefficient's activity is a = Σ_t w_t·(|change_t|² + from_power·|report_t|²), scaled to a sum
    of one. Ten reports are too few to trust that alone, so its share of the energy is

        own_share·a + (1 - own_share)·(profile over the delays)·(profile over the basis vectors),

    where a profile is the sum of a over the other axis, plus a floor.
    """
    _, _, delays, vectors = reports.shape
    report_power = np.rint(power(reports) * weights).sum(1)
    change_power = np.rint(power(changes) * weights).sum(1)
    activity = change_power + np.rint(TUNING.from_power * report_power) + 1
    total = activity.sum((1, 2), keepdims=True)
    by_delay = activity.sum(2, keepdims=True) / total + TUNING.delay_floor / delays
    by_vector = activity.sum(1, keepdims=True) / total + TUNING.beam_floor / vectors
    share = TUNING.own_share * (activity / total) + (1 - TUNING.own_share) * (by_delay * by_vector)
    return log_of_share(share)


def _doppler_turn(reports: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The factor [B, S, M] that takes each coefficient from one report to the next.

    It is the least-squares fit of a first-order autoregression, r1/r0, limited to a magnitude of
    one. Here r1 = Σ_t w_t·x_t·conj(x_(t-1)) and r0 = Σ_t w_t·|x_(t-1)|².
    """
    newer = reports[:, :-1]
    older = reports[:, 1:]
    r1 = _pooled_over_delays(scaled(newer * older.conj(), weights[:-1]).sum(1))
    r0 = _pooled_over_delays(np.rint(power(older) * weights[:-1]).sum(1)).real
    r1_magnitude = np.sqrt(power(scaled(r1, 1 / _HEADROOM))) * _HEADROOM
    return scaled(r1, _TURN_NORM / (np.maximum(r0, r1_magnitude) + 1))


def _pooled_over_delays(values: np.ndarray) -> np.ndarray:
    """`values` [B, S, M] plus a little of their mean over the delays."""
    return values + scaled(values.sum(1, keepdims=True), TUNING.doppler_pooling / values.shape[1])


def _orthogonal_iteration(covariance: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """One step from `basis` towards the eigenvectors of `covariance`, both [B, M, M].

    Each vector is multiplied by the diagonally loaded covariance. The products are sorted by the
    vectors' Rayleigh quotients, and made orthonormal by modified Gram-Schmidt.
    """
    ports = basis.shape[1]
    trace = np.trace(covariance, axis1=1, axis2=2).real[:, None, None]
    load = np.rint(TUNING.basis_load * _COVARIANCE_TRACE) * np.eye(ports)
    loaded = scaled(covariance, _COVARIANCE_TRACE / (trace + 1)) + load
    products = loaded @ basis
    rayleigh_quotients = (basis.conj() * products).real.sum(1)
    strongest_first = np.argsort(-rayleigh_quotients, kind="stable")

    # The vectors are rows from here on. Each keeps extra digits until the loop normalises it.
    vectors = normalised(scaled(products.swapaxes(1, 2), 1 / _HEADROOM), _COVARIANCE_TRACE)
    vectors = np.take_along_axis(vectors, strongest_first[..., None], 1)
    for index in range(ports):
        vector = normalised(vectors[:, index : index + 1], BASIS_NORM)
        vectors[:, index : index + 1] = vector
        later = vectors[:, index + 1 :]
        overlaps = scaled(later @ vector.conj().swapaxes(1, 2), 1 / BASIS_NORM)
        later -= scaled(overlaps * vector, 1 / BASIS_NORM)
    return vectors.swapaxes(1, 2)


def _on_ports(coefficients: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """[B, S delays, M basis vectors] to [B, S delays, M ports]."""
    return scaled(coefficients @ basis.swapaxes(1, 2), 1 / BASIS_NORM)


def _with_newest(history: np.ndarray, newest: np.ndarray) -> np.ndarray:
    """`history` [B, depth, ...] with `newest` in front, and without its oldest entry."""
    return np.concatenate([newest[:, None], history[:, :-1]], 1)


def _dft(size: int) -> np.ndarray:
    steps = np.arange(size)
    return np.exp(-2j * np.pi * (np.outer(steps, steps) % size) / size) / size**0.5
