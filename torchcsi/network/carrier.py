"""The carrier of 3GPP's evaluations, its timing, and what the overheads leave for data."""

import torch
from torch import Tensor

BANDWIDTH_HZ = 10e6  # of the channel, with its guard bands; efficiencies refer to it
NUM_PRBS = 52
SUBCARRIERS_PER_PRB = 12
NUM_SUBBANDS = 13
SLOT_SECONDS = 1e-3

CSI_RS_PERIOD = 5  # slots
REPORT_DELAY = 4  # slots from a CSI-RS to the first use of its report
HARQ_ROUND_TRIP = 8  # slots from a transmission to its retransmission
MAX_TRANSMISSIONS = 4  # of one transport block
MAX_LAYERS = 12  # of a cell, as DM-RS type 2 allows
FULL_CSI_RS = 32 * NUM_PRBS  # resource elements of one occasion: 32 ports at density 1

# Resource elements per PRB and slot, averaged over the period of each signal.
_ALL = 12 * 14
_PDCCH = 12 * 2
_CSI_IM = 4 / CSI_RS_PERIOD
_TRS = 12 / 20  # four symbols at density 3, every 20 slots
_SSB = 240 * 4 / 20 / NUM_PRBS  # 240 subcarriers of four symbols, every 20 slots
_DMRS_GROUP = 8  # DM-RS of type 2 on two symbols: the REs that four layers share by their codes
_LAYERS_PER_GROUP = 4


def data_elements(pilot_elements: int = FULL_CSI_RS) -> Tensor:
    """The resource elements per layer that carry data in one slot of the whole band.

    The result has an entry for each number of layers that a cell may send, from 0 to `MAX_LAYERS`.
    `pilot_elements` are those of one CSI-RS occasion.
    """
    dmrs = _DMRS_GROUP * torch.ceil(torch.arange(MAX_LAYERS + 1) / _LAYERS_PER_GROUP)
    per_prb = _ALL - _PDCCH - _CSI_IM - _TRS - _SSB - dmrs
    return NUM_PRBS * per_prb - pilot_elements / CSI_RS_PERIOD
