"""Which device a process computes on, and how much it computes there at once."""

import torch

from torchcsi.checks import InputError, require

_CPU_BATCH_BYTES = 64 * 2**20  # a CPU gains nothing from more
# An estimator's work takes many times the bytes of its channels. Chosen, not measured on a GPU.
_SHARE_OF_GPU_MEMORY = 1 / 64


def choose_device(name: str, local_rank: int = 0, local_size: int = 1) -> torch.device:
    """The device called `name`, for one of `local_size` processes that each need their own GPU."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError):
        raise InputError(f"unknown device {name!r}; use auto, cpu, cuda or cuda:N") from None
    if device.type == "cpu":
        return device
    require(device.type == "cuda", f"device {name!r} is not supported; use cpu or cuda")

    num_gpus = torch.cuda.device_count()
    require(
        (device.index or 0) < num_gpus,
        f"device {name!r} is missing: found {num_gpus} CUDA devices; pass --device auto",
    )
    require(
        local_size == 1 or device.index is None,
        f"{local_size} processes would share {name}; pass --device cuda",
    )
    num_processes = max(local_size, local_rank + 1)
    require(
        num_processes <= num_gpus,
        f"{num_processes} processes on this host would share {num_gpus} GPUs; "
        "start one for each GPU, or pass --device cpu",
    )
    return torch.device("cuda", local_rank if device.index is None else device.index)


def batch_bytes(device: torch.device) -> int:
    """How many bytes of channels one batch should hold. No random draw may depend on it."""
    if device.type != "cuda":
        return _CPU_BATCH_BYTES
    memory = torch.cuda.get_device_properties(device).total_memory
    return max(_CPU_BATCH_BYTES, int(_SHARE_OF_GPU_MEMORY * memory))
