import csv
import gc
import json
import signal
import subprocess
import sys
import time
import weakref

import numpy as np
import pytest
from problems import ROOT, SMALL, close, rng

from torchcsi import Design, random_pilots, sweep
from torchcsi.commands.main import main
from torchcsi.comparisons.trials import Trials
from torchcsi.estimators.registry import ESTIMATORS
from torchcsi.metrics.summary import smallest_overhead

ONE_POINT = (*SMALL, "--figures", "snr", "--snrs", 20, "--overhead", 0.6, "--slots", 3)
LONG = (*ONE_POINT, "--methods", "s-cosamp", "tracker", "--trials", 600, "--device", "cpu")


def rows(folder, command="nmse"):
    with (folder / f"{command}.csv").open() as file:
        return list(csv.DictReader(file))


def nmse(folder):
    return {row["method"]: float(row["nmse_db"]) for row in rows(folder)}


def errors(folder):
    points = json.loads((folder / "nmse.json").read_text())["points"]
    return np.array([samples["error"] for point in points for samples in point["samples"].values()])


def script(*arguments, launcher=()):
    return [sys.executable, *launcher, *map(str, (ROOT / "eval/nmse.py", *arguments))]


def test_the_default_comparison_writes_everything_and_can_be_redrawn(run, tmp_path):
    flags = ("--quick", "--snrs", 10, 20, "--overheads", 0.4, 0.7, "--bits", 2, 6)
    printed = run("nmse", *SMALL, *flags, "--out", tmp_path).out
    figures = ("nmse_snr", "nmse_overhead", "nmse_bits", "snapshot")
    files = {f"{name}.{kind}" for name in figures for kind in ("png", "pdf")}
    assert {path.name for path in tmp_path.iterdir()} == {*files, "nmse.csv", "nmse.json"}
    record = json.loads((tmp_path / "nmse.json").read_text())
    assert (record["seed"], record["settings"]["trials"]) == (0, 12)
    assert "torch" in record["versions"]
    assert all(x["nmse_db_low"] < x["nmse_db"] < x["nmse_db_high"] for x in record["results"])
    by_bits = {x["bits"]: x for x in record["results"] if x["method"] == "tracker" and x["bits"]}
    assert by_bits[6]["nmse_db"] < by_bits[2]["nmse_db"] - 3
    assert by_bits[6]["feedback_bits"] == 2 * 6 * round(0.4 * 128)
    (tmp_path / "nmse_snr.png").unlink()
    assert run("nmse", "--replot", "--out", tmp_path).out == printed
    assert (tmp_path / "nmse_snr.png").exists()


@pytest.mark.parametrize("fresh", [(), ("--fresh-pilots",)])
def test_every_method_runs_and_the_oracle_bounds_them(run, tmp_path, fresh):
    names = (
        *(x for x in ESTIMATORS if x != "oracle-paths"),
        "tracker@burst",
        "s-cosamp@adaptive",
        "tracker@conventional",
        "omp@differential",
    )
    trials = ("--trials", 8, "--score-slots", "all")
    run("nmse", *ONE_POINT, *fresh, *trials, "--methods", *names, "--out", tmp_path)
    found = nmse(tmp_path)
    assert list(found) == list(names)
    assert found["oracle-kalman"] < min(found.values()) + 1 < found["ls"] - 10


def test_a_method_meets_the_same_draws_whatever_runs_beside_it(run, tmp_path):
    run("nmse", *ONE_POINT, "--methods", "s-cosamp", "--out", tmp_path / "alone")
    run("nmse", *ONE_POINT, "--methods", "ls", "s-cosamp", "--out", tmp_path / "both")
    alone, both = (
        json.loads((tmp_path / name / "nmse.json").read_text())["points"][0]["samples"]
        for name in ("alone", "both")
    )
    # Alone it may get more trials, since no rival then settles its rank.
    assert len(both["s-cosamp"]["error"]) >= 24
    for name, samples in both["s-cosamp"].items():
        assert alone["s-cosamp"][name][: len(samples)] == samples


def test_rate_stays_below_perfect_csit_and_reports_the_overhead(run, tmp_path):
    flags = ("--snrs", 20, "--overheads", 0.1, 0.7, "--target-rate", 15, "--methods", "tracker")
    assert "Smallest overhead for 15 bit/s/Hz" in run("rate", *SMALL, *flags, "--out", tmp_path).out
    few, _, many, perfect = (float(row["rate"]) for row in rows(tmp_path, "rate"))
    assert few + 3 < many < perfect


def test_smallest_overhead_interpolates():
    curve = [(0.1, -10), (0.2, -20), (0.4, -24)]
    found = [smallest_overhead(curve, target) for target in (-5, -21, -30)]
    assert found == ["10% or less", "25.0%", "not reached at 40%"]


def test_it_runs_until_the_interval_is_narrow(run, tmp_path):
    run("nmse", *ONE_POINT, "--methods", "oracle-lmmse", "--ci-width", 0.5, "--out", tmp_path)
    (row,) = rows(tmp_path)
    assert float(row["nmse_db_high"]) - float(row["nmse_db_low"]) <= 0.5
    assert int(row["trials"]) > 24


