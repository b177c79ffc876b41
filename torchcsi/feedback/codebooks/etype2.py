"""An encoder for enhanced Type II, which the standard leaves open."""

import numpy as np
import torch
from torch import Tensor

from torchcsi.channels.array import AntennaArray
from torchcsi.checks import require, require_range
from torchcsi.feedback.codebooks.etype2_report import Format, Report, amplitudes
from torchcsi.feedback.codec import Codec, State

# Rotations and starting phases that are each fitted in full, and rounds of a fit. More search
# further and take longer; these were chosen by judgement, not tuned.
_ROTATIONS, _REFERENCE_BEAMS, _ROUNDS, _QUANTISED_ROUNDS = 4, 3, 6, 2
# The combinations from best to worst in SGCS on UMa, where more delays beat more beams.
_BY_MERIT = (6, 8, 7, 5, 4, 3, 2, 1)
_HEADROOM = (1.0, 0.85)  # the reference's amplitude over the strongest coefficient's


class EnhancedTypeII(Codec):
    """Directions [B, S subbands, M ports] to bits and back, in the best combination that fits.

    Each subband's phase is free. The encoder alternates between turning the phases to match its
    reconstruction and choosing the delays and coefficients, from several beam rotations and
    starting phases, and sends the quantised candidate with the highest SGCS.
    """

    def __init__(
        self, array: AntennaArray, subbands: int, bits: int, combination: int | None = None
    ) -> None:
        require_range("subbands", subbands, 3, 37)
        formats = [x for x in (Format(array, subbands, n) for n in _BY_MERIT) if x.allowed]
        formats = [x for x in formats if combination in (None, x.combination)]
        require(formats, f"the standard has no combination {combination} for the array {array}")
        least = formats[-1].length
        require(least <= bits, f"eType II needs at least {least} bits, more than {bits}")
        self.format = next(x for x in formats if x.length <= bits)
        super().__init__(array, subbands, self.format.length)
        steps = np.arange(subbands)
        self._dft = np.exp(-2j * np.pi * np.outer(steps, steps) / subbands).astype("c8") / subbands
        self._inverse = self._dft.conj() * subbands

    def decode(self, bits: Tensor, state: State) -> tuple[Tensor, State]:
        reports = map(self.format.read, bits.numpy(force=True))
        return torch.from_numpy(np.stack([*map(self.format.precoder, reports)])), state

    def encode(self, direction: Tensor, state: State) -> tuple[Tensor, State]:
        rotations, beams, target = self._candidates(direction.numpy(force=True))
        for _ in range(_ROUNDS):
            spectrum = self._dft @ target
            target = self._turned(target, spectrum * self._choose(spectrum)[1])
        best = np.full(len(target), -1.0)
        reports: list[Report] = [None] * len(target)  # type: ignore[list-item]
        for headroom in _HEADROOM * _QUANTISED_ROUNDS:
            spectrum = self._dft @ target
            delays, mask = self._choose(spectrum)
            rounded, k1, k2, phase = _quantised(spectrum, mask, headroom)
            target = self._turned(target, rounded)
            found = self._inverse @ rounded
            match = abs((found.conj() * target).sum(-1)) ** 2 / (_energy(found) + 1e-20)
            scores = match.sum(-1)
            for user in np.flatnonzero(scores.max(1) > best):
                at = (user, scores[user].argmax())
                best[user] = scores[at]
                fields = (x[at] for x in (spectrum, delays, k1, rounded != 0, k2, phase))
                reports[user] = _report(int(rotations[at]), beams[at], *fields)
        return torch.from_numpy(np.stack([*map(self.format.write, reports)])), state

    def _candidates(self, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Rotations [B, C], beams [B, C, L], and the directions in them [B, C, S, 2L]."""
        table, count = self.format.beams.astype("c8"), self.format.sizes[0]
        batch, subbands, _ = directions.shape
        halves = directions.reshape(-1, table.shape[2]).astype("c8")
        every = (halves @ np.concatenate(table).conj().T).reshape(batch, -1, *table.shape[:2])
        power = (abs(every) ** 2).sum(1)
        beams = np.sort(np.argsort(-power, -1)[..., :count])
        rotations = np.argsort(-np.take_along_axis(power, beams, -1).sum(-1))[:, :_ROTATIONS]
        beams = np.take_along_axis(beams, rotations[..., None], 1)
        target = every[np.arange(batch)[:, None, None], :, rotations[..., None], beams]
        target = np.moveaxis(target, 2, 3).reshape(batch, -1, subbands, 2 * count)
        order = np.argsort(-(abs(target) ** 2).sum(2))[:, :, None, :_REFERENCE_BEAMS]
        references = np.moveaxis(np.take_along_axis(target, order, -1), -1, 2)
        steps = np.angle((target[:, :, 1:] * target[:, :, :-1].conj()).sum(-1))
        smooth = np.pad(steps.cumsum(-1), ((0, 0), (0, 0), (1, 0)))
        phases = np.concatenate([np.angle(references), smooth[:, :, None]], 2)
        target = (target[:, :, None] * np.exp(-1j * phases)[..., None]).reshape(
            batch, -1, subbands, 2 * count
        )
        return rotations.repeat(phases.shape[2], 1), beams.repeat(phases.shape[2], 1), target

    def _choose(self, spectrum: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Masks of the Mv delays [..., S] and of the K0 coefficients [..., S, 2L]."""
        (_, delays, sent), power = self.format.sizes, abs(spectrum) ** 2 + 1e-30
        subbands, window = self.format.subbands, self.format.window
        worth, steps = (power**1.3).sum(-1), np.arange(subbands)
        centre = power.max(-1).argmax(-1)[..., None]
        if window < subbands:
            starts = (centre - np.arange(window)) % subbands
            inside = (steps - starts[..., None]) % subbands < window
            best = (inside * worth[..., None, :]).sum(-1).argmax(-1)
            worth = np.where(
                np.take_along_axis(inside, best[..., None, None], -2)[..., 0, :], worth, -1
            )
        chosen = _top(np.where(steps == centre, np.inf, worth), delays)
        flat = np.where(chosen[..., None], power, -1).reshape(*chosen.shape[:-1], -1)
        return chosen, _top(flat, sent).reshape(power.shape)

    def _turned(self, target: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
        overlap = ((self._inverse @ spectrum).conj() * target).sum(-1, keepdims=True)
        return target * np.exp(-1j * np.angle(overlap))


def _energy(values: np.ndarray) -> np.ndarray:
    return (abs(values) ** 2).sum(-1)


def _top(values: np.ndarray, count: int) -> np.ndarray:
    mask = np.zeros(values.shape, bool)
    np.put_along_axis(mask, np.argsort(-values, kind="stable")[..., :count], True, -1)
    return mask


def _quantised(spectrum: np.ndarray, mask: np.ndarray, headroom: float) -> tuple[np.ndarray, ...]:
    """The values that a decoder gets, up to a factor, with k1 [..., 2], k2 and the phases."""
    flat = spectrum.reshape(*spectrum.shape[:-2], -1)
    at = abs(flat).argmax(-1)[..., None]
    reference = np.take_along_axis(flat, at, -1)[..., None]
    is_reference = (np.arange(flat.shape[-1]) == at).reshape(mask.shape)
    relative = np.where(is_reference, 1, spectrum * mask / (headroom * reference + 1e-20))
    size = np.log2(abs(relative) + 1e-9)
    tops = np.stack([half.max((-2, -1)) for half in np.split(size, 2, -1)], -1)
    k1 = np.clip(np.rint(15 + 4 * tops), 1, 15)
    each = k1.repeat(spectrum.shape[-1] // 2, -1)[..., None, :]
    k2 = np.clip(np.rint(7 + 2 * size - (each - 15) / 2 - 0.02), 0, 7)
    phase, sizes = np.rint(np.angle(relative) * 8 / np.pi) % 16, amplitudes(each, k2)
    rounded = sizes * np.exp(1j * np.pi / 8 * phase) * (2 * abs(relative) > sizes)
    return (rounded * np.exp(1j * np.angle(reference))).astype("c8"), k1, k2, phase


def _report(
    rotation: int,
    beams: np.ndarray,
    spectrum: np.ndarray,
    delays: np.ndarray,
    k1: np.ndarray,
    *by_delay: np.ndarray,
) -> Report:
    """With the delays shifted so that the strongest coefficient has delay 0."""
    centre, strongest = divmod(int(abs(spectrum).argmax()), spectrum.shape[1])
    chosen = np.flatnonzero(np.roll(delays, -centre))
    bitmap, k2, phase = (x[(chosen + centre) % len(delays)].astype(int) for x in by_delay)
    return Report(
        rotation,
        beams.tolist(),
        chosen.tolist(),
        strongest,
        k1.astype(int).tolist(),
        bitmap,
        k2,
        phase,
    )
