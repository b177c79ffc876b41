"""ΘᴴΘ between a few taps of each sample, at one M×M product for each pair of them."""

import torch
from torch import Tensor

from torchcsi.tensors import as_real

_TILE = 16  # pairs in one product: larger tiles multiply faster and pad more


class TapPairs:
    """Pairs from the whole batch are sorted by lag, so that a tile of them shares one block.

    A tap's product with itself is left out.

    Args:
        blocks: [2L, M, M], transposed; entry (l - l') mod 2L takes tap l' to tap l.
        taps: [B, K].
        valid: [B, K], the taps that count.
    """

    def __init__(self, blocks: Tensor, taps: Tensor, valid: Tensor) -> None:
        self.shape = taps.shape
        others = ~torch.eye(taps.shape[1], dtype=torch.bool, device=taps.device)
        row, target, source = (valid[:, :, None] & valid[:, None] & others).nonzero().unbind(1)
        target, source = row * taps.shape[1] + target, row * taps.shape[1] + source
        lag = (taps.flatten()[target] - taps.flatten()[source]) % len(blocks)
        counts = torch.bincount(lag, minlength=len(blocks))
        tiles = (counts + _TILE - 1) // _TILE
        padding = tiles * _TILE - counts
        ordered, order = lag.int().sort(stable=True)
        place = torch.arange(len(lag), device=lag.device) + (padding.cumsum(0) - padding)[ordered]
        self._blocks = blocks.repeat_interleave(tiles, 0)
        self._sources = source.new_zeros(len(self._blocks) * _TILE).index_copy_(
            0, place, source[order]
        )
        self._places = torch.empty_like(place).index_copy_(0, order, place)
        sizes = (valid * (valid.sum(1, keepdim=True) - 1)).flatten()
        self._starts = sizes.cumsum(0) - sizes

    def product(self, x: Tensor) -> Tensor:
        """[B, K, M] to [B, K, M]."""
        size = x.shape[2]
        tiles = x.reshape(-1, size).index_select(0, self._sources).view(-1, _TILE, size)
        terms = as_real(torch.bmm(tiles, self._blocks).view(-1, size))
        sums = torch.nn.functional.embedding_bag(self._places, terms, self._starts, mode="sum")
        return torch.view_as_complex(sums.view(*x.shape, 2))
