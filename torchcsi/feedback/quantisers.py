"""Trainable quantisers, from which to build a learned codec or a digital echo.

Rounding has no gradient, so both use the straight-through estimator (Bengio et al., 2013): the
output is the nearest codeword q(x), and the gradient reaches x as if q were the identity. The
codewords get the output's gradient too, so the loss of the whole chain trains them.
"""

import torch
from scipy.special import ndtri
from torch import Tensor, nn

from torchcsi.arguments import checks_arguments
from torchcsi.checks import require, whole_number

_MOST_BITS = 16
_COMMITMENT = 0.25  # the weight of van den Oord et al., "Neural Discrete Representation Learning"


@checks_arguments
class ScalarQuantiser(nn.Module):
    """Rounds each real value to the nearest of 2**bits trainable levels.

    The levels start where they suit a standard normal input. For complex values, quantise
    `torch.view_as_real(values)`.

    Args:
        bits: per value.

    Attributes:
        levels: [2**bits], in any order.
    """

    def __init__(self, bits: int) -> None:
        super().__init__()
        self.bits = whole_number("bits", bits, 1, _MOST_BITS)
        count = 2**self.bits
        # The best density of levels is the input's to the power 1/3 (Panter and Dite, 1951),
        # which for a normal input is a normal density with three times the variance.
        quantiles = ndtri((torch.arange(count).double().numpy() + 0.5) / count)
        self.levels = nn.Parameter(3**0.5 * torch.tensor(quantiles, dtype=torch.float32))

    def forward(self, values: Tensor) -> Tensor:
        """Real values [..., n] to their levels [..., n], with a gradient."""
        rounded = self.levels.sort().values[self._nearest(values)]
        return rounded + (values - values.detach())

    def encode(self, values: Tensor) -> Tensor:
        """Real values [..., n] to zeros and ones [..., n·bits] in uint8."""
        return _to_bits(self._nearest(values), self.bits)

    def decode(self, bits: Tensor) -> Tensor:
        """Zeros and ones [..., n·bits] to the levels [..., n] that `forward` gives."""
        return self.levels.sort().values[_from_bits(bits, self.bits)]

    def _nearest(self, values: Tensor) -> Tensor:
        _require_real(values)
        levels = self.levels.detach().sort().values
        thresholds = (levels[1:] + levels[:-1]) / 2
        return torch.bucketize(values.detach().contiguous(), thresholds.to(values.dtype))


@checks_arguments
class VectorQuantiser(nn.Module):
    """Cuts real values into vectors, and rounds each to the nearest of 2**bits trainable codewords.

    Add `loss(values)` to the training loss. It keeps the codewords and the inputs together.

    Args:
        dimension: D, the values in a vector.
        bits: per vector.
        generator: draws the first codewords, which are standard normal.

    Attributes:
        codebook: [2**bits, D].
    """

    def __init__(self, dimension: int, bits: int, *, generator: torch.Generator) -> None:
        super().__init__()
        self.dimension = whole_number("dimension", dimension, 1)
        self.bits = whole_number("bits", bits, 1, _MOST_BITS)
        shape = (2**self.bits, self.dimension)
        codewords = torch.randn(shape, generator=generator, device=generator.device)
        self.codebook = nn.Parameter(codewords)

    def forward(self, values: Tensor) -> Tensor:
        """Real values [..., n·D] to their n codewords [..., n·D], with a gradient."""
        return self._rounded(values) + (values - values.detach())

    def loss(self, values: Tensor) -> Tensor:
        """mean|q(x) - sg(x)|² + 0.25·mean|x - sg(q(x))|², where sg stops the gradient.

        The first term moves each codeword to the mean of its inputs, as k-means does. The second
        commits the inputs to their codewords.
        """
        rounded = self._rounded(values)
        codebook_loss = (rounded - values.detach()).square().mean()
        commitment_loss = (values - rounded.detach()).square().mean()
        return codebook_loss + _COMMITMENT * commitment_loss

    def encode(self, values: Tensor) -> Tensor:
        """Real values [..., n·D] to zeros and ones [..., n·bits] in uint8."""
        return _to_bits(self._nearest(values), self.bits)

    def decode(self, bits: Tensor) -> Tensor:
        """Zeros and ones [..., n·bits] to the codewords [..., n·D] that `forward` gives."""
        return self.codebook[_from_bits(bits, self.bits)].flatten(-2)

    def _rounded(self, values: Tensor) -> Tensor:
        return self.codebook[self._nearest(values)].flatten(-2)

    def _nearest(self, values: Tensor) -> Tensor:
        """The index [..., n] of the codeword c with the least ‖c‖² - 2·xᵀc."""
        _require_real(values)
        require(
            values.shape[-1] % self.dimension == 0,
            f"{values.shape[-1]} values are no whole number of vectors of {self.dimension}",
        )
        vectors = values.detach().unflatten(-1, (-1, self.dimension))
        codebook = self.codebook.detach().to(vectors.dtype)
        return (codebook.square().sum(1) - 2 * vectors @ codebook.T).argmin(-1)


def _require_real(values: Tensor) -> None:
    require(
        isinstance(values, Tensor) and values.is_floating_point() and values.ndim > 0,
        "a quantiser takes a real tensor [..., values]; pass complex ones through view_as_real",
    )


def _to_bits(indices: Tensor, width: int) -> Tensor:
    """[..., n] to [..., n·width], the most significant bit first."""
    places = torch.arange(width - 1, -1, -1, device=indices.device)
    return (indices[..., None] >> places & 1).flatten(-2).to(torch.uint8)


def _from_bits(bits: Tensor, width: int) -> Tensor:
    require(
        isinstance(bits, Tensor) and bits.ndim > 0 and bits.shape[-1] % width == 0,
        f"the bits must be a tensor whose last axis is a multiple of {width}",
    )
    places = torch.arange(width - 1, -1, -1, device=bits.device)
    return (bits.long().unflatten(-1, (-1, width)) << places).sum(-1)
