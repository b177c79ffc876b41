"""An encoder for the enhanced Type II family. The standard fixes only the decoder.

It seeks the highest SGCS over the layers, by projected gradient ascent:

1. For each of the best few beam rotations, keep the L beams that hold most of the target.
2. Each subband's phase is free, and decides how few delays the target needs. Start from several
   choices of those phases.
3. Alternate between a projection on the delays, shifts and coefficients that a report can hold,
   and a step up the SGCS. Each layer goes on from its own best start.
4. Do the same with quantised coefficients, and report the best round of the best rotation.

Arrays are [B UEs, C candidates, v layers, 2L beams, N4·N3], where a candidate is one rotation with
one start. The last axis is over the N4 intervals and N3 subbands. In a `spectrum`, which is its
DFT, it is over the Doppler shifts and delays. `type2.py` explains the standard's other letters.

Three arrays recur: `wanted` is the true target in the chosen beams, `aim` is the iterate that is
projected next, and `found` is its projection.
"""

from typing import NamedTuple

import numpy as np

from torchcsi.feedback.codebooks.type2 import (
    FREE_DELAYS,
    PHASES,
    STRONGEST_K1,
    STRONGEST_K2,
    TypeII,
    TypeIIPmi,
    amplitudes,
)


class Type2Tuning(NamedTuple):
    """Chosen for SGCS and speed; no script fits them. More rounds go further and take longer.

    Attributes:
        rotations: how many rotations of the beams are tried.
        reference_beams: so many starts take their phases from one of the strongest beams.
        first_rounds: of projection and ascent, for all the starts.
        later_rounds: the same for each layer's best start.
        headrooms: one per quantised round. The coefficients are divided by the strongest one times
            this factor, so a factor below one rounds the others up relative to the strongest.
        k2_bias: in steps of k2. That scale is logarithmic, so the midpoint of two amplitudes lies
            above that of their indices, and rounding should lean towards the smaller one.
    """

    rotations: int = 4
    reference_beams: int = 3
    first_rounds: int = 3
    later_rounds: int = 3
    headrooms: tuple[float, ...] = (1.0, 0.85, 1.0, 0.85)
    k2_bias: float = 0.02


TUNING = Type2Tuning()


class _Beams(NamedTuple):
    """Each candidate's rotation [B, C] and beams [B, C, L], and the target in those beams."""

    rotation: np.ndarray
    indices: np.ndarray
    target: np.ndarray


class _Delays(NamedTuple):
    """The delays that a report holds, counted from each layer's strongest.

    Attributes:
        chosen: [B, C, v, N3], a mask.
        window_start: [B, C].
        lead: [B, C, v], how far the strongest lies after the delay that is reported as zero.
    """

    chosen: np.ndarray
    window_start: np.ndarray
    lead: np.ndarray


class _Support(NamedTuple):
    """What a report holds of a spectrum.

    Attributes:
        strongest: [B, C, v], a flat place in [2L, N4·N3].
        origin: [B, C, v], the delay that is reported as zero.
        window_start: [B, C].
        shifts: [B, C, v, N4], a mask.
        delays: [B, C, v, N3], a mask.
        sent: a mask of the coefficients.
    """

    strongest: np.ndarray
    origin: np.ndarray
    window_start: np.ndarray
    shifts: np.ndarray
    delays: np.ndarray
    sent: np.ndarray


class _Quantised(NamedTuple):
    """A spectrum as the gNB gets it up to a factor, with its k1 [B, C, v, 2], k2 and phases."""

    support: _Support
    spectrum: np.ndarray
    k1: np.ndarray
    k2: np.ndarray
    phase: np.ndarray

    def of_candidate(self, user: int, candidate: int) -> "_Quantised":
        """Without the first two axes."""
        support = _Support(*(field[user, candidate] for field in self.support))
        return _Quantised(support, *(field[user, candidate] for field in self[1:]))


