"""What one report costs each end of a codec: its parameters, and floating-point operations."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils.flop_counter import FlopCounterMode


class Cost(NamedTuple):
    """The cost at the UE or at the gNB, for one UE's report of one layer.

    Attributes:
        parameters: those that this end uses.
        flops: of its matrix products and convolutions, as PyTorch counts them. A multiply-add is
            two, also a complex one.
    """

    parameters: int
    flops: int


def costs_of(codec: Any, direction: Tensor) -> tuple[Cost, Cost]:
    """The UE's cost and the gNB's, for a first report of `direction` [S subbands, M ports]."""
    direction = direction[None, None] if codec.joint_layers else direction[None]
    state = codec.start(1)
    (bits, _), at_ue = _measured(codec, lambda: codec.encode(direction, state))
    if isinstance(bits, Tensor):
        bits = bits.to(torch.uint8)
    _, at_gnb = _measured(codec, lambda: codec.decode(bits, state))
    return at_ue, at_gnb


def _measured(codec: nn.Module, call: Callable[[], Any]) -> tuple[Any, Cost]:
    used = _UsedParameters(codec)
    with torch.no_grad(), FlopCounterMode(display=False) as counter, used:
        result = call()
    return result, Cost(sum(used.sizes.values()), counter.get_total_flops())


class _UsedParameters(TorchFunctionMode):
    """Notes the size of each of a module's parameters that a PyTorch function is called on."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self._known = {id(parameter) for parameter in module.parameters()}
        self.sizes: dict[int, int] = {}

    def __torch_function__(
        self, func: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        self._note([*args, *kwargs.values()])
        return func(*args, **kwargs)

    def _note(self, values: Any) -> None:
        for value in values:
            if isinstance(value, list | tuple):
                self._note(value)
            elif id(value) in self._known:
                self.sizes[id(value)] = value.numel()
