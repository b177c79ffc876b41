"""Shares a sweep's blocks among processes on this host.

At the paper's sizes a block is too small to keep several threads busy.
"""

import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from functools import lru_cache
from multiprocessing.connection import Connection

import torch

from torchcsi.sweeps.plan import Plan
from torchcsi.sweeps.trials import BlockRunner, Finished, Unit
from torchcsi.settings import SweepSettings

_MOST_PROCESSES = 4  # each holds about 0.7 GB
_LARGE_GRAM = 2**20  # L·M² from which threads do well, and memory is the greater worry


def process_count(plan: Plan, device: torch.device) -> int:
    """How many processes suit the plan."""
    if device.type != "cpu":
        return 1
    large = plan.setup.num_taps * plan.setup.num_antennas**2 >= _LARGE_GRAM
    return plan.settings.processes or (
        1 if large else min(torch.get_num_threads(), _MOST_PROCESSES)
    )


def run_in_pool(settings: SweepSettings, units: list[Unit], processes: int) -> Iterator[Finished]:
    """The units as they finish. The processes end when this generator is closed."""
    context = multiprocessing.get_context("spawn")
    watched, lifeline = context.Pipe(duplex=False)
    threads = max(1, torch.get_num_threads() // processes)
    with ProcessPoolExecutor(processes, context, _start, (threads, watched)) as pool, lifeline:
        try:
            # The processes start here, and inherit that Ctrl-C is this one's to handle.
            handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
            futures = [pool.submit(_run, settings, unit) for unit in units[:processes]]
            signal.signal(signal.SIGINT, handler)
            futures += [pool.submit(_run, settings, unit) for unit in units[processes:]]
            for future in as_completed(futures):
                yield future.result()
            pool.shutdown()
        except BrokenProcessPool:
            raise OSError(
                "a worker process died, perhaps for lack of memory; resume with --processes 1"
            ) from None


def _start(threads: int, watched: Connection) -> None:
    def end_with_the_sweep() -> None:
        watched.poll(None)  # returns when the other end closes, as it does even on SIGKILL
        os._exit(0)

    torch.set_num_threads(threads)
    threading.Thread(target=end_with_the_sweep, daemon=True).start()


@lru_cache(maxsize=1)
def _runner(settings: SweepSettings) -> BlockRunner:
    return BlockRunner(Plan.of(settings), torch.device("cpu"))


def _run(settings: SweepSettings, unit: Unit) -> Finished:
    return _runner(settings).run([unit])
