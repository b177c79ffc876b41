"""5G's reference signals as pilots (3GPP TS 38.211, 6.4.1.4 and 7.4.1.5)."""

import torch
from scipy.linalg import hadamard

from torchcsi.checks import require
from torchcsi.sensing.pilots import Pilots
from torchcsi.tensors import phasors, uniform

_BLOCK = 12  # subcarriers in a resource block


def csi_rs(
    num_subcarriers: int,
    num_ports: int,
    *,
    generator: torch.Generator,
    group: int = 4,
    density: float = 1.0,
) -> Pilots:
    """Each `group` of 2, 4 or 8 ports shares two subcarriers of a block through Walsh covers.

    The groups start on subcarriers 0, 2, 4 and 6, in as many OFDM symbols as that takes. At a
    `density` of 0.5 every other resource block is left out.
    """
    require(group in (2, 4, 8) and num_ports % group == 0, "the ports must fill whole CDM groups")
    ports = torch.arange(num_ports)
    blocks = torch.arange(0, num_subcarriers // _BLOCK, round(1 / density))
    index = _BLOCK * blocks[:, None] + 2 * (ports // group % 4) + ports % 2
    covers = torch.block_diag(*[torch.tensor(hadamard(group))] * (num_ports // group))
    scrambling = phasors(((4 * uniform(index.shape, generator)).floor() + 0.5) / 4, torch.complex64)
    return Pilots(index.flatten(), (scrambling[..., None] * covers).flatten(0, 1), num_subcarriers)


def srs_comb(
    num_subcarriers: int, num_ports: int, *, generator: torch.Generator, comb: int = 4
) -> Pilots:
    """Every `comb`-th subcarrier, with the ports apart by cyclic shifts of one sequence."""
    steps = torch.arange(num_subcarriers // comb)
    turns = steps[:, None] * torch.arange(num_ports) / num_ports + uniform(
        (len(steps), 1), generator
    )
    return Pilots(comb * steps, phasors(turns, torch.complex64), num_subcarriers)
