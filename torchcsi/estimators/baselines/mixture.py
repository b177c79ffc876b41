"""LMMSE under a Gaussian mixture that is trained on the cell."""

import torch
from torch import Tensor

from torchcsi.arguments import checks_arguments
from torchcsi.channels.multipath import response_to_taps
from torchcsi.checks import require_range
from torchcsi.estimators.base import Estimate, SlotEstimator
from torchcsi.estimators.baselines.covariance import in_modes, most_likely, require_fit
from torchcsi.sensing.operator import PilotOperator
from torchcsi.tensors import abs2

_ROUNDS = 8  # of assigning and refitting; the assignment has all but settled by then
_LEAST_MEMBERS = 8  # training channels a component, on average
_POOLED = 0.03  # channels' worth of the whole cell's covariance in each, against unseen paths


@checks_arguments
class MixtureLMMSE(SlotEstimator):
    """Call it with (y [..., P], theta); the whole band is in `response`.

    The channel is taken to come from one of K zero-mean Gaussians, and the estimate is
    Σ_k p(k | y)·LMMSE_k(y) (Koller, Fesl, Turan and Utschick, "An Asymptotically MSE-Optimal
    Estimator Based on Gaussian Mixture Models", IEEE Transactions on Signal Processing, 2022).
    Each covariance is the Kronecker product of an antenna and a frequency factor, since a full
    one would have (M·N)² entries. Gain and noise are those that make each slot most likely.

    Args:
        training: responses [..., M antennas, N subcarriers]; their gains do not matter.
        components: K; fewer if there are under eight training channels for each.
    """

    def __init__(self, training: Tensor, components: int = 32) -> None:
        require_range("components", components, 1)
        _, modes, samples = in_modes(training)
        samples = samples.to(torch.complex64) * len(samples) ** 0.5
        count = max(1, min(components, len(samples) // _LEAST_MEMBERS))
        spatial = samples @ samples.mH
        # A channel's own frequency factor is as large as its modes squared, so the assignment
        # goes by the antenna factor and the modes' powers.
        powers, member = abs2(samples).sum(1), torch.arange(len(samples)).to(samples.device) % count
        member[count:] = -1
        for _ in range(_ROUNDS):
            groups = [member == k for k in range(count)]
            antenna, profile = (
                torch.stack([_mean(x, g) for g in groups]) for x in (spatial, powers)
            )
            antenna = antenna + 1e-5 * torch.eye(len(antenna[0]), device=samples.device)
            inverse, profile = torch.linalg.inv(antenna), profile + 1e-7
            by_antenna = (spatial.flatten(1) @ inverse.mT.flatten(1).T).real.log()
            by_antenna = by_antenna + torch.linalg.slogdet(antenna).logabsdet / len(antenna[0])
            by_mode = (powers @ profile.reciprocal().T).log() + profile.log().mean(1)
            member = (by_antenna + by_mode).argmin(1)
        groups = [member == k for k in member.unique()]
        parts = [samples[g].flatten(0, 1) for g in groups]
        sums = torch.stack([x.mT @ x.conj() for x in parts])
        self._spectral = sums + _POOLED * sums.sum(0) / len(samples)
        self._spatial = torch.stack([_mean(spatial, g) for g in groups])
        self._log_weight = torch.stack(groups).sum(1).log()
        self._modes = modes.to(torch.complex64)

    def _estimate(self, y: Tensor, theta: PilotOperator, scale: Tensor, *known: Tensor) -> Estimate:
        require_fit(theta, self._spatial.shape[1], len(self._modes))
        modes, symbols = self._modes.to(y), theta.pilots.symbols
        rows, costs, gains, noises = modes[theta.pilots.subcarriers], [], [], []
        for spatial, spectral in zip(self._spatial.to(y), self._spectral.to(y), strict=True):
            seen = rows @ spectral
            covariance = (symbols @ spatial @ symbols.mH) * (seen @ rows.mH)
            cost, weights, noise = most_likely(y, covariance)
            costs.append(cost * theta.num_pilots)
            gains.append(spatial @ (weights[:, None] * symbols.mH) @ seen.conj())
            noises.append(noise)
        belief = (self._log_weight.to(scale)[:, None] - torch.stack(costs)).softmax(0)
        response = (torch.stack(gains) * belief[..., None, None]).sum(0) @ modes.T
        taps, noise_var = response_to_taps(response, theta.num_taps), torch.stack(noises) * belief
        return Estimate(taps, noise_var=noise_var.sum(0), response=response)


def _mean(values: Tensor, members: Tensor) -> Tensor:
    return (values[members].sum(0) + _POOLED * values.mean(0)) / (members.sum() + _POOLED)
