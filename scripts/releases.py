"""Loads an earlier release beside the checkout, so that both can be measured in one process."""

import importlib
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any

ROOT = Path(__file__).parent.parent
_FOLDER = tempfile.TemporaryDirectory()


def unpack(commit: str) -> Path:
    """A folder with the files of `commit`, which lasts until the process ends."""
    folder = Path(_FOLDER.name) / commit
    if not folder.exists():
        folder.mkdir()
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
    return folder


def release(commit: str) -> Any:
    """The public names of `commit`, as `import torchcsi` would give them."""

    def forget() -> dict[str, Any]:
        names = [name for name in sys.modules if name.partition(".")[0] == "torchcsi"]
        return {name: sys.modules.pop(name) for name in names}

    current = forget()
    sys.path.insert(0, str(unpack(commit)))
    try:
        package = importlib.import_module("torchcsi")
        return SimpleNamespace(**{name: getattr(package, name) for name in package.__all__})
    finally:
        sys.path.pop(0)
        forget()
        sys.modules.update(current)


def seconds_in_turn(jobs: Sequence[Callable[[], Any]], turns: int) -> list[list[float]]:
    """Each job's times. The jobs take turns, so that a slow spell of the machine hits them all."""
    times: list[list[float]] = [[] for _ in jobs]
    for _ in range(turns):
        for job, own in zip(jobs, times, strict=True):
            start = time.perf_counter()
            job()
            own.append(time.perf_counter() - start)
    return times
