"""Shares a sweep's blocks among processes on this host.

At the paper's sizes a block is too small to keep several threads busy.
"""

import multiprocessing
import os
import pickle
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from multiprocessing.connection import Connection
from typing import Any

import torch

from torchcsi.checks import InputError

_MOST_PROCESSES = 4  # each holds about 0.7 GB
_LARGE_GRAM = 2**20  # L·M² from which threads do well, and memory is the greater worry


def process_count(num_taps: int, num_antennas: int) -> int:
    """How many processes suit these sizes on a CPU."""
    large = num_taps * num_antennas**2 >= _LARGE_GRAM
    return 1 if large else min(torch.get_num_threads(), _MOST_PROCESSES)


@contextmanager
def local_pool(
    make_runner: Callable[[], Callable[[Any], Any]], processes: int
) -> Iterator[Callable[[list[Any]], Iterator[Any]]]:
    """A function from work to its results as they finish. The processes end with the block."""
    try:
        packed = pickle.dumps(make_runner)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise InputError(f"several processes need methods that pickle: {error}") from None
    context = multiprocessing.get_context("spawn")
    watched, lifeline = context.Pipe(duplex=False)
    arguments = (packed, max(1, torch.get_num_threads() // processes), watched)

    def compute(work: list[Any]) -> Iterator[Any]:
        with _ignoring_interrupts():  # the processes start here, and inherit that
            futures = [pool.submit(_run, part) for part in work[:processes]]
        futures += [pool.submit(_run, part) for part in work[processes:]]
        return (future.result() for future in as_completed(futures))

    with ProcessPoolExecutor(processes, context, _start, arguments) as pool, lifeline:
        try:
            yield compute
            pool.shutdown()
        except BrokenProcessPool:
            raise OSError(
                "a worker process died, perhaps for lack of memory; resume with --processes 1"
            ) from None


@contextmanager
def _ignoring_interrupts() -> Iterator[None]:
    in_main = threading.current_thread() is threading.main_thread()
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN) if in_main else None
    try:
        yield
    finally:
        if in_main:
            signal.signal(signal.SIGINT, handler)


_runners: list[Callable[[Any], Any]] = []  # in a worker process, its own


def _start(packed: bytes, threads: int, watched: Connection) -> None:
    def end_with_the_sweep() -> None:
        watched.poll(None)  # returns when the other end closes, as it does even on SIGKILL
        os._exit(0)

    torch.set_num_threads(threads)
    threading.Thread(target=end_with_the_sweep, daemon=True).start()
    _runners.append(pickle.loads(packed)())


def _run(work: Any) -> Any:
    return _runners[0](work)