def search(codebook: TypeII, target: np.ndarray) -> list[TypeIIPmi]:
    """Each UE's PMI for `target` [B, N4, v, N3, ports], whose vectors have unit norm."""
    users, intervals, rank, subbands, _ = target.shape
    dft = np.kron(_dft(intervals), _dft(subbands))
    to_spectrum = dft / len(dft)
    from_spectrum = dft.conj()
    beams = _best_beams(codebook, target)
    num_rotations = beams.rotation.shape[1]

    def ascend(aim: np.ndarray, wanted: np.ndarray, rounds: int) -> tuple[np.ndarray, np.ndarray]:
        for _ in range(rounds):
            spectrum = _times(aim, to_spectrum)
            projected = _times(spectrum * _support(codebook, spectrum).sent, from_spectrum)
            aim, sgcs = _gradient_step(projected, wanted)
        return aim, sgcs

    starts = _starts(beams.target, intervals)
    wanted = np.tile(beams.target, (1, len(starts), 1, 1, 1))
    aim, sgcs = ascend(np.concatenate(starts, 1), wanted, TUNING.first_rounds)

    # The layers share only the beams, so each one goes on from its own best start.
    best_start = sgcs.reshape(users, len(starts), num_rotations, rank).argmax(1)
    by_start = aim.reshape(users, len(starts), *beams.target.shape[1:])
    aim = np.take_along_axis(by_start, best_start[:, None, ..., None, None], 1)[:, 0]
    aim, _ = ascend(aim, beams.target, TUNING.later_rounds)

    rounds = []
    scores = []
    for headroom in TUNING.headrooms:
        spectrum = _times(aim, to_spectrum)
        quantised = _quantise(spectrum, _support(codebook, spectrum), headroom)
        aim, sgcs = _gradient_step(_times(quantised.spectrum, from_spectrum), beams.target)
        rounds.append(quantised)
        scores.append(sgcs.sum(2))

    pmis = []
    for user, best in enumerate(np.concatenate(scores, 1).argmax(1)):
        best_round, candidate = divmod(best, num_rotations)
        own = rounds[best_round].of_candidate(user, candidate)
        rotation = int(beams.rotation[user, candidate])
        pmis.append(_as_pmi(rotation, beams.indices[user, candidate].tolist(), own))
    return pmis


def _best_beams(codebook: TypeII, target: np.ndarray) -> _Beams:
    """The rotations whose L strongest beams hold most of the target, over all layers."""
    users, _, rank, _, _ = target.shape
    table = codebook.beams.astype(np.complex64)
    num_rotations, num_beams, elements = table.shape
    # One row for each layer, interval, subband and polarisation.
    rows = target.swapaxes(1, 2).reshape(users, -1, elements).astype(np.complex64)
    covariance = rows.swapaxes(1, 2) @ rows.conj()
    all_beams = np.concatenate(table)
    power = ((all_beams.conj() @ covariance) * all_beams).real.sum(2)  # bᴴ·R·b for each beam b
    power = power.reshape(users, num_rotations, num_beams)

    indices = np.sort(np.argsort(-power)[..., : codebook.num_beams])
    held = np.take_along_axis(power, indices, -1).sum(-1)
    rotation = np.argsort(-held)[:, : TUNING.rotations]
    indices = np.take_along_axis(indices, rotation[..., None], 1)

    chosen = table[rotation[..., None], indices].reshape(users, -1, elements)
    in_beams = (chosen.conj() @ rows.swapaxes(1, 2)).reshape(*indices.shape, rank, -1, 2)
    in_beams = in_beams.transpose(0, 1, 3, 5, 2, 4)  # [B, C, v, 2 polarisations, L, N4·N3]
    in_beams = in_beams.reshape(*in_beams.shape[:3], 2 * codebook.num_beams, -1)
    return _Beams(rotation, indices, in_beams)


def _starts(target: np.ndarray, intervals: int) -> list[np.ndarray]:
    """Copies of the target that differ only in each subband's phase.

    In the first few, one of the strongest beams is real and positive in every subband. In the last,
    the phases change as little as possible from one subband and interval to the next.
    """
    strongest = np.argsort(-_power(target).sum(-1))[..., : TUNING.reference_beams, None]
    references = np.moveaxis(np.take_along_axis(target, strongest, -2), -2, 0)
    starts = [target * _phase(reference).conj()[..., None, :] for reference in references]

    # Each subband is turned to agree with the one before it, and then each interval.
    smooth = target.reshape(*target.shape[:-1], intervals, -1).copy()
    turns = (smooth[..., 1:] * smooth[..., :-1].conj()).sum(-3, keepdims=True)
    smooth[..., 1:] *= _phase(turns).conj().cumprod(-1)
    turns = (smooth[..., 1:, :] * smooth[..., :-1, :].conj()).sum((-3, -1), keepdims=True)
    smooth[..., 1:, :] *= _phase(turns).conj().cumprod(-2)
    return [*starts, smooth.reshape(target.shape)]


