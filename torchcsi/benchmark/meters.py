"""Measures time, peak memory and arithmetic."""

import ctypes
import gc
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode


def seconds(job: Callable[[], Any], device: torch.device) -> float:
    """Wall time of one call."""
    start = time.perf_counter()
    job()
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return time.perf_counter() - start


def with_peak_bytes(job: Callable[[], Any], device: torch.device) -> tuple[Any, int | None]:
    """The result of one call, and how far it raised memory in use; None where unknown."""
    gc.collect()
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        return job(), torch.cuda.max_memory_allocated(device) - before
    try:
        # Linux with glibc: hand freed pages back, then reset the high-water mark.
        ctypes.CDLL("libc.so.6").malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
    except OSError:
        return job(), None
    before = _high_water()
    return job(), _high_water() - before


def _high_water() -> int:
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


class _ProductCounter(TorchDispatchMode):
    flops = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func.overloadpacket is torch.ops.aten.matmul:  # inference mode leaves it whole
            with self:
                return func.decompose(*args)
        if func.overloadpacket in (torch.ops.aten.mm, torch.ops.aten.bmm):
            self.flops += args[0].numel() * args[1].shape[-1] * (8 if args[0].is_complex() else 2)
        return func(*args, **(kwargs or {}))


def product_flops(job: Callable[[], Any]) -> int:
    """Real operations in the matrix products of one call; FFTs and sums are not counted."""
    with _ProductCounter() as counter:
        job()
    return counter.flops


class _WaitCounter(TorchFunctionMode):
    _WAITS = frozenset(
        [
            "__bool__",
            "__int__",
            "__float__",
            "__index__",
            "item",
            "tolist",
            "nonzero",
            "unique",
            "equal",
            "bincount",
        ]
    )
    waits = 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        index = args[1] if name in ("__getitem__", "__setitem__") else ()
        parts = index if isinstance(index, tuple) else (index,)
        masked = any(isinstance(x, torch.Tensor) and x.dtype == torch.bool for x in parts)
        ragged = name == "repeat_interleave" and isinstance(args[1], torch.Tensor)
        self.waits += name in self._WAITS or masked or ragged
        return func(*args, **(kwargs or {}))


def synchronisations(job: Callable[[], Any]) -> int:
    """How often one call needs a tensor's values on the host, which a GPU would wait for."""
    with _WaitCounter() as counter:
        job()
    return counter.waits


def matmul_rate(device: torch.device) -> float:
    """Real operations a second in a large complex64 matrix product."""
    size = 1024 if device.type == "cpu" else 4096
    matrix = torch.full((size, size), 1 + 1j, device=device)
    return 8 * size**3 / min(seconds(lambda: matrix @ matrix, device) for _ in range(6))
