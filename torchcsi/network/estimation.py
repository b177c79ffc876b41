"""What a UE estimates for its report: the channel from pilots, and the interference from CSI-IM.

The axes are B UEs, R receive antennas, M ports and S subbands. The noise and the interference on
the pilots have the covariance root·rootᴴ, where `root` [B, S, R, R] is its Cholesky factor.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchcsi.channels.array import AntennaArray
from torchcsi.estimators.csi_rs import interpolated
from torchcsi.link.cell_pilots import StreamingEstimator
from torchcsi.network.carrier import NUM_PRBS, NUM_SUBBANDS, SUBCARRIERS_PER_PRB
from torchcsi.network.recording import INTERFERER_PERIOD, Fading
from torchcsi.sensing.operator import PilotOperator
from torchcsi.sensing.pilots import Pilots
from torchcsi.tensors import complex_normal

_CSI_IM_SAMPLES = 4 * NUM_PRBS // NUM_SUBBANDS  # four resource elements in each PRB of a subband
_TAPS = 64  # in which the estimator of a cell's own pilots first looks for the channel


def interference_root(fading: Fading, ues: slice, slot: int) -> Tensor:
    """The Cholesky factor [B, S, R, R] of the noise and interference on CSI-RS and CSI-IM.

    All other cells send at full power there, spread evenly over their ports.
    """
    channels = fading.interfering[:, ues, :, slot // INTERFERER_PERIOD].transpose(0, 1)
    num_ports = channels.shape[-1]
    side_by_side = channels.transpose(2, 3).flatten(3).to(torch.complex128)
    covariance = side_by_side @ side_by_side.mH / num_ports
    covariance.diagonal(dim1=-2, dim2=-1).add_(1 + fading.distant[ues, None, None])
    return torch.linalg.cholesky_ex(covariance).L.to(torch.complex64)


def csi_rs_estimate(response: Tensor, root: Tensor, generator: torch.Generator) -> Tensor:
    """The LMMSE estimate of the `response` [B, R, M, PRBs] from CSI-RS at density 1.

    A port's CSI-RS has the energy of one resource element at the cell's full power. The filter is
    given the true mean power of the noise and interference.
    """
    white = complex_normal(tuple(response.shape), generator).to(response.device)
    noisy = response + by_subband(root, white)
    power = root.abs().square().sum(-1).mean((1, 2))
    # All antennas share one power delay profile.
    return interpolated(noisy.flatten(1, 2), 1, power).view_as(response)


class PilotTracking:
    """Follows some UEs' channels from fewer pilots than CSI-RS has: `pilots` for each occasion."""

    def __init__(self, array: AntennaArray, ue_antennas: int, pilots: Sequence[Pilots]) -> None:
        self._estimator = StreamingEstimator(array, ue_antennas, _TAPS)
        self._pilots = iter(pilots)

    def estimate(self, response: Tensor, root: Tensor, generator: torch.Generator) -> Tensor:
        """From the next occasion's `response` [B, R, M, subcarriers] to an estimate per PRB."""
        pilots = next(self._pilots).to(response.device)
        num_ports, num_subcarriers = response.shape[-2:]
        # A pilot's symbols have unit power on each port, and together they get the cell's power.
        heard = PilotOperator(pilots, num_taps=1).sample(response)
        subbands = pilots.subcarriers * NUM_SUBBANDS // num_subcarriers
        white = complex_normal(tuple(heard.shape), generator).to(response.device)
        noise = num_ports**0.5 * torch.einsum("bpqr,brp->bqp", root[:, subbands], white)
        estimate = self._estimator.step(heard + noise, pilots)
        return estimate[..., SUBCARRIERS_PER_PRB // 2 :: SUBCARRIERS_PER_PRB]


def csi_im_whitening(root: Tensor, generator: torch.Generator) -> Tensor:
    """The inverse root [B, S, R, R] of the sample covariance that CSI-IM gives in each subband."""
    white = complex_normal((*root.shape[:-1], _CSI_IM_SAMPLES), generator).to(root.device)
    # The root of the samples' covariance is `root` times that of the white samples.
    sample_root = root @ torch.linalg.cholesky_ex(white @ white.mH / _CSI_IM_SAMPLES).L
    return torch.linalg.inv_ex(sample_root).inverse


def by_subband(matrices: Tensor, response: Tensor) -> Tensor:
    """Each subband's matrix [B, S, R, R] applied to the antennas of `response` [B, R, M, PRBs]."""
    subbands = response.unflatten(-1, (NUM_SUBBANDS, -1))
    return torch.einsum("bsqr,brmsp->bqmsp", matrices, subbands).flatten(-2)