def _gradient_step(found: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`found` moved along the gradient of its SGCS with `wanted`, and that SGCS [B, C, v].

    With w wanted and x found in one subband, the SGCS is s = |wᴴx|²/‖x‖², and its gradient is
    (w·wᴴx - s·x)/‖x‖².
    """
    overlap = (wanted.conj() * found).sum(-2, keepdims=True)
    energy = _power(found).sum(-2, keepdims=True) + np.float32(1e-12)
    sgcs = _power(overlap) / energy
    mean_sgcs = sgcs.mean(-1, keepdims=True)
    mean_energy = energy.mean(-1, keepdims=True)
    # A subband of the mean energy is moved all the way to `wanted`. One in which `found` nearly
    # cancels has a steep gradient, and is damped so that it does not take over. The damping adds
    # half the mean energy, and the factor 1.5 makes up for that at the mean.
    length = 1.5 * mean_energy / ((energy + mean_energy / 2) * (mean_sgcs + np.float32(1e-6)))
    moved = found * (1 - length * sgcs) + wanted * (length * overlap)
    return moved, mean_sgcs[..., 0, 0]


def _support(codebook: TypeII, spectrum: np.ndarray) -> _Support:
    """The strongest coefficients that one report can hold: first its shifts, then its delays."""
    users, candidates, rank, _, size = spectrum.shape
    layers = (users, candidates, rank)
    subbands = codebook.subbands
    power = _power(spectrum) + np.float32(1e-20)
    strongest = power.reshape(*layers, -1).argmax(-1)
    peak_shift, peak_delay = np.divmod(strongest % size, subbands)

    # A delay's worth is Σ power^1.25 over the beams. Only some of its coefficients are sent, so the
    # strong ones count for more than in a plain sum.
    worth = (power * np.sqrt(np.sqrt(power))).sum(-2).reshape(*layers, -1, subbands)
    is_peak_shift = np.arange(codebook.intervals) == peak_shift[..., None]
    shifts = _largest(np.where(is_peak_shift, np.inf, worth.sum(-1)), codebook.num_shifts)

    steps = np.arange(subbands)
    delay_worth = (worth * shifts[..., None]).sum(-2)
    from_strongest = np.take_along_axis(delay_worth, (steps + peak_delay[..., None]) % subbands, -1)
    best = _best_delays(codebook, from_strongest)
    delays = np.take_along_axis(best.chosen, (steps - peak_delay[..., None]) % subbands, -1)

    allowed = (shifts[..., None] & delays[..., None, :]).reshape(*layers, 1, size)
    priority = (power * allowed).reshape(*layers, -1)
    np.put_along_axis(priority, strongest[..., None], np.inf, -1)
    sent = _largest(priority, codebook.most_per_layer) & (priority > 0)
    if rank > 2:  # all layers together may have only 2·K0
        of_all_layers = (priority * sent).reshape(users, candidates, -1)
        sent &= _largest(of_all_layers, 2 * codebook.most_per_layer).reshape(sent.shape)
    return _Support(
        strongest=strongest,
        origin=peak_delay - best.lead,
        window_start=best.window_start,
        shifts=shifts,
        delays=delays,
        sent=sent.reshape(power.shape),
    )


def _best_delays(codebook: TypeII, worth: np.ndarray) -> _Delays:
    """The Mv delays of most `worth` [B, C, v, N3], which is counted from each layer's strongest."""
    users, candidates, rank, subbands = worth.shape
    window = codebook.window(rank)
    steps = np.arange(subbands)
    window_start = np.zeros((users, candidates), int)

    if codebook.selects_ports and codebook.num_delays(rank) > 1:
        # The layers share the distance between their two delays, and either may be the stronger.
        distances = np.arange(1, min(window, subbands))
        later = worth[..., distances]
        earlier = worth[..., -distances]
        best_distance = np.maximum(later, earlier).sum(2).argmax(-1)[..., None, None]
        signed_distances = np.where(later >= earlier, distances, -distances)
        other = np.take_along_axis(signed_distances, best_distance, -1)
        chosen = (steps == 0) | (steps == other % subbands)
        return _Delays(chosen, window_start, lead=np.maximum(-other[..., 0], 0))

    if subbands > FREE_DELAYS and not codebook.selects_ports:
        # Row k is the window that starts k delays before the strongest. All layers share one.
        in_window = (steps + np.arange(window)[:, None]) % subbands < window
        window_worth = worth[..., 1:].sum(2) @ in_window[:, 1:].T  # delay 0 is in every window
        window_start = -window_worth.argmax(-1)
        worth = np.where(in_window[-window_start][:, :, None], worth, -1)
    chosen = _largest(np.where(steps == 0, np.inf, worth), codebook.num_delays(rank))
    return _Delays(chosen, window_start, lead=np.zeros((users, candidates, rank), int))


def _quantise(spectrum: np.ndarray, support: _Support, headroom: float) -> _Quantised:
    """Rounds the sent coefficients, relative to the strongest, to the standard's values."""
    layers = spectrum.shape[:3]
    flat = spectrum.reshape(*layers, -1)
    strongest = support.strongest[..., None]
    reference = np.take_along_axis(flat, strongest, -1) + np.float32(1e-15)
    relative = flat * support.sent.reshape(flat.shape) / (headroom * reference)
    np.put_along_axis(relative, strongest, 1, -1)
    relative = relative.reshape(*layers, 2, -1)  # by polarisation

    # A step of k1 is a quarter of an octave of amplitude, and one of k2 is half an octave.
    magnitude = abs(relative)
    octaves = np.log2(magnitude + np.float32(1e-9))
    k1 = np.clip(np.rint(STRONGEST_K1 + 4 * octaves.max(-1, keepdims=True)), 1, STRONGEST_K1)
    exact_k2 = STRONGEST_K2 + 2 * octaves - (k1 - STRONGEST_K1) / 2
    k2 = np.clip(np.rint(exact_k2 - TUNING.k2_bias), 0, STRONGEST_K2)
    phase = np.rint(np.angle(relative) * (PHASES / 2 / np.pi)).astype(int) % PHASES

    amplitude = amplitudes(k1, k2)
    nearer_than_zero = 2 * magnitude > amplitude
    phasors = _dft(PHASES)[-1]  # the DFT's last row is exp(j2π·c/16) for c = 0..15
    rounded = amplitude * nearer_than_zero * phasors[phase]
    return _Quantised(
        support=support,
        spectrum=rounded.reshape(spectrum.shape),
        k1=k1[..., 0],
        k2=k2.reshape(spectrum.shape),
        phase=phase.reshape(spectrum.shape),
    )


def _as_pmi(rotation: int, beams: list[int], found: _Quantised) -> TypeIIPmi:
    """One UE's candidate as a PMI.

    The standard counts Doppler shifts from that of the strongest coefficient, and delays from the
    support's origin. That changes only the phase of each subband and interval.
    """
    support = found.support
    rank, intervals = support.shifts.shape
    subbands = support.delays.shape[1]
    peak_beam, peak_place = np.divmod(support.strongest, intervals * subbands)
    peak_shift, peak_delay = np.divmod(peak_place, subbands)
    shifts = _counted_from(support.shifts, peak_shift)
    delays = _counted_from(support.delays, support.origin)

    # Where each reported shift and delay lies in the spectrum.
    shift_places = (shifts + peak_shift[:, None]) % intervals
    delay_places = (delays + support.origin[:, None]) % subbands
    places = subbands * shift_places[:, :, None] + delay_places[:, None]
    layers = np.arange(rank)[:, None, None]
    bitmap = found.spectrum[layers, :, places] != 0
    at_second_delay = peak_delay != support.origin  # only port selection allows this
    return TypeIIPmi(
        rotation=rotation,
        beams=beams,
        window_start=int(support.window_start),
        delays=delays,
        shifts=shifts,
        strongest=peak_beam + 2 * len(beams) * at_second_delay,
        k1=found.k1.astype(int),
        bitmap=bitmap,
        k2=found.k2[layers, :, places].astype(int) * bitmap,
        c=found.phase[layers, :, places] * bitmap,
    )


def _counted_from(mask: np.ndarray, zero: np.ndarray) -> np.ndarray:
    """Where each layer's `mask` [v, n] is true, counted round from its `zero` [v], ascending."""
    places = mask.nonzero()[1].reshape(len(mask), -1)
    return np.sort((places - zero[:, None]) % mask.shape[1])


def _largest(values: np.ndarray, count: int) -> np.ndarray:
    """A mask of the `count` largest along the last axis."""
    mask = np.zeros(values.shape, bool)
    count = min(count, values.shape[-1])
    np.put_along_axis(mask, np.argpartition(-values, count - 1)[..., :count], True, -1)
    return mask


def _dft(size: int) -> np.ndarray:
    return np.fft.fft(np.eye(size)).astype(np.complex64)


def _times(values: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """`values @ matrix` as one product, which is far quicker than a stack of small ones."""
    return (values.reshape(-1, len(matrix)) @ matrix).reshape(*values.shape[:-1], -1)


def _power(values: np.ndarray) -> np.ndarray:
    return values.real**2 + values.imag**2


def _phase(values: np.ndarray) -> np.ndarray:
    values = values + np.float32(1e-15)
    return values / abs(values)
