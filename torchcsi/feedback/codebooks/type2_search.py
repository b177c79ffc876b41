"""An encoder for the enhanced Type II family, which the standard leaves open.

It seeks the highest SGCS over the layers. Each subband's phase and gain are free, so it alternates
between a step up the SGCS and a projection on the delays, shifts and coefficients that a report can
hold. It does so from several beam rotations and starting phases, and at last with quantised values.

Arrays are [B users, C candidates, v layers, 2L beams, N4·N3], over the intervals and subbands or
over the Doppler shifts and delays.
"""

from typing import NamedTuple

import numpy as np

from torchcsi.feedback.codebooks.type2 import FREE_DELAYS, TypeII, TypeIIPmi, amplitudes

# More candidates and rounds search further and take longer.
_ROTATIONS, _REFERENCE_BEAMS, _FIRST_ROUNDS, _LATER_ROUNDS = 4, 3, 3, 3
_HEADROOMS = (1.0, 0.85, 1.0, 0.85)  # the reference's amplitude over the strongest coefficient's


class _Support(NamedTuple):
    """What a report holds of a spectrum.

    Attributes:
        strongest: [B, C, v], a flat place in [2L, N4·N3].
        origin: [B, C, v], the delay that is reported as zero.
        window_start: [B, C].
        shifts: [B, C, v, N4], a mask; `delays` [B, C, v, N3] and `sent` are masks too.
    """

    strongest: np.ndarray
    origin: np.ndarray
    window_start: np.ndarray
    shifts: np.ndarray
    delays: np.ndarray
    sent: np.ndarray


