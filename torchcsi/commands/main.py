"""The `torchcsi` command. A command's code is imported only after its flags are parsed."""

import codecs
import contextlib
import io
import re
import signal
import sys
import threading
import unicodedata
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torchcsi
from torchcsi.checks import InputError, Terminated, missing_extra, require
from torchcsi.commands.codec import CodecFlags
from torchcsi.commands.dataset import DatasetFlags
from torchcsi.commands.decode import DecodeFlags
from torchcsi.commands.encode import EncodeFlags
from torchcsi.commands.estimator import EstimatorFlags
from torchcsi.commands.feedback import FeedbackFlags
from torchcsi.commands.help import help_text
from torchcsi.commands.inspect import InspectFlags
from torchcsi.commands.network import NetworkFlags
from torchcsi.commands.nmse import NmseFlags
from torchcsi.commands.pilots import PilotsFlags
from torchcsi.commands.rate import RateFlags
from torchcsi.commands.recover import RecoverFlags
from torchcsi.commands.speed import SpeedFlags
from torchcsi.options import field_names, present_name, require_known
from torchcsi.unused import NoEffectWarning

COMMANDS: dict[str, Any] = {
    "nmse": NmseFlags,
    "rate": RateFlags,
    "feedback": FeedbackFlags,
    "network": NetworkFlags,
    "encode": EncodeFlags,
    "decode": DecodeFlags,
    "recover": RecoverFlags,
    "inspect": InspectFlags,
    "dataset": DatasetFlags,
    "codec": CodecFlags,
    "pilots": PilotsFlags,
    "estimator": EstimatorFlags,
    "speed": SpeedFlags,
}
_EXTRAS = {"lightning": "train", "tensorboard": "train"}
_PLAIN = {"±": "+-", "×": "x", "·": "*", "ρ": "rho", "μ": "mu", "π": "pi", "σ": "sigma"}


def main(arguments: list[str] | None = None) -> int:
    """Run a command; returns the exit status."""
    try:
        with _any_encoding(), _stopping_on_sigterm(), warnings.catch_warnings():
            # A command checks its flags itself, and knows better which of them were typed.
            warnings.simplefilter("ignore", NoEffectWarning)
            _run(sys.argv[1:] if arguments is None else arguments)
    except (InputError, OSError) as error:
        print(f"torchcsi: error: {' '.join(str(error).split())}", file=sys.stderr)
        return 2
    except Terminated:
        print("torchcsi: terminated", file=sys.stderr)
        return 128 + signal.SIGTERM
    except KeyboardInterrupt:
        print("torchcsi: interrupted", file=sys.stderr)
        return 130
    return 0


def _spelled_out(error: Any) -> tuple[str, int]:
    text = "".join(_PLAIN.get(x, x) for x in error.object[error.start : error.end])
    return unicodedata.normalize("NFKD", text).encode("ascii", "replace").decode(), error.end


@contextlib.contextmanager
def _any_encoding() -> Iterator[None]:
    """What the output's encoding lacks is spelled out in ASCII."""
    codecs.register_error("torchcsi", _spelled_out)
    streams = {x: x.errors for x in (sys.stdout, sys.stderr) if isinstance(x, io.TextIOWrapper)}
    for stream in streams:
        stream.reconfigure(errors="torchcsi")
    try:
        yield
    finally:
        for stream, errors in streams.items():
            stream.reconfigure(errors=errors)


@contextlib.contextmanager
def _stopping_on_sigterm() -> Iterator[None]:
    """SIGTERM unwinds like Ctrl-C, so that no half-written file or worker is left behind."""

    def stop(*_: Any) -> None:
        raise Terminated

    in_main = threading.current_thread() is threading.main_thread()
    previous = signal.signal(signal.SIGTERM, stop) if in_main else None
    try:
        yield
    finally:
        if in_main:
            signal.signal(signal.SIGTERM, previous)


def _run(arguments: list[str]) -> None:
    command = arguments[0] if arguments else "--help"
    if command == "--version":
        print(f"torchcsi {torchcsi.__version__}")
    elif command in ("-h", "--help"):
        print("usage: torchcsi COMMAND [FLAGS]    (torchcsi COMMAND --help lists the flags)\n")
        print("Downlink channel acquisition for FDD massive MIMO-OFDM.\n")
        print("\n".join(f"  {name:11}{kind.__doc__}" for name, kind in COMMANDS.items()))
    else:
        require_known(command, COMMANDS, "unknown command")
        if {"-h", "--help"} & set(arguments):
            print(help_text(command, COMMANDS[command]))
            return
        flags = parse_flags(command, arguments[1:])
        try:
            flags.run()
        except ModuleNotFoundError as error:
            extra = _EXTRAS.get((error.name or "").partition(".")[0])
            raise error if extra is None else missing_extra(f"'{command}'", extra) from None


def parse_flags(command: str, arguments: list[str]) -> Any:
    """The command's record of flags."""
    import tyro

    kind = COMMANDS[command]
    names = field_names(kind)
    arguments = [_with_present_name(word, names) for word in _with_config(kind, arguments)]

    def parse(default: Any) -> Any:
        complaint = io.StringIO()
        try:
            with contextlib.redirect_stderr(complaint):
                return tyro.cli(
                    kind,
                    args=arguments,
                    prog=f"torchcsi {command}",
                    default=default,
                )
        except SystemExit as stop:
            if stop.code:
                raise InputError(_one_line(complaint.getvalue(), command)) from None
            raise

    parsed = parse(tyro.MISSING_NONPROP)
    if getattr(parsed, "quick", False):
        return parse(kind(**kind.QUICK))  # the same flags over other defaults
    return parsed


def _with_present_name(word: str, names: list[str]) -> str:
    """A word of the command line. If it is a flag that has been renamed, it gets the new name."""
    flag = re.fullmatch(r"(--(?:no-)?)([\w-]+)(=.*)?", word, re.DOTALL)
    if flag is None:
        return word
    name = flag[2].replace("-", "_")
    present = present_name(name, names)
    if present == name:
        return word
    return flag[1] + present.replace("_", "-") + (flag[3] or "")


def _with_config(kind: Any, arguments: list[str]) -> list[str]:
    """The arguments with the flags of --config FILE ahead of the typed ones."""
    from torchcsi.commands.config import config_flags

    words = []
    for word in arguments:
        words += word.split("=", 1) if word.startswith("--config=") else [word]
    if "--config" not in words:
        return arguments
    at = words.index("--config")
    require(at + 1 < len(words), "--config needs a file")
    from_file = config_flags(Path(words[at + 1]), kind)
    typed = words[:at] + words[at + 2 :]
    return from_file + typed


def _one_line(box: str, command: str) -> str:
    """The cause, out of the box that tyro draws round a complaint."""
    text = re.sub(r"\x1b\[[0-9;]*m", "", box)
    lines = [line.strip("│ ") for line in text.splitlines() if line.startswith("│")]
    cause = " ".join(line for line in lines if line.strip("─")) or text
    return f"{cause.split('For full helptext')[0].strip()} (see torchcsi {command} --help)"
