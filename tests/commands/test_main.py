import io
import json
import subprocess
import sys

import pytest
from problems import SMALL

from torchcsi.commands.main import COMMANDS, main, parse_flags
from torchcsi.commands.pilots import PilotsFlags
from torchcsi.options import field_names

CONFIG = "# pilots\nlearning_rate: 1e-3\nlearn: [placement, power]\nsteps: 010\nquick: no\nrho:\n"
WITHOUT = """
import sys
class Absent:
    def find_spec(self, name, *_):
        if name in sys.argv[1].split(","):
            raise ModuleNotFoundError(name, name=name)
sys.meta_path.insert(0, Absent())
from torchcsi.commands.main import main
sys.exit(main(sys.argv[2:]))
"""


def without(modules, *arguments):
    command = [sys.executable, "-c", WITHOUT, modules, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=200)


@pytest.mark.parametrize("command", [(), *((name,) for name in COMMANDS)])
def test_help_needs_no_torch(command):
    done = without("torch,numpy", *command, "--help")
    assert done.returncode == 0
    assert "usage" in done.stdout


@pytest.mark.parametrize(
    ("arguments", "extra"), [(("pilots",), "train"), (("nmse", "--channel", "cdl-a"), "sionna")]
)
def test_a_missing_extra_is_named(arguments, extra, tmp_path):
    done = without("lightning,tensorboard,sionna", *arguments, "--out", tmp_path)
    assert done.returncode == 2
    assert f"pip install 'torchcsi[{extra}]'" in done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_configs_read_alike_however_they_were_saved(tmp_path, encoding, newline):
    (tmp_path / "c.yaml").write_text(CONFIG, encoding, newline=newline)
    found = parse_flags("pilots", ["--config", str(tmp_path / "c.yaml")])
    assert found == PilotsFlags(learning_rate=0.001, learn=("placement", "power"), steps=10)


def test_typed_flags_win_over_the_config_and_both_over_quick(run, tmp_path):
    (tmp_path / "c.yaml").write_text("trials: 4\nseed: 1\nmethods: ls\nfigures: [snr]\n")
    run(
        "nmse", *SMALL, "--seed", 2, f"--config={tmp_path / 'c.yaml'}", "--quick", "--out", tmp_path
    )
    settings = json.loads((tmp_path / "nmse.json").read_text())["settings"]
    assert (settings["trials"], settings["seed"], settings["snrs"]) == (4, 2, [0, 10, 20])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("trails: 4", "did you mean 'trials'"),
        ("trials: 4\ntrials: 5", "repeated"),
        ("trials: [", "not valid YAML"),
        ("# café", "not UTF-8"),
        ("- 4", "key: value"),
        ("trials: four", "four"),
    ],
)
def test_a_bad_config_names_its_cause(refused, tmp_path, text, cause):
    (tmp_path / "c.yaml").write_text(text, "cp1252")
    assert cause in refused("nmse", "--config", tmp_path / "c.yaml")


@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
def test_output_survives_a_narrow_encoding(encoding, monkeypatch, tmp_path):
    stream = io.TextIOWrapper(io.BytesIO(), encoding)
    monkeypatch.setattr(sys, "stdout", stream)
    flags = (*SMALL, "--methods", "ls", "--figures", "--bits", 4, "--trials", 3, "--processes", 1)
    assert main(list(map(str, ("nmse", *flags, "--out", tmp_path)))) == 0
    assert [main([command, "--help"]) for command in COMMANDS] == [0] * len(COMMANDS)
    stream.seek(0)
    assert "rho = 0.99975" in stream.read()


@pytest.mark.parametrize("command", COMMANDS)
def test_help_shows_the_flags_that_apply_and_examples_that_parse(command, run):
    printed = run(command, "--help").out
    hidden = getattr(COMMANDS[command], "HIDDEN", ())
    for name in set(field_names(COMMANDS[command])) - {"input"}:
        assert (f"\n  --{name.replace('_', '-')} " in printed) == (name not in hidden)
    for example in COMMANDS[command].EXAMPLES:
        assert isinstance(parse_flags(command, example.split()), COMMANDS[command])
