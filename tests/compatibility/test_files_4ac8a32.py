"""Files from release 4ac8a32, which wrote everything in the folder beside this."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from problems import close

import torchcsi as tc

RELEASE = Path(__file__).parent / "release_4ac8a32"
TWO_ANTENNAS = "channels.npy --axes batch,slot,receive,antenna,block --array 1x4x2"
ENCODED_WITH = {
    "type1": "--codec type1 --rank auto --subband-size 4 --subband-cqi",
    "etype2": "--codec etype2-4 --rank 1,2 --subband-size 4 --precoders-a-subband 2"
    " --first-block 2",
    "doppler": "--codec doppler --rank 2 --subbands 4 --intervals 2",
    "port-selection": "--codec port-selection --rank 1 --subbands 4",
    "predictive": "--codec predictive --rank 1,2 --bits 120 --subbands 4 --refresh 4",
}
SWEEPS = {
    "sweep/nmse": "--num-subcarriers 64 --num-antennas 2 --num-taps 8 --activity 0.3 --methods"
    " s-cosamp@differential tracker --figures snr --snrs 10 20 --trials 12 --slots 3"
    " --reference tracker --metrics sgcs",
    "sweep/feedback": f"--channels {TWO_ANTENNAS} --subbands 4 --rank 1,2 --warm-up 2 --bits 120"
    " --speed-bits 120 --periods 5 10 --trials 8 --loss 0.2",
    "loop_sweep/feedback": "--channels one_antenna.npy --uplink uplink.npy --axes"
    " batch,slot,antenna,block --array 1x4x2 --subbands 4 --codecs etype2 loop beamformed-ports"
    " --warm-up 2 --bits 62 --speed-bits 62 --trials 8",
}


def stored_rows(sweep):
    return json.loads((RELEASE / f"{sweep}.json").read_text())["results"]


def assert_same_rows(found, stored, tolerance):
    for now, then in zip(found, stored, strict=True):
        assert {key: now[key] for key in then} == pytest.approx(then, abs=tolerance)


@pytest.mark.parametrize("codec", ENCODED_WITH)
def test_reports_decode_to_the_same_precoders(codec, run, tmp_path):
    run("decode", RELEASE / f"{codec}_reports.npz", "--out", tmp_path / "w.npz")
    found = np.load(tmp_path / "w.npz")
    stored = np.load(RELEASE / f"{codec}_precoders.npz")
    for name in set(stored) - {"format_version"}:
        if stored[name].dtype.kind in "fc":
            close(found[name], stored[name], 1e-6)
        elif stored[name].dtype.kind in "iub":
            assert np.array_equal(found[name], stored[name]), name


@pytest.mark.parametrize("codec", ENCODED_WITH)
def test_the_same_flags_report_the_same_precoders(codec, run, tmp_path, monkeypatch):
    pytest.importorskip("sionna")  # the choice of rank rests on its BLER tables
    monkeypatch.chdir(RELEASE)
    flags = f"{TWO_ANTENNAS} {ENCODED_WITH[codec]}".split()
    run("encode", *flags, "--out", tmp_path / "r.npz")
    run("decode", tmp_path / "r.npz", "--out", tmp_path / "w.npz")
    found = torch.from_numpy(np.load(tmp_path / "w.npz")["direction"])
    stored = torch.from_numpy(np.load(f"{codec}_precoders.npz")["direction"])
    # Another machine's rounding may tip a few of the encoder's choices.
    assert tc.sgcs(found, stored).mean() > 0.95


def test_the_loops_state_goes_on_as_the_release_did():
    slot = {name: torch.from_numpy(x) for name, x in np.load(RELEASE / "loop_slot.npz").items()}
    assert torch.equal(tc.loop_report(slot["y"], 62), slot["report"])
    station = tc.LoopStation("1x4x2", 24, 1, 62)
    station.state = tc.load_tracker_state(RELEASE / "loop_state.npz")
    pilots = station.pilots(generator=torch.Generator().manual_seed(4))
    channel = torch.from_numpy(np.load(RELEASE / "one_antenna.npy"))[:1, 4]
    report = tc.loop_report(tc.PilotOperator(pilots, 1).sample(channel), 62)
    found = station.step(report).response
    assert tc.sgcs(found.mT, slot["response"].mT).min() > 0.97


@pytest.mark.parametrize("sweep", SWEEPS)
def test_results_open_with_their_values_and_columns(sweep, tmp_path):
    results = tc.Results.load(RELEASE / f"{sweep}.json")
    assert_same_rows(results.rows(), stored_rows(sweep), 1e-9)
    results.save(tmp_path)
    with (tmp_path / f"{Path(sweep).name}.csv").open() as file:
        columns = next(csv.reader(file))
    with (RELEASE / f"{sweep}.csv").open() as file:
        assert set(next(csv.reader(file))) <= set(columns)


@pytest.mark.parametrize("sweep", SWEEPS)
def test_an_unfinished_sweep_resumes_to_the_releases_result(sweep, run, tmp_path, monkeypatch):
    if sweep == "sweep/feedback":
        pytest.importorskip("sionna")
    monkeypatch.chdir(RELEASE)
    command = Path(sweep).name
    partial = shutil.copytree(f"{sweep}.partial", tmp_path / f"{command}.partial")
    block = json.loads((partial / "block-0-0.json").read_text())
    method, samples = next(iter(block["samples"].items()))
    samples["sgcs"][0] *= 1 - 2**-20  # a mark, which shows that saved work is not done again
    (partial / "block-0-0.json").write_text(json.dumps(block))
    run(command, *SWEEPS[sweep].split(), "--processes", 1, "--out", tmp_path)
    results = tc.Results.load(tmp_path / f"{command}.json")
    is_kept = results.record["points"][0]["samples"][method]["sgcs"][0] == samples["sgcs"][0]
    assert is_kept == ("--rank" not in SWEEPS[sweep])  # the CQI has more values now
    rows = {
        (row["method"], row["snr_db"] if command == "nmse" else 0): row for row in results.rows()
    }
    for then in stored_rows(sweep):
        now = rows[then["method"], then["snr_db"] if command == "nmse" else 0]
        if then["method"].startswith(("loop", "beamformed-ports")):  # run again, and improved
            assert now["sgcs"] > then["sgcs"] - 0.01
        else:
            assert now["sgcs"] == pytest.approx(then["sgcs"], abs=0.01)
