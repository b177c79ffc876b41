"""What both ends know from the past reports: a basis, predictions and variances.

Every machine must get the very same numbers, or the stream is lost. So all values are whole
numbers held in double precision, with sums of products below 2⁵³, where any order of adding is
exact. The other operations are single products, quotients and roots of real numbers, which
IEEE 754 rounds alike everywhere. The constants are part of the format. They were chosen for
SGCS on UMa at 3 and 30 km/h.
"""

from typing import NamedTuple

import numpy as np

from torchcsi.channels.array import AntennaArray
from torchcsi.feedback.predictive.tables import CLASSES

ONE = 2**12  # the norm of a subband's direction
_UNIT = 2**14  # and of a basis vector
_DEPTH = 10  # reports remembered
_MEMORY = 0.85  # the weight of a report against the next newer one
_BASIS_MEMORY = 0.93  # the same for the basis; longer is steadier, and slower to turn
_BASIS_LOAD = 0.002  # keeps the directions that no report has used near the DFT beams
_FROM_CHANNEL = 0.1  # a coefficient's power, as a guide to its change, against past changes
_OWN = 0.35  # share of a variance from its own history; the rest is a beam-by-delay profile
_BEAM_FLOOR, _DELAY_FLOOR = 0.6, 0.3  # without them a path that was never sent costs too much
_SPIN_PRIOR = 0.15  # pulls a coefficient's turn towards its beam's, and shrinks it
_HOLDS = (0.0, 0.6, 0.92, 1.0)  # gains on the last report; one more mode turns each coefficient
_POWERS = np.rint(2.0 ** (np.arange(200) / 4) * 64)


class Past(NamedTuple):
    """Of B users.

    Attributes:
        reports: [B, depth, S subbands, M ports], newest first, transformed over the subbands.
        changes: the same for what each added to its prediction.
        covariance: [B, M, M].
        basis: [B, M ports, M vectors].
        header: [B, 2], the last step and level.
        received: [B], reports since the last start, up to the depth.
    """

    reports: np.ndarray
    changes: np.ndarray
    covariance: np.ndarray
    basis: np.ndarray
    header: np.ndarray
    received: np.ndarray


def scaled(values: np.ndarray, factor: np.ndarray | float) -> np.ndarray:
    """Complex values times a real factor, rounded to whole numbers."""
    return np.rint(values.real * factor) + 1j * np.rint(values.imag * factor)


def power(values: np.ndarray) -> np.ndarray:
    return values.real**2 + values.imag**2


def normalised(values: np.ndarray, norm: int) -> np.ndarray:
    """With about that `norm` over the last axis."""
    return scaled(values, norm / np.sqrt(np.maximum(power(values).sum(-1, keepdims=True), 1)))


def step_size(step: np.ndarray) -> np.ndarray:
    """The quantiser's step for its logarithm."""
    return np.sqrt(_POWERS[step] / 64)


def _adjoint(matrix: np.ndarray) -> np.ndarray:
    return matrix.conj().swapaxes(-1, -2)


def _dft(size: int) -> np.ndarray:
    steps = np.arange(size)
    return np.exp(-2j * np.pi * (np.outer(steps, steps) % size) / size) / size**0.5


