"""What a set of pilots cannot tell apart, whatever the estimator."""

import torch
from torch import Tensor

from torchcsi.tensors import abs2

_ALIKE = 0.9  # share of the largest coherence at which two delays count as one
_MOST_PILOTS = 1024  # compared in pairs
_LIT = 1e-4  # a direction's share of the strongest one's energy


def alias_period(subcarriers: Tensor, symbols: Tensor, num_subcarriers: int) -> int:
    """The smallest distance in taps at which pilots [P], [P, M] confuse two delays; at most N.

    A comb of every d-th subcarrier gives N/d, and so do cyclic shifts of d antennas.
    """
    subcarriers, symbols = subcarriers[:_MOST_PILOTS].long(), symbols[:_MOST_PILOTS].detach()
    pairs = abs2(symbols @ symbols.mH).flatten()
    lags = (subcarriers[:, None] - subcarriers).flatten()
    upper = lags > 0
    signed = pairs.new_zeros(4 * num_subcarriers).index_add_(0, lags[upper], pairs[upper])
    # Four points a tap, since a comb need not divide N.
    coherence = torch.fft.fft(signed).real[: 2 * num_subcarriers + 1]
    parted = (coherence < coherence[0] / 2).cummax(0).values
    again = (parted & (coherence > _ALIKE * coherence[0])).nonzero()
    return max(1, round((int(again[0]) + 0.5) / 4)) if len(again) else num_subcarriers


def lit_directions(symbols: Tensor) -> Tensor:
    """An orthonormal basis [M, r] of the channels over the antennas that symbols [P, M] sense."""
    symbols = symbols.detach().to(torch.complex128)
    energy, directions = torch.linalg.eigh(symbols.mH @ symbols)
    return directions[:, energy > _LIT * energy[-1]]
