import csv
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import torch
from files import write
from problems import ROOT, SMALL, close, dense_theta, problem

from torchcsi import Design, PilotOperator, Pilots
from torchcsi.commands.main import parse_flags
from torchcsi.commands.pilots import PilotsFlags
from torchcsi.datasets.splits import TRAIN
from torchcsi.learning.pilots.objective import relaxation, training_loss
from torchcsi.learning.pilots.polish import polish
from torchcsi.learning.pilots.task import POLISH, ChannelBatch, PilotTask

pytest.importorskip("lightning")
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator  # noqa: E402

BRIEF = ("--validation-trials", 16, "--test-trials", 4, "--test-snrs", 20, "--device", "cpu")
TINY = (*SMALL, *BRIEF, "--overhead", 0.4, "--batch-size", 8)
EVERYTHING = ("--learn", "placement", "symbols", "power")


def script(*arguments):
    return [sys.executable, *map(str, (ROOT / "train/pilots.py", *arguments))]


def gains(folder):
    with (folder / "comparison.csv").open() as file:
        return {row["design"]: float(row["gain_db"]) for row in csv.DictReader(file)}


def test_training_beats_random_placement_and_fills_tensorboard(run, refused, tmp_path):
    sizes = ("--num-subcarriers", 512, "--num-antennas", 16, "--num-taps", 32, "--overhead", 0.25)
    flags = ("pilots", *sizes, "--steps", 40, "--validate-every", 20, "--test-trials", 256)
    flags += ("--test-snrs", 20, "--validation-trials", 128, "--guard", 16, 16, "--out", tmp_path)
    flags += ("--polish-trials", 256)
    run(*flags)
    found = gains(tmp_path)
    by_polish = found["Gradient steps alone, before the polish"]
    assert found["Random placement, mean of 20"] - by_polish > 0.5
    assert found["Balanced, mean of 20"] > -0.2
    design = Design.load(tmp_path / "design.npz")
    assert len(design.pilots) == 128
    assert 16 <= design.pilots.subcarriers.min() <= design.pilots.subcarriers.max() < 496

    events = EventAccumulator(str(tmp_path), {"images": 0}).Reload()
    for name in ("loss_db", "temperature", "gradient_norm"):
        assert [event.step for event in events.Scalars(f"train/{name}")] == list(range(1, 41))
    learned, random = (events.Scalars(f"validation/{x}_nmse_db") for x in ("learned", "random"))
    assert [event.step for event in learned] == [0, 20, 40]
    assert learned[-1].value < random[-1].value
    assert [len(events.Images(f"design/{x}")) for x in ("placement", "tap_coherence")] == [3, 3]
    assert b"learning_rate" in b"".join(events.PluginTagToContent("hparams").values())

    checkpoint = tmp_path / "last.ckpt"
    assert torch.load(checkpoint, weights_only=True)["global_step"] == 40
    assert "snr was 20.0 and is now 5.0" in refused(*flags, "--snr", 5)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_after_a_signal_the_same_command_ends_as_an_unbroken_run(run, tmp_path, number):
    flags = (*TINY, *EVERYTHING, "--scheme", "differential", "--steps", 16, "--validate-every", 4)
    broken, checkpoint = tmp_path / "broken", tmp_path / "broken/last.ckpt"
    with subprocess.Popen(script(*flags, "--out", broken)) as process:
        while process.poll() is None and not checkpoint.exists():
            time.sleep(0.005)
        time.sleep(0.1)
        process.send_signal(number)
    assert process.returncode == 128 + number
    assert 4 <= Design.load(broken / "design.npz").metadata["steps_done"] < 16
    run("pilots", *flags, "--out", broken)
    run("pilots", *flags, "--out", tmp_path / "whole")
    resumed, whole = (Design.load(tmp_path / x / "design.npz") for x in ("broken", "whole"))
    assert torch.equal(resumed.initial.subcarriers, whole.initial.subcarriers)
    assert torch.equal(resumed.initial.symbols, whole.initial.symbols)


SLURM = {"SLURM_JOB_ID": "7", "SLURM_JOB_NAME": "job", "SLURM_NTASKS": "1", "SLURM_PROCID": "0"}
SLURM |= {"SLURM_LOCALID": "0", "SLURM_NODEID": "0", "SLURM_STEP_NUM_TASKS": "1"}


def test_srun_must_start_as_many_tasks_as_the_flags_say(refused, monkeypatch, tmp_path):
    for name, value in (SLURM | {"SLURM_NTASKS": "4", "SLURM_STEP_NUM_TASKS": "4"}).items():
        monkeypatch.setenv(name, value)
    assert "srun started 4" in refused("pilots", *TINY, "--devices", 2, "--out", tmp_path)


