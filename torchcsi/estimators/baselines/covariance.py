"""LMMSE with a covariance learned from training channels, as deployed receivers do it."""

import torch
from torch import Tensor

from torchcsi.channels.multipath import response_to_taps
from torchcsi.checks import require, require_memory
from torchcsi.estimators.base import Estimate, SlotEstimator
from torchcsi.sensing.operator import PilotOperator
from torchcsi.tensors import abs2, energy, peak

_SEPARABLE_SHARES = (0.01, 0.1, 0.4, 1.0)  # tried for each slot; each costs an eigendecomposition
_NOISE_DB = (-60, 20, 81)  # noise over signal: lowest, highest, steps
_MOST_MODES = 256  # covers the delays of UMa on 2,048 subcarriers; training time grows with it


class CovarianceLMMSE(SlotEstimator):
    """Call it with (y [..., P], theta); the whole band is in `response`.

    The covariance mixes the sample covariance with the Kronecker product of its antenna and
    frequency factors, which needs far fewer samples. The mix, the gain and the noise variance
    are those that make each slot's pilots most likely.

    Args:
        training: responses [..., M antennas, N subcarriers]; their gains do not matter.
    """

    def __init__(self, training: Tensor) -> None:
        self._power, self._modes, self._samples = in_modes(training)
        self._spatial = torch.einsum("smd,snd->mn", self._samples, self._samples.conj())

    def _estimate(self, y: Tensor, theta: PilotOperator, scale: Tensor, *known: Tensor) -> Estimate:
        require_fit(theta, len(self._spatial), len(self._modes))
        power, modes, samples, spatial = (
            x.to(y.device) for x in (self._power, self._modes, self._samples, self._spatial)
        )
        symbols, rows = theta.pilots.symbols.to(modes.dtype), modes[theta.pilots.subcarriers]
        seen = torch.cat([(part @ rows.T * symbols.T).sum(1) for part in samples.split(32)])
        sample = seen.T @ seen.conj()
        separable = (symbols @ spatial @ symbols.mH) * (rows * power @ rows.mH)
        fits = [
            most_likely(y.to(modes.dtype), torch.lerp(sample, separable, share))
            for share in _SEPARABLE_SHARES
        ]
        cost, weights, noise = (torch.stack(column) for column in zip(*fits, strict=True))
        best, each = cost.argmin(0), torch.arange(len(y), device=y.device)
        weights, share = weights[best, each], power.new_tensor(_SEPARABLE_SHARES)[best, None, None]
        from_samples = (weights @ seen.mH @ samples.flatten(1)).unflatten(1, samples.shape[1:])
        from_factors = spatial @ (weights[:, None] * symbols.mH) @ rows.conj() * power
        gains = (1 - share) * from_samples + share * from_factors
        response = gains.to(y.dtype) @ modes.T.to(y.dtype)
        noise_var = noise[best, each].to(scale.dtype)
        taps = response_to_taps(response, theta.num_taps)
        return Estimate(taps, noise_var=noise_var, response=response)


def in_modes(training: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The D leading frequency modes of responses [..., M, N], each scaled to equal energy.

    Returns the modes' powers [D], the modes [N, D], and the n responses in them [n, M, D].
    """
    require(
        training.ndim >= 2 and training.is_complex() and training.isfinite().all(),
        "training channels must be finite complex responses [..., M, N]",
    )
    samples = training.reshape(-1, *training.shape[-2:])
    samples = samples[peak(samples, 2) > 0]
    require(len(samples), "the training channels are all zero")
    samples = samples / peak(samples, 2)[:, None, None]
    samples = samples / (energy(samples, 2).sqrt() * len(samples) ** 0.5)[:, None, None]
    rows = samples.flatten(0, 1)
    # A subspace iteration, started on evenly chosen rows.
    start = rows[:: max(1, len(rows) // _MOST_MODES)][:_MOST_MODES]
    basis = torch.linalg.qr(rows.mH @ (rows @ start.mH)).Q
    reduced = (rows @ basis).to(torch.complex128)
    power, turn = torch.linalg.eigh(reduced.mH @ reduced)
    kept = power > 1e-7 * power[-1]
    modes = (basis.to(turn.dtype) @ turn[:, kept]).conj().resolve_conj()
    return power[kept], modes, (reduced @ turn[:, kept]).unflatten(0, samples.shape[:2])


def require_fit(theta: PilotOperator, num_antennas: int, num_subcarriers: int) -> None:
    """Refuse pilots for other sizes than those of the training channels."""
    sizes, wanted = [num_antennas, num_subcarriers], [theta.num_antennas, theta.num_subcarriers]
    require(sizes == wanted, f"the training channels have [M, N] = {sizes}, the pilots {wanted}")
    require_memory("the covariance of the pilots", 16 * theta.num_pilots**2)


def most_likely(y: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Fit y [B, P] ~ CN(0, g·(C + νI)): the cost [B], (C + νI)⁻¹y [B, P] and g·ν [B]."""
    values, vectors = torch.linalg.eigh(covariance)
    low, high, count = _NOISE_DB
    ratios = values.mean() * 10 ** (
        torch.linspace(low, high, count, device=y.device, dtype=values.dtype) / 10
    )
    spectra = values.clamp(min=0) + ratios[:, None]
    rotated = y @ vectors.conj()
    gain = abs2(rotated) @ spectra.reciprocal().T / len(values)
    cost, best = (gain.clamp(min=torch.finfo(gain.dtype).tiny).log() + spectra.log().mean(1)).min(1)
    noise = gain.gather(1, best[:, None])[:, 0] * ratios[best]
    return cost, (rotated / spectra[best]) @ vectors.T, noise
