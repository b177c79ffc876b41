"""Saved work belongs to one run and one input, whatever the comparison."""

import csv
import errno
import fcntl
import json
import subprocess
import sys

import numpy as np
import pytest
import torch
from dice import Dice, run_dice
from problems import plane_waves, rng

import torchcsi as tc
from torchcsi.comparisons.runner.progress import Progress
from torchcsi.io import fingerprints
from torchcsi.io.identity import differences, identity
from torchcsi.options import RENAMED
from torchcsi.results.results import Results

AXES = "batch,slot,antenna,subcarrier"


def stop_at_block_2(block):
    if block == 2:
        raise KeyboardInterrupt


def leave_unfinished(folder, settings=None, own=None, **more):
    with pytest.raises(KeyboardInterrupt):
        run_dice(Dice(own=own, before_block=stop_at_block_2), folder, settings, **more)


def test_a_resumed_run_says_so_and_does_only_what_is_missing(tmp_path, capsys):
    leave_unfinished(tmp_path)
    assert not capsys.readouterr().err
    dice = Dice()
    assert run_dice(dice, tmp_path).rows() == run_dice(Dice(), None).rows()
    assert dice.measured == [(2, "plain"), (2, "scaled")]
    assert "resuming" in capsys.readouterr().err
    assert {x.name for x in tmp_path.iterdir()} == {"dice.json", "dice.csv", "dice.tex"}
    with (tmp_path / "dice.csv").open() as file:
        plain, scaled = (float(row["eyes"]) for row in csv.DictReader(file))
    assert scaled == 2 * plain


@pytest.mark.parametrize("restart", [False, True])
def test_a_second_run_in_the_folder_is_refused_and_harms_nothing(tmp_path, restart):
    def start_another(block):
        with pytest.raises(tc.InputError, match="another run .*another --out"):
            run_dice(Dice(scale=5), tmp_path, restart=restart)
        stop_at_block_2(block)

    with pytest.raises(KeyboardInterrupt):
        run_dice(Dice(before_block=start_another), tmp_path)
    dice = Dice()
    assert run_dice(dice, tmp_path).rows() == run_dice(Dice(), None).rows()
    assert len(dice.measured) == 2


def test_a_killed_process_leaves_no_lock(tmp_path):
    code = "import sys, pathlib; from torchcsi.locks import exclusive_use\n"
    code += "with exclusive_use(pathlib.Path(sys.argv[1]), 'dice'): print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code, tmp_path], **pipes) as holder:
        holder.stdout.readline()
        with pytest.raises(tc.InputError, match=f"process {holder.pid} on"):
            run_dice(Dice(), tmp_path)
        holder.kill()
    assert len(run_dice(Dice(), tmp_path).rows()) == 2


def test_without_locks_a_run_still_takes_only_its_own_blocks(tmp_path, monkeypatch, capsys):
    def no_locks(*_):
        raise OSError(errno.ENOSYS, "not implemented")

    def start_another(block):
        if block == 0:
            leave_unfinished(tmp_path)

    monkeypatch.setattr(fcntl, "flock", no_locks)
    monkeypatch.setattr(Results, "save", lambda *_: stop_at_block_2(2))
    with pytest.raises(KeyboardInterrupt):
        run_dice(Dice(scale=5, before_block=start_another), tmp_path)
    monkeypatch.undo()
    assert "without locks" in capsys.readouterr().err
    assert run_dice(Dice(), tmp_path).rows() == run_dice(Dice(), None).rows()


def test_a_setting_that_saved_work_lacks_had_its_default(tmp_path):
    leave_unfinished(tmp_path)
    with pytest.raises(tc.InputError, match="jitter was 0 and is now 30"):
        run_dice(Dice(), tmp_path, {"jitter": 30}, defaults={"jitter": 0})
    dice = Dice()
    run_dice(dice, tmp_path, {"jitter": 0}, defaults={"jitter": 0})
    assert len(dice.measured) == 2


def test_a_renamed_setting_is_still_compared_and_still_in_the_results(tmp_path, monkeypatch):
    leave_unfinished(tmp_path, {"sides_a_die": 6})
    monkeypatch.setitem(RENAMED, "sides_a_die", "sides")
    with pytest.raises(tc.InputError, match="sides was 6 and is now 8"):
        run_dice(Dice(), tmp_path, {"sides": 8})
    assert run_dice(Dice(), tmp_path, {"sides": 6}).record["settings"]["sides_a_die"] == 6


def test_a_damaged_block_is_named(tmp_path):
    leave_unfinished(tmp_path)
    (tmp_path / "dice.partial/block-0-1.json").write_text("{")
    with pytest.raises(tc.InputError, match="block-0-1.json .*--restart"):
        run_dice(Dice(), tmp_path)


def test_one_changed_byte_anywhere_in_a_large_file_or_a_folder_is_noticed(tmp_path):
    large = tmp_path / "data/scene/large.bin"
    large.parent.mkdir(parents=True)
    with large.open("wb") as file:
        file.truncate(2**26 + 2**23)
    settings = {"channels": large, "uplink": tmp_path / "data"}
    before = identity(settings)
    with large.open("r+b") as file:
        file.seek(2**20 + 5)  # between the pieces that older formats read
        file.write(b"x")
    assert len(differences(before, identity(settings), {})) == 2


def test_a_folder_may_move_and_may_hold_the_output_and_logs(tmp_path):
    data = tmp_path / "data"
    data.mkdir()
    (data / "0.npy").write_text("channels")
    leave_unfinished(data / "results", {"channels": data})
    (data / "slurm-7.out").write_text("a log")
    moved = data.rename(tmp_path / "moved")
    dice = Dice()
    run_dice(dice, moved / "results", {"channels": moved})
    assert len(dice.measured) == 2