def test_two_torchrun_workers_give_the_single_process_result(run, tmp_path):
    flags = (*ONE_POINT, "--methods", "s-cosamp", "tracker", "--trials", 72, "--device", "cpu")
    launcher = ("-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1")
    command = script(*flags, "--out", tmp_path / "two", launcher=(*launcher, "--nproc-per-node=2"))
    subprocess.run(command, check=True, timeout=200)
    run("nmse", *flags, "--out", tmp_path / "one")
    close(errors(tmp_path / "two"), errors(tmp_path / "one"))


def test_local_processes_give_the_single_process_result_and_pass_errors_on(run, capsys, tmp_path):
    flags = (*ONE_POINT, "--trials", 72, "--device", "cpu", "--methods", "s-cosamp")
    for processes in (1, 2):
        run("nmse", *flags, "tracker", "--processes", processes, "--out", tmp_path / str(processes))
    close(errors(tmp_path / "2"), errors(tmp_path / "1"))
    own = tmp_path / "own.py"
    own.write_text("import os\nwrong = lambda y, theta: y\ndies = lambda y, theta: os._exit(1)")
    for name, cause in (("wrong", "must return an Estimate"), ("dies", "worker process died")):
        words = ("nmse", *flags, f"{own}:{name}", "--processes", 2, "--out", tmp_path / name)
        assert main(list(map(str, words))) == 2
        assert cause in capsys.readouterr().err


@pytest.mark.parametrize(("number", "status"), [(signal.SIGKILL, -9), (signal.SIGTERM, 143)])
def test_a_killed_sweep_resumes_to_the_same_result(run, refused, tmp_path, number, status):
    killed = tmp_path / "killed"
    with subprocess.Popen(
        script(*LONG, "--processes", 2, "--out", killed), stdout=subprocess.PIPE
    ) as process:
        while process.poll() is None and len(list(killed.glob("nmse.partial/block-*"))) < 2:
            time.sleep(0.005)
        process.send_signal(number)
        process.communicate(timeout=60)  # a worker that lived on would hold the pipe open
    assert process.returncode == status
    assert "seed was 0 and is now 1" in refused("nmse", *LONG, "--seed", 1, "--out", killed)
    # A marked block shows that saved work is used, and not done again.
    block = killed / "nmse.partial/block-0-0.json"
    saved = json.loads(block.read_text())
    saved["samples"]["s-cosamp"]["error"][0] += 1
    block.write_text(json.dumps(saved))
    run("nmse", *LONG, "--out", killed)
    run("nmse", *LONG, "--out", tmp_path / "whole")
    expected = errors(tmp_path / "whole")
    expected[0, 0] += 1
    close(errors(killed), expected)


def test_a_users_estimator_joins_and_its_name_stays_text(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source = "import torchcsi\ndef mine(y, theta):\n    return torchcsi.SCoSaMP()(y, theta).channel"
    (tmp_path / "=own.py").write_text(source)
    run("nmse", *ONE_POINT, "--methods", "s-cosamp", "=own.py:mine", "--out", tmp_path)
    assert nmse(tmp_path)["'=own.py:mine"] == nmse(tmp_path)["s-cosamp"]


def test_the_heading_names_the_slots_that_are_left_out():
    results = sweep("paper", ["ls"], num_subcarriers=64, num_antennas=2, slots=3, warm_up=2)
    assert "3 slots, all scored after the first 2" in str(results)


def test_a_design_is_used_at_unit_power_and_must_fit(run, refused, tmp_path):
    pilots, path = random_pilots(128, 64, 8, generator=rng()), tmp_path / "design.npz"
    flags = ("--pilots", path, "--methods", "s-cosamp", "--slots", 3, "--out", tmp_path)
    found = []
    for _ in range(2):
        Design(pilots).save(path)
        run("nmse", *SMALL, *flags, "--snrs", 20)
        found.append(errors(tmp_path))
        pilots.symbols.mul_(8)
    close(*found)
    assert rows(tmp_path)[0]["overhead"] == "0.5"
    run("nmse", *SMALL, *flags, "--figures", "overhead")
    close(errors(tmp_path), found[0])
    assert "N = 128, M = 8, but this run has N = 2048" in refused("nmse", *flags)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("--overhead", 0.9, "--initial-ratio", 2), "cannot be split"),
        (("--overhead", 40), "fraction"),
        (("--snrs", "nan"), "SNR"),
        (("--trials", 0), "trials"),
        (("--trials", 10**10), "between 1 and"),
        (("--array", "2x8x2", "--num-antennas", 16), "32 ports"),
        (("--array", "2 by 8"), "2x8x2"),
        (("--trials", "many"), "many"),
        (("--methods", "s-cosmap"), "unknown method"),
        (("--num-antennas", 10**5), "num_antennas"),
        (("--num-antennas", 1024, "--num-taps", 2048), "GiB"),
        (("--device", "cuda:99"), "cuda:99"),
        (("--channels", "absent.npz"), "absent.npz"),
        (("--rho", 1.5), "rho"),
    ],
)
def test_bad_flags_are_refused_before_any_work(refused, tmp_path, flags, cause):
    assert cause in refused("nmse", *flags, "--out", tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_finished_block_is_freed_without_the_garbage_collector(monkeypatch):
    watched, score = [], Trials.score
    monkeypatch.setattr(
        Trials, "score", lambda self, *x: watched.append(weakref.ref(self)) or score(self, *x)
    )
    gc.disable()
    try:
        sweep("paper", ["s-cosamp"], snrs=[20], num_subcarriers=128, num_antennas=4, trials=3)
        assert [block() for block in watched] == [None] * 3
    finally:
        gc.enable()