class Model:
    """Directions are [B, S, M] of norm `ONE`; coefficients are [B, S delays, M basis vectors]."""

    def __init__(self, array: AntennaArray, subbands: int) -> None:
        self._delays = scaled(_dft(subbands), _UNIT)
        beams = np.kron(np.eye(array.polarisations), np.kron(_dft(array.columns), _dft(array.rows)))
        self._beams = scaled(beams, _UNIT)

    def cold(self, batch: int) -> Past:
        size = len(self._beams)
        reports = np.zeros((batch, _DEPTH, len(self._delays), size), complex)
        basis, header = np.tile(self._beams, (batch, 1, 1)), np.tile([72, 0], (batch, 1))
        return Past(reports, reports.copy(), 0 * basis, basis, header, np.zeros(batch, int))

    def analyse(self, directions: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """Directions to coefficients. Only the encoder needs it, so it is not exact."""
        return self._delays @ directions @ basis.conj() / _UNIT**2

    def synthesise(self, coefficients: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """Coefficients to directions, which are not normalised."""
        ports = scaled(coefficients @ basis.swapaxes(1, 2), 1 / _UNIT)
        return scaled(self._delays.conj() @ ports, 1 / _UNIT)

    def after(
        self, past: Past, directions: np.ndarray, change: np.ndarray, header: np.ndarray
    ) -> Past:
        """With a report of `directions`, of which the coefficients `change` were sent."""
        report = scaled(self._delays @ directions, 1 / _UNIT)
        change = scaled(change @ past.basis.swapaxes(1, 2), 1 / _UNIT)
        covariance = scaled(past.covariance, _BASIS_MEMORY) + report.swapaxes(1, 2) @ report.conj()
        reports, changes = (
            np.concatenate([new[:, None], old[:, :-1]], 1)
            for new, old in ((report, past.reports), (change, past.changes))
        )
        count = np.minimum(past.received + 1, _DEPTH)
        return Past(reports, changes, covariance, _tracked(covariance, past.basis), header, count)

    def expect(self, past: Past) -> tuple[np.ndarray, np.ndarray]:
        """Predictions [B, modes, S, M], and logarithms [B, S, M] of their errors' variances."""
        conjugate = past.basis.conj()[:, None]
        reports, changes = (scaled(x @ conjugate, 1 / _UNIT) for x in (past.reports, past.changes))
        weights = np.cumprod([1.0] + [_MEMORY] * (_DEPTH - 1))[:, None, None]
        strength = np.rint(power(reports) * weights)
        own = (
            np.rint(power(changes) * weights).sum(1) + np.rint(_FROM_CHANNEL * strength.sum(1)) + 1
        )
        total = own.sum((1, 2), keepdims=True)
        by_delay = own.sum(2, keepdims=True) / total + _DELAY_FLOOR / own.shape[1]
        by_beam = own.sum(1, keepdims=True) / total + _BEAM_FLOOR / own.shape[2]
        share = _OWN * (own / total) + (1 - _OWN) * (by_delay * by_beam)
        variance = np.searchsorted(_POWERS, share * (64.0 * ONE**2))

        lagged = scaled(reports[:, :-1] * reports[:, 1:].conj(), weights[:-1]).sum(1)
        before = np.rint(power(reports[:, 1:]) * weights[:-1]).sum(1)
        pooled = [
            x + scaled(x.sum(1, keepdims=True), _SPIN_PRIOR / len(x[0])) for x in (lagged, before)
        ]
        spin = scaled(
            pooled[0],
            256
            / (np.maximum(pooled[1].real, np.sqrt(power(scaled(pooled[0], 2.0**-12))) * 2**12) + 1),
        )
        turned = scaled(reports[:, 0] * spin, 1 / 256)
        return np.stack([*(scaled(reports[:, 0], gain) for gain in _HOLDS), turned], 1), variance


def classes(variance: np.ndarray, header: np.ndarray) -> np.ndarray:
    """Each coefficient's row [B, S, M] in the table of values, under a step and a level [B, 2]."""
    ratio = variance + (2 * header[:, 1] - header[:, 0])[:, None, None]
    return np.clip(ratio - CLASSES[0], 0, len(CLASSES) - 1)


def _tracked(covariance: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """One step of orthogonal iteration towards the eigenvectors, strongest first."""
    trace = np.trace(covariance, axis1=1, axis2=2).real[:, None, None]
    loaded = scaled(covariance, 2**20 / (trace + 1)) + np.rint(_BASIS_LOAD * 2**20) * np.eye(
        len(basis[0])
    )
    images = normalised(scaled((loaded @ basis).swapaxes(1, 2), 2.0**-12), 2**20)
    gains = (basis.conj() * (loaded @ basis)).real.sum(1)
    vectors = np.take_along_axis(images, np.argsort(-gains, kind="stable")[..., None], 1)
    for index in range(vectors.shape[1]):
        vector = vectors[:, index : index + 1] = normalised(vectors[:, index : index + 1], _UNIT)
        overlaps = scaled(vectors[:, index + 1 :] @ _adjoint(vector), 1 / _UNIT)
        vectors[:, index + 1 :] -= scaled(overlaps * vector, 1 / _UNIT)
    return vectors.swapaxes(1, 2)
