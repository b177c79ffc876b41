"""The bound from one slot on 3GPP channels."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcsi.channels.multipath import delay_ramp, response_to_taps
from torchcsi.estimators.base import Estimate, count_slots
from torchcsi.estimators.side_information import Paths, SideInformation
from torchcsi.sensing.operator import Operators, slot_operator


@dataclass(frozen=True, eq=False)
class OraclePaths:
    """LMMSE told each path's delay and covariance over the antennas. Call it with y [B, T, P].

    With f_i a path's ramp over the pilots and S the symbols, the pilots have the covariance
    Σ_i (f_i·f_iᴴ) ∘ (S·R_i·Sᴴ) + σ²I.

    Attributes:
        paths: for each channel, delays [paths] in samples and covariances [paths, M, M]. They
            are scaled so that the channel has unit mean power.
        noise_var: noise variance of one pilot.
    """

    paths: Paths
    noise_var: float

    @torch.no_grad()
    def __call__(self, y: Tensor, theta: Operators) -> Estimate:
        responses = []
        for user, (delays, spatial) in zip(y, self.paths, strict=True):
            spatial = spatial.to(y) * len(spatial[0]) / spatial.diagonal(0, 1, 2).real.sum()
            for t in range(count_slots(y, theta)):
                pilots = slot_operator(theta, t).pilots
                size = pilots.num_subcarriers
                band = torch.arange(size, device=y.device)
                ramps = delay_ramp(delays.to(y.device), band, size, y.dtype)
                rows = ramps[:, pilots.subcarriers, None] * pilots.symbols
                weighted = rows @ spatial
                left, right = (x.transpose(0, 1).flatten(1) for x in (weighted, rows))
                covariance = (left @ right.mH).to(torch.complex128)
                covariance.diagonal().add_(self.noise_var)
                alpha = torch.linalg.solve(covariance, user[t].to(covariance.dtype)).to(y.dtype)
                responses.append((weighted.mH @ alpha).T @ ramps)
        response = torch.stack(responses).unflatten(0, y.shape[:2])
        taps = response_to_taps(response, slot_operator(theta, 0).num_taps)
        return Estimate(taps, response=response)


def build(known: SideInformation) -> OraclePaths:
    """For the registry."""
    truth = known.oracle
    power = truth.mean_tap_power * truth.tap_power.shape[-1]  # under one for a change
    return OraclePaths(truth.paths(), float(truth.noise_var[0]) / power)