def test_two_ddp_processes_in_one_slurm_task_average_their_gradients(tmp_path):
    (tmp_path / "hpc_ckpt_1.ckpt").write_text("a stray file")
    flags = (*TINY, *EVERYTHING, "--steps", 1, "--devices", 2, "--precision", "64-true")
    flags += ("--beams", 8, "--out", tmp_path)
    subprocess.run(script(*flags), check=True, timeout=200, env=os.environ | SLURM, cwd=tmp_path)

    parsed = parse_flags("pilots", list(map(str, flags)))
    task = PilotTask.of(parsed, parsed.scenario())
    pattern = task.new_pattern().double()
    for rank in range(2):
        batch = ChannelBatch(*(x.cdouble() for x in task.draw(TRAIN, 8 * rank, 8)))
        (training_loss(task, batch, pattern(*relaxation(task, 0))) / 2).backward()
    saved = torch.load(tmp_path / "last.ckpt", weights_only=True)["optimizer_states"][0]
    # After one step Adam's first moment is a tenth of the gradient.
    close(10 * saved["state"][0]["exp_avg"], pattern.table.grad, 1e-3)
    symbols = Design.load(tmp_path / "design.npz").pilots.symbols
    assert symbols.dtype == torch.complex128
    assert symbols.imag.abs().mean() > 0.3
    close(symbols.abs().square().mean(), 1, 1e-12)


def test_symbols_learned_from_a_file_keep_to_the_channels_directions(run, tmp_path):
    steering = np.exp(1j * np.outer(np.arange(8), [0.4, 1.9]))
    h = steering @ problem(batch=120, antennas=2, taps=32).h.numpy()
    source = ("--channels", write(tmp_path, h=h), "--axes", "batch,slot,antenna,tap")
    flags = ("--num-subcarriers", 256, "--symbols", "random-phase", *EVERYTHING, "--steps", 4)
    run("pilots", *source, *flags, *BRIEF, "--out", tmp_path)
    assert Design.load(tmp_path / "design.npz").metadata["beams"] == 2
    assert gains(tmp_path)["Random placement, random-phase symbols, mean of 20"] > 6


def test_after_the_polish_no_single_move_lowers_the_dense_lmmse_error():
    sizes = {"num_subcarriers": 32, "num_antennas": 2, "num_taps": 8, "activity": 0.4}
    flags = PilotsFlags(**sizes, overhead=0.25, polish_trials=16, polish_passes=6)
    task = PilotTask.of(flags, flags.scenario())
    pattern = task.new_pattern().requires_grad_(False)
    supports = task.draw(TRAIN, 0, 16, stream=POLISH).values[:, 0].flatten(1).numpy() != 0
    every = dense_theta(
        PilotOperator(Pilots(torch.arange(32), torch.view_as_complex(pattern.table), 32), 8)
    )

    def error(subcarriers):
        seen = (every[subcarriers][:, on] for on in supports)
        grams = (a.conj().T @ a / task.noise_var(20) + np.eye(a.shape[1]) for a in seen)
        return sum(np.linalg.inv(gram).trace().real for gram in grams)

    start = error(pattern()[1].subcarriers.numpy())
    polish(task, pattern)
    found = pattern()[1].subcarriers.tolist()
    moved = [[*found[:i], k, *found[i + 1 :]] for i in range(8) for k in {*range(32)} - {*found}]
    assert error(found) < min(start, 1.001 * min(map(error, moved)))


def test_pilots_are_learned_for_an_own_estimator_and_digital_feedback(run, refused, tmp_path):
    (tmp_path / "mine.py").write_text(
        "def matched(y, theta):\n"
        "    return theta.adjoint(y) / (theta.num_pilots + 8 * theta.num_antennas)\n"
        "def detached(y, theta):\n"
        "    return matched(y, theta).detach()\n"
    )
    flags = ("pilots", *TINY, "--steps", 2, "--learn", "symbols")
    nmse = {}
    for bits in (1, 8):
        out = tmp_path / str(bits)
        run(*flags, "--estimator", f"{tmp_path}/mine.py:matched", "--digital", bits, "--out", out)
        with (out / "comparison.csv").open() as file:
            nmse[bits] = float(next(csv.DictReader(file))["nmse_db"])
    assert -6 < nmse[8] < nmse[1] - 0.2  # S-CoSaMP would be far better than the matched filter
    message = refused(*flags, "--estimator", f"{tmp_path}/mine.py:detached", "--out", tmp_path)
    assert "has no gradient" in message
