"""A run's identity: its settings, with a digest in place of each input.

Saved work is resumed only by a run with the same identity.
"""

import hashlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from torchcsi.checks import require
from torchcsi.io import fingerprints
from torchcsi.io.formats.records import Record, plain
from torchcsi.options import present_name


def identity(
    settings: Mapping[str, Any], ignored: Iterable[str] = (), out: Path | None = None
) -> Record:
    """The `settings` but for the `ignored` ones, with a digest in place of each file or folder.

    `out` is the run's own folder. It may lie within a folder of input, whose digest leaves it out.
    """
    found = {}
    for name, value in settings.items():
        if name in ignored:
            continue
        if isinstance(value, Path) and value.exists():
            found[name] = {"contents": fingerprints.of_path(value, out), "sampled": _sampled(value)}
        else:
            found[name] = plain(value)
    return found


def identity_of_objects(objects: Mapping[str, object]) -> Record:
    """The entries of an identity for inputs that are objects, such as tensors."""
    return {name: {"contents": fingerprints.of_object(x)} for name, x in objects.items()}


def differences(saved: Record, now: Record, defaults: Mapping[str, Any]) -> list[str]:
    """A phrase for each setting that differs between two identities.

    A setting that `saved` lacks was added since, so the saved work had its value in `defaults`.
    """
    before = plain(dict(defaults))
    before |= {present_name(name, now): value for name, value in saved.items()}
    phrases = []
    for name, value in now.items():
        if name not in before or _same(before[name], value):
            continue
        if _is_input(value) or _is_input(before[name]):
            phrases.append(f"the contents of {name} have changed")
        else:
            phrases.append(f"{name} was {before[name]} and is now {value}")
    return phrases


def require_same(
    saved: Record, now: Record, defaults: Mapping[str, Any], what: str, advice: str
) -> None:
    """Refuse to resume `what` under another identity, and name the differences."""
    changes = differences(saved, now, defaults)
    require(not changes, f"{what} has other settings: {'; '.join(changes)}. {advice}")


def _is_input(value: Any) -> bool:
    return isinstance(value, dict) and "contents" in value


def _same(before: Any, now: Any) -> bool:
    if _is_input(now) and _is_input(before):
        return before["contents"] == now["contents"]
    if _is_input(now):  # the saved work is of an older format, and holds what `_sampled` gives
        return "sampled" in now and before == now["sampled"]
    return before == now


def _sampled(path: Path) -> str:
    """The digest that older formats hold: a folder's names and sizes, or 64 pieces of a file."""
    if path.is_dir():
        listing = sorted((x.name, x.stat().st_size) for x in path.iterdir() if x.exists())
        return f"folder {hashlib.sha256(repr(listing).encode()).hexdigest()[:12]}"
    size = path.stat().st_size
    digest = hashlib.sha256(str(size).encode())
    with path.open("rb") as file:
        for start in range(0, size, max(2**20, size // 64)):
            file.seek(start)
            digest.update(file.read(2**20))
    return f"file {digest.hexdigest()[:12]}"
