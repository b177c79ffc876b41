"""5G's reference signals as pilots (3GPP TS 38.211, 6.4.1.4 and 7.4.1.5)."""

from typing import Literal

import torch
from scipy.linalg import hadamard
from torch import Tensor

from torchcsi.channels.array import AntennaArray
from torchcsi.channels.options import BLOCK
from torchcsi.checks import require
from torchcsi.sensing.pilots import Pilots
from torchcsi.tensors import phasors, uniform


def csi_rs(
    num_subcarriers: int,
    num_ports: int,
    *,
    generator: torch.Generator,
    group: int = 4,
    density: float = 1.0,
    starts: tuple[int, ...] = (0, 2, 4, 6),
) -> Pilots:
    """Each `group` of 2, 4 or 8 ports shares two subcarriers of a block through Walsh covers.

    The groups take the subcarriers `starts` in turn, in as many OFDM symbols as that takes. At a
    `density` of 0.5 every other resource block is left out.
    """
    require(group in (2, 4, 8) and num_ports % group == 0, "the ports must fill whole CDM groups")
    ports = torch.arange(num_ports)
    blocks = torch.arange(0, num_subcarriers // BLOCK, round(1 / density))
    index = BLOCK * blocks[:, None] + torch.tensor(starts)[ports // group % len(starts)] + ports % 2
    covers = torch.block_diag(*[torch.tensor(hadamard(group))] * (num_ports // group))
    scrambling = phasors(((4 * uniform(index.shape, generator)).floor() + 0.5) / 4, torch.complex64)
    return Pilots(index.flatten(), (scrambling[..., None] * covers).flatten(0, 1), num_subcarriers)


def resource_ports(
    array: AntennaArray, resources: int, split: Literal["columns", "rows"]
) -> Tensor:
    """[resources, ports of each]: the codebook's ports, where Release 19 joins CSI-RS resources.

    Each resource sounds a block of the panel's columns or of its rows, on both polarisations.
    """
    require(
        getattr(array, split) % resources == 0, f"{resources} resources do not divide the {split}"
    )
    ports = torch.arange(array.num_ports).view(array.polarisations, array.columns, array.rows)
    return torch.stack(ports.chunk(resources, 1 if split == "columns" else 2)).flatten(1)


def srs_comb(
    num_subcarriers: int, num_ports: int, *, generator: torch.Generator, comb: int = 4
) -> Pilots:
    """Every `comb`-th subcarrier, with the ports apart by cyclic shifts of one sequence."""
    steps = torch.arange(num_subcarriers // comb)
    turns = steps[:, None] * torch.arange(num_ports) / num_ports + uniform(
        (len(steps), 1), generator
    )
    return Pilots(comb * steps, phasors(turns, torch.complex64), num_subcarriers)
