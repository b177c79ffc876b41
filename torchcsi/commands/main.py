"""The `torchcsi` command. A command's code is imported only after its flags are parsed."""

import contextlib
import importlib
import io
import re
import sys
from pathlib import Path
from typing import Any

import torchcsi
from torchcsi import settings
from torchcsi.checks import InputError, missing_extra, require

_COMMANDS: dict[str, tuple[Any, str, str]] = {
    "nmse": (settings.NmseSettings, "experiments.sweep", "run_sweep"),
    "rate": (settings.RateSettings, "experiments.sweep", "run_sweep"),
    "recover": (settings.RecoverSettings, "experiments.recover", "recover"),
    "inspect": (settings.InspectSettings, "experiments.inspection", "inspect_file"),
    "pilots": (settings.TrainSettings, "learning.train", "train"),
    "speed": (settings.SpeedSettings, "benchmark.run", "run_benchmark"),
}
_EXTRAS = {"lightning": "train", "tensorboard": "train"}
_CONFIG_HELP = "--config FILE reads flags from YAML; flags that are typed win."


def main(arguments: list[str] | None = None) -> int:
    """Run a command; returns the exit status."""
    try:
        _run(sys.argv[1:] if arguments is None else arguments)
    except (InputError, OSError) as error:
        print(f"torchcsi: error: {' '.join(str(error).split())}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("torchcsi: interrupted", file=sys.stderr)
        return 130
    return 0


def _run(arguments: list[str]) -> None:
    command = arguments[0] if arguments else "--help"
    if command == "--version":
        print(f"torchcsi {torchcsi.__version__}")
    elif command in ("-h", "--help"):
        print("usage: torchcsi COMMAND [FLAGS]    (torchcsi COMMAND --help lists the flags)\n")
        print("Downlink channel acquisition for FDD massive MIMO-OFDM.\n")
        print("\n".join(f"  {name:9}{kind.__doc__}" for name, (kind, *_) in _COMMANDS.items()))
    else:
        require(command in _COMMANDS, f"unknown command {command!r}; use {', '.join(_COMMANDS)}")
        kind, module, function = _COMMANDS[command]
        parsed = _parse(command, kind, arguments[1:])
        try:
            job = getattr(importlib.import_module(f"torchcsi.{module}"), function)
        except ModuleNotFoundError as error:
            extra = _EXTRAS.get((error.name or "").partition(".")[0])
            raise error if extra is None else missing_extra(f"'{command}'", extra) from None
        job(parsed)


def _parse(command: str, kind: Any, arguments: list[str]) -> Any:
    import tyro

    arguments = _with_config(kind, arguments)

    def parse(default: Any) -> Any:
        complaint = io.StringIO()
        try:
            with contextlib.redirect_stderr(complaint):
                return tyro.cli(
                    kind,
                    args=arguments,
                    prog=f"torchcsi {command}",
                    description=f"{kind.__doc__} {_CONFIG_HELP}",
                    default=default,
                )
        except SystemExit as stop:
            if stop.code:
                raise InputError(_one_line(complaint.getvalue(), command)) from None
            raise

    parsed = parse(tyro.MISSING_NONPROP)
    return parse(kind(**kind.QUICK)) if getattr(parsed, "quick", False) else parsed


def _with_config(kind: Any, arguments: list[str]) -> list[str]:
    """The arguments with the flags of --config FILE ahead of the typed ones."""
    from torchcsi.commands.config import config_flags

    words = [w for word in arguments for w in re.sub("^--config=", "--config\0", word).split("\0")]
    if "--config" not in words:
        return arguments
    at = words.index("--config")
    require(at + 1 < len(words), "--config needs a file")
    flags, typed = config_flags(Path(words[at + 1]), kind), words[:at] + words[at + 2 :]
    return [*flags, *typed]


def _one_line(box: str, command: str) -> str:
    """The cause, out of the box that tyro draws round a complaint."""
    text = re.sub(r"\x1b\[[0-9;]*m", "", box)
    lines = [line.strip("│ ") for line in text.splitlines() if line.startswith("│")]
    cause = " ".join(line for line in lines if line.strip("─")) or text
    return f"{cause.split('For full helptext')[0].strip()} (see torchcsi {command} --help)"
