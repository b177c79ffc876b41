"""YAML configs, turned into the flags they stand for, so that both are checked alike."""

import dataclasses
from pathlib import Path
from typing import Any

import yaml

from torchcsi.checks import InputError, require
from torchcsi.options import present_name, require_known

_MAX_BYTES = 2**20
_TRUTH = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


def config_flags(path: Path, settings: type) -> list[str]:
    """The flags for the keys of a YAML file, which are the fields of `settings`."""
    require(path.is_file(), f"{path} is not a file; --config takes a YAML file of flags")
    require(path.stat().st_size <= _MAX_BYTES, f"{path} is too large for a config (1 MiB)")
    try:
        # Values stay text: YAML 1.1 would read 1e-3 as a string and 010 as eight.
        root = yaml.compose(path.read_bytes(), yaml.BaseLoader)
    except yaml.reader.ReaderError as error:
        raise InputError(
            f"{path} is not UTF-8 text at byte {error.position}; save it as UTF-8"
        ) from None
    except (yaml.YAMLError, RecursionError) as error:
        raise InputError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from None
    if root is None:
        return []
    require(isinstance(root, yaml.MappingNode), f"{path} must hold lines of the form key: value")
    fields = {field.name: field for field in dataclasses.fields(settings) if field.name != "input"}
    flags = []
    seen = set()
    for key, node in root.value:
        name = present_name(_text(key, path, "a key").replace("-", "_"), fields)
        require_known(name, fields, f"{path}: unknown key")
        require(name not in seen, f"{path}: the key {name!r} is repeated; keep one")
        seen.add(name)
        flags += _flag(name, fields[name].type, node, path)
    return flags


def _flag(name: str, kind: Any, node: Any, path: Path) -> list[str]:
    flag = name.replace("_", "-")
    listed = isinstance(node, yaml.SequenceNode)
    values = [_text(item, path, repr(name)) for item in (node.value if listed else [node])]
    if kind is bool:
        word = " ".join(values).lower()
        require(word in _TRUTH, f"{path}: {name} must be true or false")
        return [f"--{flag}" if _TRUTH[word] else f"--no-{flag}"]
    unquoted = not listed and node.style is None
    if unquoted and values[0].lower() in ("", "~", "null", "none"):
        return []  # the flag keeps its default
    if name.endswith("axes"):
        values = [",".join(values)]
    holds_flag = any(value.startswith("--") for value in values)
    require(not holds_flag, f"{path}: {name} holds a flag; give each flag a line of its own")
    return [f"--{flag}", *values]


def _text(node: Any, path: Path, what: str) -> str:
    require(isinstance(node, yaml.ScalarNode), f"{path}: {what} must not be nested")
    return node.value.strip()
