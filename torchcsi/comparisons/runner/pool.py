"""Shares tasks among processes on this host.

A block of trials is usually too small to keep several threads busy, so processes do better.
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


@contextmanager
def local_pool(
    make_runner: Callable[[], Callable[[Any], Any]], processes: int
) -> Iterator[Callable[[list[Any]], Iterator[Any]]]:
    """Gives a function that does a list of tasks, and yields each result when it is ready.

    Each process calls `make_runner` once, and then calls that runner on each of its tasks.
    The processes end when the `with` statement does, or when this process is killed.
    """
    try:
        pickled = pickle.dumps(make_runner)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise InputError(
            f"several processes need methods that pickle ({error}); "
            "define yours at the top level of a file, or pass processes=1"
        ) from None
    context = multiprocessing.get_context("spawn")
    # Nothing is sent through this pipe. The processes only wait for our end of it to close.
    their_end, our_end = context.Pipe(duplex=False)
    threads = max(1, torch.get_num_threads() // processes)
    pool = ProcessPoolExecutor(
        max_workers=processes,
        mp_context=context,
        initializer=_start_process,
        initargs=(pickled, threads, their_end),
    )

    def compute(tasks: list[Any]) -> Iterator[Any]:
        # The first tasks start the processes, which then ignore Ctrl-C for good.
        with _ignoring_interrupts():
            futures = [pool.submit(_do_task, task) for task in tasks[:processes]]
        futures += [pool.submit(_do_task, task) for task in tasks[processes:]]
        return (future.result() for future in as_completed(futures))

    with pool, our_end:
        try:
            yield compute
            pool.shutdown()
        except BrokenProcessPool:
            raise OSError(
                "a worker process died, perhaps for lack of memory; resume with --processes 1"
            ) from None


@contextmanager
def _ignoring_interrupts() -> Iterator[None]:
    """Ctrl-C reaches every process of the terminal, and only the main one should answer it."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)


_runners: list[Callable[[Any], Any]] = []  # in a process of the pool, its one runner


def _start_process(pickled: bytes, threads: int, pipe: Connection) -> None:
    def end_with_the_main_process() -> None:
        pipe.poll(None)  # returns when the other end closes, as it does even on SIGKILL
        os._exit(0)

    torch.set_num_threads(threads)
    threading.Thread(target=end_with_the_main_process, daemon=True).start()
    make_runner = pickle.loads(pickled)
    _runners.append(make_runner())


def _do_task(task: Any) -> Any:
    return _runners[0](task)
