"""Keeps a second run out of a folder in which one is at work."""

import os
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from torchcsi.checks import InputError, require, warn


@contextmanager
def exclusive_use(folder: Path, name: str) -> Iterator[None]:
    """Hold the lock called `name` in `folder`, or refuse if another run holds it.

    The lock is the operating system's, so it ends with its process even after SIGKILL. A lock file
    that is left behind blocks nothing.
    """
    require(not folder.is_file(), f"{folder} is a file; pass a folder as --out")
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f".{name}.lock"
    with _locked_file(path) as file:
        try:
            file.truncate(0)
            file.write(f"process {os.getpid()} on {socket.gethostname()}")
            file.flush()
            yield
        finally:
            if sys.platform != "win32":  # which cannot remove an open file
                path.unlink(missing_ok=True)


def _locked_file(path: Path) -> TextIO:
    while True:
        file = path.open("a+", encoding="utf-8", errors="replace")
        try:
            _lock(file)
        except (BlockingIOError, PermissionError):
            with file:
                file.seek(0)
                holder = file.read(200) if sys.platform != "win32" else ""
            raise InputError(
                f"another run ({holder or 'just started'}) is at work in {path.parent}; "
                "wait for it to end, or pass another --out"
            ) from None
        except OSError:
            warn(f"{path.parent} is on a file system without locks; start only one run there")
            return file
        # The last holder may have removed the file between our opening it and our locking it.
        try:
            if os.path.samestat(os.fstat(file.fileno()), path.stat()):
                return file
        except FileNotFoundError:
            pass
        file.close()


def _lock(file: TextIO) -> None:
    if sys.platform == "win32":
        import msvcrt

        file.seek(0)
        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
