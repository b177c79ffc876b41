"""Small tensor helpers that every layer uses."""

import math
from collections.abc import Callable
from functools import cached_property, wraps
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

Record = TypeVar("Record", bound=tuple[Any, ...])
Value = TypeVar("Value")


def lasting_property(method: Callable[[Any], Value]) -> "cached_property[Value]":
    """A cached property that autograd may use, even if it was first asked for in inference mode."""

    @wraps(method)
    def outside(self: Any) -> Value:
        grad = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.set_grad_enabled(grad):
            return method(self)

    return cached_property(outside)


def abs2(x: Tensor) -> Tensor:
    """Squared magnitude of each complex entry, without the square root of `abs`."""
    return torch.addcmul(x.real.square(), x.imag, x.imag)


def as_real(x: Tensor, dims: int = 1) -> Tensor:
    """The last `dims` complex axes as one real axis of interleaved parts."""
    return torch.view_as_real(x.resolve_conj()).flatten(-dims - 1)


def inner(a: Tensor, b: Tensor, dims: int = 1) -> Tensor:
    """Re(aᴴb) over the last `dims` axes."""
    return torch.linalg.vecdot(as_real(a, dims), as_real(b, dims))


def energy(x: Tensor, dims: int = 1) -> Tensor:
    """Σ|x|² over the last `dims` axes."""
    return torch.linalg.vector_norm(as_real(x, dims), dim=-1).square()


def peak(x: Tensor, dims: int = 1) -> Tensor:
    """Largest real or imaginary magnitude over the last `dims` axes; cannot overflow."""
    parts = as_real(x.detach(), dims)
    return parts.amax(-1).maximum(parts.amin(-1).neg()).abs()


def phasors(turns: Tensor, dtype: torch.dtype) -> Tensor:
    """exp(-j2π·turns). Pass float64: large phases lose their fraction in float32."""
    angle = -2 * math.pi * turns
    return torch.complex(angle.cos(), angle.sin()).to(dtype)


def top_mask(scores: Tensor, count: Tensor) -> Tensor:
    """Mask [B, n] of the `count` [B] largest of `scores` [B, n]."""
    order = scores.topk(int(count.max().clamp(max=scores.shape[-1])), dim=-1).indices
    chosen = torch.arange(order.shape[-1], device=scores.device) < count[:, None]
    return torch.zeros_like(scores, dtype=torch.bool).scatter(-1, order, chosen)


def circular_sums(x: Tensor, width: int) -> Tensor:
    """The sum of `width` entries from each one on, round the last axis."""
    return torch.cat([x, x[..., : width - 1]], -1).unfold(-1, width, 1).sum(-1)


def take(record: Record, rows: Tensor) -> Record:
    """The given rows of each tensor in a (nested) named tuple; other fields pass through."""

    def pick(field: Any) -> Any:
        if isinstance(field, tuple):
            return take(field, rows)
        return field.index_select(0, rows) if isinstance(field, Tensor) else field

    return type(record)(*map(pick, record))


def put(record: Record, rows: Tensor, values: Record) -> None:
    """Write `values` into the given rows of a (nested) named tuple of tensors, in place."""
    for field, value in zip(record, values, strict=True):
        if isinstance(field, tuple):
            put(field, rows, value)
        elif isinstance(field, Tensor):
            field.index_copy_(0, rows, value)


def empty_rows(like: Record, count: int) -> Record:
    """A (nested) named tuple of tensors as `like`, with `count` rows that `put` must yet fill."""

    def resized(field: Any) -> Any:
        if isinstance(field, tuple):
            return empty_rows(field, count)
        return field.new_empty(count, *field.shape[1:])

    return type(like)(*map(resized, like))


def rows_where(mask: Tensor) -> Tensor:
    """Indices at which a one-axis mask is true."""
    return mask.nonzero()[:, 0]


def seeded(*address: int) -> torch.Generator:
    """A CPU generator addressed by integers, independent of those at other addresses."""
    state = np.random.SeedSequence([len(address), *address]).generate_state(1, np.uint64)
    return torch.Generator().manual_seed(int(state[0]))


def complex_normal(
    shape: tuple[int, ...], generator: torch.Generator, dtype: torch.dtype = torch.complex64
) -> Tensor:
    """CN(0, 1) entries on the generator's device."""
    return torch.randn(shape, generator=generator, dtype=dtype, device=generator.device)


def uniform(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    """float64 entries uniform on [0, 1), on the generator's device."""
    return torch.rand(shape, generator=generator, dtype=torch.float64, device=generator.device)
