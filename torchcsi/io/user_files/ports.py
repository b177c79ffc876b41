"""The order in which a file has a panel's ports."""

from itertools import permutations

import torch
from torch import Tensor

from torchcsi.channels.array import AntennaArray
from torchcsi.channels.shape import PLANE_WAVE, beam_share, strongest_taps
from torchcsi.checks import require

STANDARD_ORDER = "polarisation,column,row"

_CLEARLY = 1.2  # times the standard order's share in one beam that another order must have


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


def likeliest_order(response: Tensor, array: AntennaArray) -> str:
    """The order under which [n, M, N] is clearly most like plane waves; else the standard's."""
    taps = strongest_taps(response)
    orders = [",".join(names) for names in permutations(STANDARD_ORDER.split(","))]
    shares = {x: round(beam_share(taps[:, port_places(x, array)], array), 4) for x in orders}
    best = max(shares, key=shares.__getitem__)
    clear = shares[best] > max(PLANE_WAVE, _CLEARLY * shares[STANDARD_ORDER])
    return best if clear else STANDARD_ORDER