@pytest.fixture
def interrupted(monkeypatch):
    """Calls a comparison, and stops it as Ctrl-C would once it has saved a block."""

    def call(comparison):
        save = Progress.save
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(Progress, "save", lambda *x: save(*x) or stop_at_block_2(2))
            comparison()

    return call


def write_inputs(folder, changed):
    """Every kind of input, of which the one called `changed` has other contents."""

    def channels(name, seed):
        generator = rng(seed + 10 * (name == changed))
        return torch.randn(4, 2, 8, 48, dtype=torch.complex64, generator=generator)

    for seed, name in enumerate(("file", "opened", "train_channels")):
        np.save(folder / f"{name}.npy", channels(name, seed).numpy())
    (folder / "samples").mkdir(exist_ok=True)
    for number, sample in enumerate(channels("folder", 3)):
        np.save(folder / f"samples/{number}.npy", sample.numpy())
    pilots = tc.random_pilots(48, 24, 8, generator=rng(int(changed == "pilots")))
    tc.Design(pilots).save(folder / "design.npz")
    tc.LearnedEstimator(generator=rng(int(changed == "weights"))).save(folder / "weights.npz", {})
    uplink = plane_waves(4, 2, 8, 96).roll(int(changed == "uplink"), 0)
    return channels("tensor", 4), uplink


def comparison_of(kind, folder, tensor, uplink):
    shared = {"trials": 3, "folder": folder / "out"}
    codecs = {"array": "1x4x2", "subbands": 4, "bits": 62, "echo_overheads": [], **shared}
    if kind == "uplink":
        return tc.compare_codecs(plane_waves(4, 2, 8, 96), "loop", uplink=uplink, **codecs)
    if kind == "tensor":
        return tc.compare_codecs(tensor, "type1", **codecs)
    channel, method, options = {
        "file": (folder / "file.npy", "ls", {"axes": AXES}),
        "folder": (folder / "samples", "ls", {"axes": AXES}),
        "opened": (tc.ChannelFile(folder / "opened.npy", axes=AXES), "ls", {}),
        "pilots": (tensor, "ls", {"pilots": folder / "design.npz"}),
        "weights": (tensor, "learned", {"weights": folder / "weights.npz", "slots": 1}),
        "train_channels": (
            tensor,
            "lmmse",
            {"train_channels": folder / "train_channels.npy", "axes": AXES},
        ),
    }[kind]
    return tc.sweep(channel, method, snrs=20, **options, **shared)


@pytest.mark.parametrize(
    "kind", ["file", "folder", "opened", "tensor", "uplink", "pilots", "weights", "train_channels"]
)
def test_a_resume_notices_each_kind_of_changed_input(kind, tmp_path, interrupted, capsys):
    inputs = write_inputs(tmp_path, None)
    interrupted(lambda: comparison_of(kind, tmp_path, *inputs))
    with pytest.raises(tc.InputError, match="contents of .* have changed"):
        comparison_of(kind, tmp_path, *write_inputs(tmp_path, kind))
    inputs = write_inputs(tmp_path, None)  # written anew, with the first contents
    interrupted(lambda: comparison_of(kind, tmp_path, *inputs))
    assert "resuming" in capsys.readouterr().err


def test_a_method_whose_file_changed_is_done_again(tmp_path, interrupted, capsys):
    def sweep(gain, folder):
        (tmp_path / "own.py").write_text(f"def own(y, theta): return {gain} * theta.adjoint(y)")
        methods = ["ls", f"{tmp_path / 'own.py'}:own"]
        return tc.sweep(plane_waves(3), methods, snrs=20, trials=3, folder=folder).rows()

    interrupted(lambda: sweep(0.1, tmp_path))
    assert sweep(0.0, tmp_path) == sweep(0.0, None)
    assert "own.py:own has changed" in capsys.readouterr().err


def test_only_the_changed_method_is_done_again(tmp_path):
    leave_unfinished(tmp_path, own=lambda: 1)
    dice = Dice(own=lambda: 2)
    run_dice(dice, tmp_path)
    assert dice.measured == [(0, "scaled"), (1, "scaled"), (2, "plain"), (2, "scaled")]


def test_the_digest_of_a_users_code_follows_what_it_computes_with(tmp_path):
    source = """
import logging, torch
class Net(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.full((2,), {weight}))
        self.parent = [self]
    def forward(self, x):
        return x {operation} self.weight
net, log = Net(), logging.getLogger("own")
def helper(x):
    return net(x) + {offset} + torch.load({file!r})
def make(threshold):
    return lambda x: log.debug("called") or helper(x) > threshold
own = make({threshold})
"""

    def digest(comment="", stored="a", **changes):
        (tmp_path / "w.pt").write_text(stored)
        values = {"weight": 1.0, "operation": "*", "offset": 0, "threshold": 3} | changes
        names = {"__name__": "__main__"}
        exec(comment + source.format(file=str(tmp_path / "w.pt"), **values), names)
        return fingerprints.of_object(names["own"])

    assert digest() == digest(comment="# moved down a line\n")
    changes = {"weight": 2.0, "operation": "+", "offset": 1, "threshold": 4, "stored": "b"}
    assert len({digest(), *(digest(**{name: x}) for name, x in changes.items())}) == 6


def test_a_releases_sweep_of_a_3gpp_model_is_recognised(tmp_path, interrupted):
    pytest.importorskip("sionna")
    options = {"num_subcarriers": 48, "num_antennas": 2, "snrs": 20, "trials": 3, "slots": 1}
    interrupted(lambda: tc.sweep("tdl-a", "ls", folder=tmp_path, **options))
    saved = json.loads((tmp_path / "nmse.partial/settings.json").read_text())["settings"]
    assert saved["cell"] == "TDL-A, N = 48, M = 2, L = 12"
