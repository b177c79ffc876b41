"""The names, arguments and flags of every release."""

import inspect
import json
import operator
from pathlib import Path

import pytest

import torchcsi as tc
from torchcsi.commands.main import parse_flags
from torchcsi.options import present_name


def each(listing):
    cases = [
        pytest.param(name, arguments, id=f"{path.parent.name}-{name}")
        for path in sorted(Path(__file__).parent.glob(f"release_*/{listing}.json"))
        for name, arguments in json.loads(path.read_text()).items()
    ]
    return pytest.mark.parametrize(("name", "arguments"), cases)


@each("api")
def test_a_released_name_takes_its_arguments(name, arguments):
    found = operator.attrgetter(name)(tc)
    assert name.partition(".")[0] in tc.__all__
    if arguments is None:
        return
    now = {key: x for key, x in inspect.signature(found).parameters.items() if key != "self"}
    for position, (key, kind, default) in enumerate(arguments):
        assert now[key].kind.name == kind
        assert kind == "KEYWORD_ONLY" or list(now).index(key) == position
        assert default in ("required", repr(now[key].default))
    added = set(now) - {key for key, *_ in arguments}
    for parameter in (now[key] for key in added):
        assert parameter.default is not parameter.empty or parameter.kind.name.startswith("VAR")


@each("flags")
def test_every_released_flag_is_taken(name, arguments):
    words = ["in.npz"] if "input" in arguments else []
    flags = {key: value for key, value in arguments.items() if key != "input"}
    for key, value in flags.items():
        flag = key.replace("_", "-")
        if isinstance(value, bool):
            words += [f"--{flag}" if value else f"--no-{flag}"]
        else:
            words += [f"--{flag}", *map(str, value if isinstance(value, list) else [value])]
    parsed = parse_flags(name, words)
    for key, value in flags.items():
        found = getattr(parsed, present_name(key, vars(parsed)))
        found = list(found) if isinstance(found, tuple) else found
        assert (str(found) if isinstance(found, Path) else found) == value
