"""The processes of a job: one, or as many as torchrun or srun started."""

import itertools
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from functools import cache
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from torchcsi.checks import InputError, require
from torchcsi.devices import choose_device
from torchcsi.launch import Launch, current_launch

Value = TypeVar("Value")

_MEETING_TIMEOUT = timedelta(minutes=10)  # for all processes to start and find each other
_TASK_TIMEOUT = timedelta(days=7)  # a worker that dies is noticed at once, by its closed socket

_meetings = itertools.count()  # a program may run several comparisons, one after the other


@dataclass(frozen=True)
class Workers:
    """This process, as number `rank` of `size`. Only rank 0 touches the output folder."""

    rank: int
    size: int
    device: torch.device

    def gather(self, job: Callable[[], Value]) -> list[Value]:
        """Run `job` on every worker, and give every worker all the results, by rank.

        If one worker meets bad input or a failing file, all of them raise its error.
        """
        if self.size == 1:
            return [job()]
        own: Any
        try:
            own = job()
        except (InputError, OSError) as error:
            own = error
        results: list[Any] = [None] * self.size
        try:
            dist.all_gather_object(results, own)
        except RuntimeError:
            raise OSError(
                "another process of this job has stopped; mend what its output names, "
                "and run the same command again to resume"
            ) from None
        for result in results:
            if isinstance(result, InputError | OSError):
                raise result
        return results

    def from_first(self, job: Callable[[], Value]) -> Value:
        """Run `job` on rank 0 only, and give every worker its result."""
        results: list[Any] = self.gather(job if self.rank == 0 else lambda: None)
        return results[0]


@contextmanager
def join_workers(device_name: str) -> Iterator[Workers]:
    """Meet the job's other processes, if it has any.

    They exchange only Python objects, so PyTorch's gloo backend serves on GPUs too.
    """
    launch = current_launch()
    device = choose_device(device_name, launch.local_rank, launch.local_size)
    if launch.size == 1:
        yield Workers(0, 1, device)
        return
    if device.type == "cuda":
        torch.cuda.set_device(device)
    if dist.is_initialized():
        # The caller's program has its own use for these processes, and may call us on one only.
        yield Workers(0, 1, device)
        return
    _join_process_group(launch)
    try:
        yield Workers(launch.rank, launch.size, device)
    finally:
        dist.destroy_process_group()


def _join_process_group(launch: Launch) -> None:
    require(
        launch.address and launch.port,
        f"WORLD_SIZE is {launch.size}, but MASTER_ADDR or MASTER_PORT is not set; "
        "start the job with torchrun or srun, or unset WORLD_SIZE",
    )
    # torchrun keeps the `_store` when it restarts the processes, so each attempt has its own keys.
    attempt = os.environ.get("TORCHELASTIC_RESTART_COUNT", "0")
    try:
        store = dist.PrefixStore(f"torchcsi/{attempt}/{next(_meetings)}", _store(launch))
        dist.init_process_group(
            "gloo", store=store, rank=launch.rank, world_size=launch.size, timeout=_TASK_TIMEOUT
        )
    except RuntimeError as error:
        raise OSError(
            f"the {launch.size} processes that {launch.launcher} started could not meet at "
            f"{launch.address}:{launch.port} ({str(error).splitlines()[0]}). Set MASTER_ADDR, "
            "MASTER_PORT or GLOO_SOCKET_IFNAME; with WORLD_SIZE=1 each process works alone"
        ) from None


@cache
def _store(launch: Launch) -> dist.Store:
    """The key-value store through which the processes find each other, kept until they end."""
    if launch.launcher == "torchrun":
        store, _, _ = next(dist.rendezvous("env://", timeout=_MEETING_TIMEOUT))
        return store
    return dist.TCPStore(
        launch.address,
        launch.port,
        launch.size,
        is_master=launch.rank == 0,
        timeout=_MEETING_TIMEOUT,
        multi_tenant=True,  # training opens the same port again
    )