def search(codebook: TypeII, target: np.ndarray) -> list[TypeIIPmi]:
    """The indices for `target` [B, N4, v, N3, ports], whose vectors have unit norm."""
    users, intervals, rank, subbands, _ = target.shape
    dft = np.kron(_dft(intervals), _dft(subbands))
    analysis, synthesis = dft / len(dft), dft.conj()
    rotations, beams, wanted = _in_beams(codebook, target)

    def fitted(aim: np.ndarray, wanted: np.ndarray, rounds: int) -> tuple[np.ndarray, np.ndarray]:
        for _ in range(rounds):
            spectrum = _times(aim, analysis)
            aim, score = _step(
                _times(spectrum * _support(codebook, spectrum).sent, synthesis), wanted
            )
        return aim, score

    starts = _starts(wanted, intervals)
    aim, score = fitted(
        starts, np.tile(wanted, (1, starts.shape[1] // len(beams[0]), 1, 1, 1)), _FIRST_ROUNDS
    )
    # The layers share only the beams, so each one goes on from its own best start.
    best = score.reshape(users, -1, len(beams[0]), rank).argmax(1)[:, None, ..., None, None]
    aim = np.take_along_axis(aim.reshape(users, -1, *wanted.shape[1:]), best, 1)[:, 0]
    aim, _ = fitted(aim, wanted, _LATER_ROUNDS)

    rounds, scores = [], []
    for headroom in _HEADROOMS:
        spectrum = _times(aim, analysis)
        support = _support(codebook, spectrum)
        rounded, *indices = _quantised(spectrum, support, headroom)
        aim, score = _step(_times(rounded, synthesis), wanted)
        rounds.append((support, rounded, *indices))
        scores.append(score.sum(2))
    found = []
    for user, choice in enumerate(np.concatenate(scores, 1).argmax(1)):
        turn, candidate = divmod(choice, len(beams[0]))
        (support, *values), at = rounds[turn], (user, candidate)
        own = _Support(*(x[at] for x in support))
        found.append(
            _indices(int(rotations[at]), beams[at].tolist(), own, *(x[at] for x in values))
        )
    return found


def _dft(size: int) -> np.ndarray:
    return np.fft.fft(np.eye(size)).astype(np.complex64)


def _times(values: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """As one product, which is far quicker than a stack of small ones."""
    return (values.reshape(-1, len(matrix)) @ matrix).reshape(*values.shape[:-1], -1)


def _power(values: np.ndarray) -> np.ndarray:
    return values.real**2 + values.imag**2


def _in_beams(codebook: TypeII, target: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rotations [B, C] and beams [B, C, L] that hold most, and the target in them."""
    table, (users, _, rank, _, _) = codebook.beams.astype(np.complex64), target.shape
    halves = target.swapaxes(1, 2).reshape(users, -1, table.shape[2]).astype(np.complex64)
    covariance = halves.swapaxes(1, 2) @ halves.conj()
    every = np.concatenate(table)
    power = (every.conj() @ covariance * every).real.sum(2).reshape(users, *table.shape[:2])
    beams = np.sort(np.argsort(-power)[..., : codebook.num_beams])
    rotations = np.argsort(-np.take_along_axis(power, beams, -1).sum(-1))[:, :_ROTATIONS]
    beams = np.take_along_axis(beams, rotations[..., None], 1)
    chosen = table[rotations[..., None], beams].reshape(users, -1, table.shape[2])
    wanted = (chosen.conj() @ halves.swapaxes(1, 2)).reshape(*beams.shape, rank, -1, 2)
    wanted = wanted.transpose(0, 1, 3, 5, 2, 4)
    return rotations, beams, wanted.reshape(*wanted.shape[:3], 2 * codebook.num_beams, -1)


def _starts(wanted: np.ndarray, intervals: int) -> np.ndarray:
    """Copies with the phases of a strong beam taken off, and one whose phases run smoothly."""
    order = np.argsort(-_power(wanted).sum(-1))[..., :_REFERENCE_BEAMS, None]
    references = np.moveaxis(np.take_along_axis(wanted, order, -2), -2, 0)
    starts = [wanted * _phase(x).conj()[..., None, :] for x in references]
    smooth = wanted.reshape(*wanted.shape[:-1], intervals, -1).copy()
    turns = (smooth[..., 1:] * smooth[..., :-1].conj()).sum(-3, keepdims=True)
    smooth[..., 1:] *= _phase(turns).conj().cumprod(-1)
    turns = (smooth[..., 1:, :] * smooth[..., :-1, :].conj()).sum((-3, -1), keepdims=True)
    smooth[..., 1:, :] *= _phase(turns).conj().cumprod(-2)
    return np.concatenate([*starts, smooth.reshape(wanted.shape)], 1)


def _phase(values: np.ndarray) -> np.ndarray:
    values = values + np.float32(1e-15)
    return values / abs(values)


def _step(found: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`found` moved along the gradient of its SGCS with `wanted`, and that SGCS [B, C, v]."""
    overlap = (wanted.conj() * found).sum(-2, keepdims=True)
    norm = _power(found).sum(-2, keepdims=True) + np.float32(1e-12)
    score = _power(overlap) / norm
    mean_score, mean_norm = (x.mean(-1, keepdims=True) for x in (score, norm))
    # A subband in which `found` nearly cancels has a steep gradient, which must not take over.
    # One of the mean norm is moved all the way to `wanted`.
    length = 1.5 * mean_norm / ((norm + mean_norm / 2) * (mean_score + np.float32(1e-6)))
    aim = found * (1 - length * score) + wanted * (length * overlap)
    return aim, mean_score[..., 0, 0]


def _top(values: np.ndarray, count: int) -> np.ndarray:
    mask = np.zeros(values.shape, bool)
    count = min(count, values.shape[-1])
    np.put_along_axis(mask, np.argpartition(-values, count - 1)[..., :count], True, -1)
    return mask


def _support(codebook: TypeII, spectrum: np.ndarray) -> _Support:
    """The strongest coefficients that one report can hold."""
    *leading, rank, rows, size = spectrum.shape
    subbands, power = codebook.subbands, _power(spectrum) + np.float32(1e-20)
    flat = power.reshape(*leading, rank, -1)
    strongest = flat.argmax(-1)
    shift, centre = np.divmod(strongest % size, subbands)
    # Only some coefficients of a delay are sent, so its strong ones count for more.
    worth = (power * np.sqrt(np.sqrt(power))).sum(-2).reshape(*leading, rank, -1, subbands)
    own = np.arange(codebook.intervals) == shift[..., None]
    shifts = _top(np.where(own, np.inf, worth.sum(-1)), codebook.num_shifts)
    steps = np.arange(subbands)
    worth = np.take_along_axis(
        (worth * shifts[..., None]).sum(-2), (steps + centre[..., None]) % subbands, -1
    )
    chosen, start, before = _delays(codebook, worth)
    delays = np.take_along_axis(chosen, (steps - centre[..., None]) % subbands, -1)
    allowed = (shifts[..., None] & delays[..., None, :]).reshape(*leading, rank, 1, size)
    flat = (power * allowed).reshape(flat.shape)
    np.put_along_axis(flat, strongest[..., None], np.inf, -1)
    sent = _top(flat, codebook.most_per_layer) & (flat > 0)
    if rank > 2:
        sent &= _top((flat * sent).reshape(*leading, -1), 2 * codebook.most_per_layer).reshape(
            flat.shape
        )
    return _Support(strongest, centre - before, start, shifts, delays, sent.reshape(power.shape))


def _delays(codebook: TypeII, worth: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For the `worth` [B, C, v, N3] of the delays counted from each layer's strongest.

    Returns their mask, the window's start [B, C], and how far [B, C, v] the strongest lies after
    the delay that is reported as zero.
    """
    rank, subbands = worth.shape[2:]
    count, window, steps = codebook.num_delays(rank), codebook.window(rank), np.arange(subbands)
    start, before = np.zeros(worth.shape[:2], int), np.zeros(worth.shape[:3], int)
    if codebook.selects_ports and count > 1:
        # The layers share the distance between their two delays, and either may be the stronger.
        apart = np.arange(1, min(window, subbands))
        later, earlier = worth[..., apart], worth[..., -apart]
        best = np.maximum(later, earlier).sum(2).argmax(-1)[..., None, None]
        other = np.take_along_axis(np.where(later >= earlier, apart, -apart), best, -1)
        return (steps == 0) | (steps == other % subbands), start, np.maximum(-other[..., 0], 0)
    if subbands > FREE_DELAYS and not codebook.selects_ports:
        inside = (steps + np.arange(window)[:, None]) % subbands < window
        start = -(worth[..., 1:].sum(2) @ inside[:, 1:].T).argmax(-1)
        worth = np.where(inside[-start][:, :, None], worth, -1)
    return _top(np.where(steps == 0, np.inf, worth), count), start, before


def _quantised(spectrum: np.ndarray, support: _Support, headroom: float) -> tuple[np.ndarray, ...]:
    """The values that a decoder gets, up to a factor, with k1 [B, C, v, 2], k2 and the phases."""
    flat, at = spectrum.reshape(*spectrum.shape[:3], -1), support.strongest[..., None]
    reference = np.take_along_axis(flat, at, -1) + np.float32(1e-15)
    relative = flat * support.sent.reshape(flat.shape) / (headroom * reference)
    np.put_along_axis(relative, at, 1, -1)
    relative = relative.reshape(*flat.shape[:3], 2, -1)
    magnitude = abs(relative)
    size = np.log2(magnitude + np.float32(1e-9))
    k1 = np.clip(np.rint(15 + 4 * size.max(-1, keepdims=True)), 1, 15)
    k2 = np.clip(np.rint(7 + 2 * size - (k1 - 15) / 2 - 0.02), 0, 7)
    phase, sizes = np.rint(np.angle(relative) * (8 / np.pi)).astype(int) % 16, amplitudes(k1, k2)
    rounded = sizes * (2 * magnitude > sizes) * _dft(16)[-1][phase]
    return (
        rounded.reshape(spectrum.shape),
        k1[..., 0],
        k2.reshape(spectrum.shape),
        phase.reshape(spectrum.shape),
    )


def _indices(
    rotation: int,
    beams: list[int],
    support: _Support,
    rounded: np.ndarray,
    k1: np.ndarray,
    k2: np.ndarray,
    phase: np.ndarray,
) -> TypeIIPmi:
    """Of one candidate, with the strongest coefficient's shift and the origin moved to zero."""
    (rank, intervals), subbands = support.shifts.shape, support.delays.shape[1]
    row, place = np.divmod(support.strongest, intervals * subbands)
    shift, centre = np.divmod(place, subbands)

    def counted_from(mask: np.ndarray, zero: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        relative = np.sort((mask.nonzero()[1].reshape(rank, -1) - zero[:, None]) % mask.shape[1])
        return relative, (relative + zero[:, None]) % mask.shape[1]

    shifts, own_shifts = counted_from(support.shifts, shift)
    delays, own_delays = counted_from(support.delays, support.origin)
    places = subbands * own_shifts[:, :, None] + own_delays[:, None]
    layers = np.arange(rank)[:, None, None]
    bitmap = rounded[layers, :, places] != 0
    k2, phase = (x[layers, :, places].astype(int) * bitmap for x in (k2, phase))
    strongest = row + 2 * len(beams) * (centre != support.origin)
    start = int(support.window_start)
    return TypeIIPmi(
        rotation, beams, start, delays, shifts, strongest, k1.astype(int), bitmap, k2, phase
    )
