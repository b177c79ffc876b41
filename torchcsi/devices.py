"""Which device a process computes on."""

import torch

from torchcsi.checks import InputError, require


def choose_device(name: str, local_rank: int = 0, local_size: int = 1) -> torch.device:
    """The device called `name`, for one of `local_size` processes that each need their own GPU."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(name)
    except RuntimeError:
        raise InputError(f"unknown device {name!r}; use auto, cpu, cuda or cuda:N") from None
    if device.type == "cpu":
        return device
    require(device.type == "cuda", f"device {name!r} is not supported; use cpu or cuda")
    count = torch.cuda.device_count()
    require((device.index or 0) < count, f"device {name!r} is missing: found {count} CUDA devices")
    require(
        local_size == 1 or device.index is None,
        f"{local_size} processes would share {name}; pass --device cuda",
    )
    require(
        max(local_size, local_rank + 1) <= count,
        f"{max(local_size, local_rank + 1)} processes on this host would share {count} GPUs; "
        "start one for each GPU, or pass --device cpu",
    )
    return torch.device("cuda", local_rank if device.index is None else device.index)
