"""How S-CoSaMP picks taps: a given number of them, or those that stand out of the noise."""

from statistics import NormalDist
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchcsi.solvers.gram import Gram
from torchcsi.solvers.regression import Fit
from torchcsi.tensors import abs2, as_real, energy, top_mask

Score = Literal["energy", "sum"]

_FALSE_TAPS = 0.05  # expected number of noise-only taps that pass one test
_FEW_FALSE_TAPS = 0.002  # the same where pilots are plentiful, and true taps pass anyway
_ROOMY_LOAD = 0.33  # unknowns a pilot, below which the stricter test loses no true tap
_CLEAR_TAP = 10.0  # energy over that of noise
_FIRST_RIDGE = 0.01  # noise over signal, assumed until there is a fit to measure it on
_ROWS = 64  # samples whose energies are found at once; more leave the cache
_WEAK_TAP = 1.2  # energy over that of noise, from which keeping a tap lowers the error


class Verdict(NamedTuple):
    """What a rule makes of a fit.

    Attributes:
        cost: [B], to be lowered.
        keep: [B, L], the taps of the fit that survive pruning.
        add: [B, L], the candidates to merge next.
        ridge: [B, 1, 1] for the next solve, or None for plain least squares.
        settled: [B], whether solving again on the same taps would change nothing.
        weak: [B], whether the rule has lowered its bar for a channel that is not sparse.
        noise_var: [B].
        error_var: [B].
    """

    cost: Tensor
    keep: Tensor
    add: Tensor
    ridge: Tensor | None
    settled: Tensor
    weak: Tensor
    noise_var: Tensor | None = None
    error_var: Tensor | None = None


def judge_by_count(fit: Fit, gram: Gram, sparsity: Tensor, score: Score) -> Verdict:
    """Steps 6, 7, 11 and 12 of Algorithm 1: add the best 2K taps and keep the best K."""

    def scores(x: Tensor) -> Tensor:
        return energy(x) if score == "energy" else abs2(x @ gram.beams.sum(0))

    keep = top_mask(scores(fit.taps).where(fit.support, -1), sparsity) & fit.support
    add = top_mask(scores(fit.gradient), 2 * sparsity)
    settled = torch.ones_like(sparsity, dtype=torch.bool)
    return Verdict(fit.residual, keep, add, None, settled, ~settled)


def noise_threshold(effective_beams: Tensor, num_tests: int, false_alarms: float) -> Tensor:
    """Level that the mean of so many unit exponentials exceeds in `false_alarms` of the tests."""
    return _gamma_level(effective_beams, _quantile(num_tests, false_alarms))


def _quantile(num_tests: int, false_alarms: float) -> float:
    return NormalDist().inv_cdf(1 - false_alarms / num_tests)


def _gamma_level(effective_beams: Tensor, quantile: Tensor | float) -> Tensor:
    spread = (9 * effective_beams).rsqrt()
    return ((quantile - spread) * spread + 1).pow(3)  # Wilson-Hilferty


def _isolated_energy(fit: Fit, information: Tensor, weight: Tensor) -> Tensor:
    """Σ weight·s·|x + gradient/s|² over the beams: [B, L]. Outside the support x is zero."""
    scale = (weight / information).sqrt().repeat_interleave(2, 2).expand(len(fit.taps), -1, -1)
    pairs = zip(as_real(fit.gradient).split(_ROWS), scale.split(_ROWS), strict=True)
    level = torch.cat([torch.linalg.vector_norm(x * factor, dim=2) for x, factor in pairs])
    rows, taps = fit.support.nonzero(as_tuple=True)
    pulled = fit.taps[rows, taps] * information.expand(len(scale), -1, -1)[rows, 0]
    seen = as_real(pulled + fit.gradient[rows, taps]) * scale[rows, 0]
    level[rows, taps] = torch.linalg.vector_norm(seen, dim=1)
    return level.square_()


def judge_by_significance(
    fit: Fit, gram: Gram, last: Verdict | None, likely: Tensor | None = None
) -> Verdict:
    """Keep or add a tap when its energy, seen alone, is more than noise would give it.

    The cost is generalised cross-validation, which unlike the residual rises with a useless
    tap. `last` is the verdict that led to this fit. Taps that are `likely` [B, L] need far less.
    """
    count = fit.support.sum(1, keepdim=True).to(fit.residual.dtype)
    num_taps, num_beams = fit.taps.shape[1:]
    used = torch.ones_like(count[..., None]) if last is None or last.ridge is None else last.ridge
    information, freedom = gram.unfitted if last is None else gram.information(count, used)
    noise_var = fit.residual / freedom
    typical = information.mean(2, keepdim=True)

    # Weakly lit beams say little; weighting them down keeps the test's power.
    weight = information / (information + typical)
    weight = weight / weight.sum(2, keepdim=True)
    beams = weight.square().sum(2).reciprocal()
    level = _isolated_energy(fit, information, weight) / noise_var[:, None].clamp(min=1e-30)
    # With pilots and SNR to spare a true tap stands far out, so the bar can rise at no cost.
    roomy = count * num_beams < _ROOMY_LOAD * gram.rows.sum()
    roomy &= (level * fit.support).sum(1, keepdim=True) > _CLEAR_TAP * count
    lenient, strict = (_quantile(num_taps, x) for x in (_FALSE_TAPS, _FEW_FALSE_TAPS))
    strong = level > _gamma_level(beams, torch.where(roomy, strict, lenient))
    if likely is not None:
        strong |= likely & ((level > _WEAK_TAP) | (last is None))
    add = strong & ~fit.support

    # No single tap of a dense channel stands out, but together they do.
    outside = (num_taps - count).clamp(min=1)
    excess = ((level - 1) * ~fit.support).sum(1, keepdim=True) * (beams / outside).sqrt()
    stalled = ~add.any(1) & (excess[:, 0] > 3)
    weak = stalled if last is None else stalled | last.weak
    if stalled.any():
        best = top_mask(level * ~fit.support, count[:, 0].long().clamp(min=2) * stalled)
        add |= best & ~fit.support
    keep = fit.support & (strong | (weak[:, None] & (level > _WEAK_TAP)))

    fitted = (count[..., None] * information / (information + used)).sum((1, 2))
    # The candidates are still part of the residual, but will not be in the next solve.
    explained = ((level - 1) * add).sum(1) * num_beams / freedom
    ridge = noise_var * (1 - 2 * explained).clamp(min=0.15) * fitted
    if last is not None:
        ridge = ridge / energy(fit.taps, 2).clamp(min=1e-30)
    guess = add.sum(1) / gram.rows.sum() * (_FIRST_RIDGE * num_beams * gram.mean_power)
    ridge = ridge.where(count[:, 0] > 0, guess)[:, None, None]
    # A wrong ridge biases the fit by their difference over s, against an error of ridge/s.
    settled = ((ridge - used).square() <= 0.02 * ridge * (typical + ridge)).flatten()
    error_var = noise_var * (count[..., None] / (information + used)).sum((1, 2))
    return Verdict(noise_var / freedom, keep, add, ridge, settled, weak, noise_var, error_var)
