"""Cells have unequal numbers of UEs and links. A padded table lets one batch serve them all."""

from typing import NamedTuple

import torch
from torch import Tensor


class ByCell(NamedTuple):
    """N items, laid out with a row for each of C cells and Q places in a row.

    Attributes:
        items: [C, Q], the item in each place, or item 0 where the place is empty.
        present: [C, Q], whether a place holds an item.
        places: [N], where each item is in the flattened table.
    """

    items: Tensor
    present: Tensor
    places: Tensor


def by_cell(cells: Tensor, num_cells: int) -> ByCell:
    """The table of N > 0 items that belong to the `cells` [N]. A row keeps their order."""
    numbers = torch.arange(len(cells), device=cells.device)
    member = cells[:, None] == torch.arange(num_cells, device=cells.device)
    column = member.cumsum(0)[numbers, cells] - 1
    width = int(column.max()) + 1
    places = cells * width + column
    items = cells.new_zeros(num_cells * width).index_copy(0, places, numbers)
    present = torch.arange(width, device=cells.device) < member.sum(0)[:, None]
    return ByCell(items.view(num_cells, width), present, places)
