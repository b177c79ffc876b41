"""The sensing operator Θ of equations (1) and (2)."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchcsi.arguments import checks_arguments
from torchcsi.checks import require, require_memory, require_sizes
from torchcsi.sensing.pilots import Pilots
from torchcsi.solvers.gram import Gram
from torchcsi.solvers.split import split_gram
from torchcsi.solvers.toeplitz import ToeplitzGram
from torchcsi.tensors import lasting_property, phasors


@checks_arguments
class PilotOperator:
    """y[p] = Σ_m Σ_l c[p, m]·exp(-j2π·k_p·l/N)·h[m, l], never stored as a matrix.

    Results take the device and dtype of the input. They are differentiable in the input and in
    the pilot symbols.

    Args:
        pilots: the subcarriers k and symbols c.
        num_taps: L, in samples.
    """

    def __init__(self, pilots: Pilots, num_taps: int) -> None:
        self.pilots = pilots
        self.num_taps = num_taps
        self.num_subcarriers = pilots.num_subcarriers
        self.num_pilots, self.num_antennas = pilots.symbols.shape
        require_sizes(self.num_subcarriers, self.num_antennas, num_taps)
        self._casts: dict[tuple[torch.device, torch.dtype], PilotOperator] = {}

    def __call__(self, h: Tensor) -> Tensor:
        """Θh: taps [..., M antennas, L taps] to pilots [..., P]."""
        theta = self.matching(h, "h", self.num_antennas, self.num_taps)
        if not (h.requires_grad or theta.pilots.symbols.requires_grad):
            gridded = theta.antenna_gram.sample(h.reshape(-1, *h.shape[-2:]).mT)
            if gridded is not None:
                return gridded.reshape(*h.shape[:-2], -1)
        return (h @ theta.fourier.T * theta.pilots.symbols.T).sum(-2)

    def sample(self, response: Tensor) -> Tensor:
        """Pilots [..., P] received through a response [..., M antennas, N subcarriers]."""
        pilots = self.matching(response, "H", self.num_antennas, self.num_subcarriers).pilots
        return (response[..., pilots.subcarriers] * pilots.symbols.T).sum(-2)

    def adjoint(self, y: Tensor) -> Tensor:
        """Θᴴy: pilots [..., P] to taps [..., M antennas, L taps]."""
        theta = self.matching(y, "y", self.num_pilots)
        return (y[..., None, :] * theta.pilots.symbols.mH) @ theta.fourier.conj()

    def gram(self, h: Tensor) -> Tensor:
        """ΘᴴΘh for taps [..., M antennas, L taps], at a cost that does not depend on P."""
        theta = self.matching(h, "h", self.num_antennas, self.num_taps)
        flat = h.reshape(-1, *h.shape[-2:]).mT
        return theta.differentiable_gram().product(flat).mT.reshape(h.shape)

    def dense(self) -> Tensor:
        """Θ as a matrix [P, M·L]; column m·L + l belongs to antenna m and tap l."""
        symbols = self.pilots.symbols
        require_memory("a dense Θ", symbols.numel() * self.num_taps * symbols.itemsize)
        return (symbols[:, :, None] * self.fourier[:, None]).flatten(1)

    def matching(self, x: Tensor, name: str, *sizes: int) -> "PilotOperator":
        """This operator on the device and dtype of `x`, whose last axes must be `sizes`."""
        require(
            x.dtype in (torch.complex64, torch.complex128),
            f"{name} must be complex64 or complex128, not {x.dtype}",
        )
        require(
            x.shape[-len(sizes) :] == sizes,
            f"{name} has shape {list(x.shape)}, but these pilots need it to end in {list(sizes)}",
        )
        key = (x.device, x.dtype)
        if key == (self.pilots.symbols.device, self.pilots.symbols.dtype):
            return self
        if key not in self._casts:
            self._casts[key] = PilotOperator(self.pilots.to(*key), self.num_taps)
        return self._casts[key]

    @lasting_property
    def fourier(self) -> Tensor:
        """exp(-j2π·k_p·l/N), [P pilots, L taps]."""
        index = self.pilots.subcarriers
        require_memory("the Fourier matrix", 16 * self.num_pilots * self.num_taps)
        turns = index[:, None] * torch.arange(self.num_taps, device=index.device)
        return phasors(turns.double() / self.num_subcarriers, self.pilots.symbols.dtype)

    @property
    def _turns(self) -> Tensor:
        return self.pilots.subcarriers.double() / self.num_subcarriers

    @lasting_property
    def antenna_gram(self) -> ToeplitzGram:
        """ΘᴴΘ over the antennas, for the solvers."""
        return self._gram_of(self.pilots.symbols.detach())

    def differentiable_gram(self) -> ToeplitzGram:
        """Built anew for symbols that need a gradient, because the cached forms hold no graph."""
        symbols = self.pilots.symbols
        return self._gram_of(symbols) if symbols.requires_grad else self.antenna_gram

    def _gram_of(self, symbols: Tensor) -> ToeplitzGram:
        identity = torch.eye(self.num_antennas, dtype=symbols.dtype, device=symbols.device)
        return ToeplitzGram(symbols, self.fourier, identity, self._turns)

    @lasting_property
    def beam_gram(self) -> Gram:
        """ΘᴴΘ in the basis in which it solves quickest, for the solvers."""
        symbols = self.pilots.symbols.detach()
        split = split_gram(symbols, self.fourier, self.num_subcarriers)
        if split is not None:
            return split
        beams = torch.linalg.eigh(symbols.mH @ symbols).eigenvectors
        return ToeplitzGram(symbols, self.fourier, beams, self._turns)


Operators = PilotOperator | Sequence[PilotOperator]
"""One operator for all slots, or one for each slot."""


def slot_operator(theta: Operators, slot: int) -> PilotOperator:
    """The operator in force in `slot`."""
    return theta if isinstance(theta, PilotOperator) else theta[slot]


def transmit(channel: Tensor, theta: Operators, in_frequency: bool = False) -> Tensor:
    """Noiseless pilots [..., T, P] through taps [..., T, M, L] or a response [..., T, M, N]."""
    require(channel.ndim >= 3, f"the channel must be [..., T, M, L], not {list(channel.shape)}")
    if isinstance(theta, PilotOperator):
        return theta.sample(channel) if in_frequency else theta(channel)
    require(len(theta) == channel.shape[-3], f"{len(theta)} operators do not match the slots")
    slots = zip(channel.split(1, -3), theta, strict=True)
    return torch.cat([transmit(slot, operator, in_frequency) for slot, operator in slots], -2)
