"""Who wants data, from when, and how much: full buffers, or the files of FTP model 1."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.network.carrier import SLOT_SECONDS

FILE_BITS = 4_000_000  # 0.5 MB

_ENDLESS_BITS = 2**60


class Flows(NamedTuple):
    """F flows of data, in the order of their arrival. Each is a UE that has just connected.

    Attributes:
        ues: [F], the UE of the drop whose place and channel it has.
        arrivals: [F], the slot in which it starts.
        bits: the size of each.
    """

    ues: Tensor
    arrivals: Tensor
    bits: int


def full_buffer(num_ues: int) -> Flows:
    """Every UE has data from the first slot on, and never runs out."""
    ues = torch.arange(num_ues)
    return Flows(ues, torch.zeros_like(ues), _ENDLESS_BITS)


def ftp_files(num_ues: int, bit_rate: float, num_slots: int, generator: torch.Generator) -> Flows:
    """FTP model 1: UEs arrive as a Poisson process, fetch one file each, and leave.

    They take the places of the drop's UEs in a random order, so that two of them are in the same
    place only if `num_ues` others arrived between them.

    Args:
        num_ues: in the drop.
        bit_rate: the traffic that is offered to the whole network, in bit/s.
        num_slots: the time over which files arrive.
        generator: on the CPU.
    """
    files_per_slot = bit_rate * SLOT_SECONDS / FILE_BITS
    order = torch.randperm(num_ues, generator=generator)
    counts = torch.poisson(torch.full((num_slots,), files_per_slot), generator).long()
    arrivals = torch.repeat_interleave(counts)
    return Flows(order[torch.arange(len(arrivals)) % num_ues], arrivals, FILE_BITS)
