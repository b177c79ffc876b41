"""The order in which a file has a panel's ports."""

from itertools import permutations

import torch
from torch import Tensor

from torchcsi.channels.array import AntennaArray
from torchcsi.channels.shape import PLANE_WAVE, beam_share, strongest_taps
from torchcsi.checks import require

STANDARD_ORDER = "polarisation,column,row"

# Set by hand. Another order must have 1.2 times the expected order's share in one beam, or leave
# a third as much outside it and gain 0.05.
_CLEARLY = 1.2
_LESS_LEFT = 3.0
_LEAST_GAIN = 0.05


def port_places(order: str, array: AntennaArray) -> Tensor:
    """[M]: where each of the standard's ports lies in `order`, whose last axis runs fastest."""
    sizes = {"polarisation": array.polarisations, "column": array.columns, "row": array.rows}
    words = order.lower().replace("polariz", "polaris").replace(",", " ").split()
    names = [word.removesuffix("s") for word in words]
    names += [name for name, size in sizes.items() if size == 1 and name not in names]
    require(
        sorted(names) == sorted(sizes),
        f"--port-order names polarisation, column and row, the slowest first; not {order!r}",
    )
    stored = torch.arange(array.num_ports).view([sizes[name] for name in names])
    return stored.permute([names.index(name) for name in sizes]).flatten()


def likeliest_order(response: Tensor, array: AntennaArray, expected: str = STANDARD_ORDER) -> str:
    """The order under which [n, M, N] is clearly most like plane waves; else the `expected`."""
    taps = strongest_taps(response)

    def share_in_one_beam(order: str) -> float:
        return round(beam_share(taps[:, port_places(order, array)], array), 4)

    orders = [",".join(names) for names in permutations(STANDARD_ORDER.split(","))]
    best = max(orders, key=share_in_one_beam)
    expected_share = share_in_one_beam(expected)
    # On a small panel even a wrong order keeps most energy in one beam, so what is left counts.
    by_what_is_left = max(expected_share + _LEAST_GAIN, 1 - (1 - expected_share) / _LESS_LEFT)
    needed = max(PLANE_WAVE, min(_CLEARLY * expected_share, by_what_is_left))
    return best if share_in_one_beam(best) > needed else expected
