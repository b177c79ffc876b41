"""The processes of a sweep: one, or as many as `torchrun` started."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from torchcsi.checks import InputError
from torchcsi.devices import choose_device

Value = TypeVar("Value")


@dataclass(frozen=True)
class Workers:
    """This process among `size`. Rank 0 alone touches the output folder."""

    rank: int
    size: int
    device: torch.device

    def gather(self, job: Callable[[], Value]) -> list[Value]:
        """Run `job` on every worker and give all results to all; bad input stops them all."""
        if self.size == 1:
            return [job()]
        results: list[Any] = [None] * self.size
        try:
            outcome: Any = job()
        except InputError as error:
            outcome = error
        dist.all_gather_object(results, outcome)
        for result in results:
            if isinstance(result, InputError):
                raise result
        return results


@contextmanager
def join_workers(device_name: str) -> Iterator[Workers]:
    """Join the process group, if there is one: gloo on the CPU, NCCL on GPUs."""
    local = (int(os.environ.get("LOCAL_RANK", 0)), int(os.environ.get("LOCAL_WORLD_SIZE", 1)))
    device = choose_device(device_name, *local)
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        yield Workers(0, 1, device)
        return
    if device.type == "cuda":
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        yield Workers(dist.get_rank(), dist.get_world_size(), device)
    finally:
        dist.destroy_process_group()
