"""The link abstraction: from SINRs to the chance that a transport block fails at each MCS.

The numbers are Sionna's: its β for the exponential effective SINR mapping (EESM), and the block
error rates (BLER) that it simulated for 5G's LDPC code. They are read once into plain tensors.
"""

import math
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec

import torch
from torch import Tensor

from torchcsi.channels.sionna_state import seeded_sionna
from torchcsi.checks import missing_extra

NUM_MCS = 28  # TS 38.214, table 5.1.3.1-2, up to 256QAM

_DOWNLINK = 1  # Sionna's "MCS category" of the PDSCH
_LARGEST_CODE_BLOCK = 8424  # information bits, with base graph 1
_CODE_BLOCK_SIZES = range(24, 2100, 100)  # Sionna's grid in bits; it simulated none longer
# The curves' grid of SINRs, from -15 to 35 dB.
_LOWEST_DB = -15.0
_STEP_DB = 0.1
_NUM_STEPS = 501


@dataclass(frozen=True)
class McsTable:
    """The modulation and coding schemes (MCS) of the PDSCH.

    Attributes:
        efficiency: [MCS], information bits per resource element and layer.
        beta: [MCS], the EESM's parameter.
        size_limits: [sizes - 1], in bits, the midpoints between the tabulated sizes of code block.
            A code block takes the curve of the nearest size, even if it is far longer.
        curves: [MCS, sizes, SINRs], the error rate of a code block, in steps of 0.1 dB.
    """

    efficiency: Tensor
    beta: Tensor
    size_limits: Tensor
    curves: Tensor

    def effective_sinr(self, sinr: Tensor, used: Tensor, mcs: Tensor) -> Tensor:
        """The EESM, -β·ln(mean(exp(-SINR/β))), as a linear SINR [...].

        Args:
            sinr: [..., samples], linear.
            used: [..., samples], those that the transport block takes.
            mcs: [...].
        """
        beta = self.beta[mcs]
        exponents = (-sinr / beta[..., None]).masked_fill(~used, -math.inf)
        return -beta * (exponents.logsumexp(-1) - used.sum(-1).log())

    def block_error_rate(self, effective_sinr: Tensor, mcs: Tensor, bits: Tensor) -> Tensor:
        """The chance [...] that any code block of a transport block of so many `bits` fails."""
        code_blocks = (bits / _LARGEST_CODE_BLOCK).ceil().clamp(min=1)
        size = torch.bucketize((bits / code_blocks).float(), self.size_limits)
        sinr_db = 10 * effective_sinr.clamp(min=1e-10).log10()
        step = ((sinr_db - _LOWEST_DB) / _STEP_DB).round().clamp(0, _NUM_STEPS - 1).long()
        return 1 - (1 - self.curves[mcs, size, step]) ** code_blocks

    def thresholds_db(self, resource_elements: float, target: float) -> Tensor:
        """The least effective SINR [MCS] in dB at which the BLER meets `target`.

        `resource_elements` are those of the transport block, summed over its layers.
        """
        device = self.curves.device
        sinr_db = _LOWEST_DB + _STEP_DB * torch.arange(_NUM_STEPS, device=device)
        mcs = torch.arange(len(self.beta), device=device)[:, None]
        bits = resource_elements * self.efficiency[:, None]
        failures = self.block_error_rate(10 ** (sinr_db / 10), mcs, bits)
        return _LOWEST_DB + _STEP_DB * (failures > target).sum(1)


def mcs_table(device: torch.device | str = "cpu", number: int = 2) -> McsTable:
    """MCS table 1 (64QAM) or 2 (256QAM) on `device`. It needs the extra 'sionna'."""
    if not has_link_abstraction():
        raise missing_extra("throughput", "sionna")
    table = _read_from_sionna(number)
    return McsTable(**{name: values.to(device) for name, values in vars(table).items()})


@cache
def has_link_abstraction() -> bool:
    """Whether Sionna, and so its BLER tables, is installed."""
    return find_spec("sionna") is not None


@cache
@torch.inference_mode(False)
@seeded_sionna(0)  # importing Sionna would otherwise reseed PyTorch's global generators
def _read_from_sionna(number: int) -> McsTable:
    from sionna.phy.nr.utils import decode_mcs_index
    from sionna.sys import EESM, PHYAbstraction

    beta = torch.tensor(EESM(device="cpu").beta_table["index"][number])
    indices = torch.arange(len(beta), dtype=torch.int32)
    order, code_rate = decode_mcs_index(indices, number, is_pusch=False, device="cpu")
    efficiency = (order * code_rate).float()

    sizes = torch.tensor(_CODE_BLOCK_SIZES, dtype=torch.int32)
    sinr_db = _LOWEST_DB + _STEP_DB * torch.arange(_NUM_STEPS)
    mcs_grid, size_grid, sinr_grid = torch.broadcast_tensors(
        indices[:, None, None], sizes[:, None], 10 ** (sinr_db / 10)
    )
    abstraction = PHYAbstraction(device="cpu")
    curves = abstraction.get_bler(mcs_grid, number, _DOWNLINK, size_grid, sinr_grid)
    simulated = abstraction.bler_table["category"][_DOWNLINK]["index"][number]["MCS"]
    lowest_mcs = min(simulated)
    simulated_db = simulated[lowest_mcs]["SNR_db"]
    curves = _extrapolated(
        curves.float().clamp(0, 1), efficiency, sinr_db, lowest_mcs, simulated_db
    )
    size_limits = (sizes[:-1] + sizes[1:]) / 2
    return McsTable(efficiency=efficiency, beta=beta, size_limits=size_limits, curves=curves)


def _extrapolated(
    curves: Tensor, efficiency: Tensor, sinr_db: Tensor, lowest_mcs: int, simulated_db: list[float]
) -> Tensor:
    """Sionna's `curves` [MCS, sizes, SINRs], also where it simulated nothing.

    Sionna has no curves below `lowest_mcs`, and those of the highest few MCS have not yet fallen
    at the last SINR in `simulated_db`. In both gaps a curve is taken from a neighbouring MCS, and
    moved by the difference between their Shannon limits.
    """
    shannon_db = 10 * (2**efficiency - 1).log10()
    steps = torch.arange(_NUM_STEPS)

    def moved(source: int, target: int) -> Tensor:
        shift = round(float(shannon_db[target] - shannon_db[source]) / _STEP_DB)
        return curves[source][:, (steps - shift).clamp(0, _NUM_STEPS - 1)]

    curves[:, :, sinr_db < min(simulated_db)] = 1
    beyond = sinr_db > max(simulated_db)
    for mcs in range(lowest_mcs + 1, len(curves)):
        curves[mcs] = curves[mcs].where(~beyond, curves[mcs].minimum(moved(mcs - 1, mcs)))
    for mcs in range(lowest_mcs):
        curves[mcs] = moved(lowest_mcs, mcs)
    # Sionna's splines ripple, but more SINR never hurts.
    return curves.cummin(-1).values
