"""Files from release 55827ee, which wrote everything in the folder beside this."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from problems import close

import torchcsi as tc

RELEASE = Path(__file__).parent / "release_55827ee"
SIZES = "--num-subcarriers 64 --num-antennas 2 --num-taps 8 --activity 0.3"
PANEL = "--axes batch,slot,antenna,subcarrier --array 1x4x2 --subbands 4"
SWEEPS = {
    "nmse": f"{SIZES} --methods s-cosamp@differential tracker omp --figures snr overhead --snrs 10"
    " 20 --overheads 0.4 0.6 --trials 12 --slots 3 --reference tracker --subbands 2",
    "rate": f"{SIZES} --methods s-cosamp --snrs 20 --overheads 0.6 --trials 12 --slots 2 --users 2"
    " --target-rate 4",
    "feedback": f"--channels channels.npy {PANEL} --slots 6 --warm-up 2 --bits 60 --speed-bits 60"
    " --echo-overheads --trials 8 --loss 0.2",
}
STREAMS = {name: torch.from_numpy(x) for name, x in np.load(RELEASE / "streams.npz").items()}
THETA = tc.PilotOperator(tc.Pilots(STREAMS["subcarriers"], STREAMS["pilots"], 48), 8)


def stored_rows(command):
    return json.loads((RELEASE / f"sweep/{command}.json").read_text())["results"]


def assert_same_values(found, stored, tolerance):
    """Every released column is there with its value. The limits of intervals may have moved."""
    for now, then in zip(found, stored, strict=True):
        assert set(then) <= set(now)
        values = {key: x for key, x in then.items() if not key.endswith(("_low", "_high"))}
        assert {key: now[key] for key in values} == pytest.approx(values, abs=tolerance)


@pytest.mark.parametrize("codec", ["type1", "etype2", "predictive"])
def test_reports_decode_to_the_same_directions_and_new_ones_are_as_good(codec, run, tmp_path):
    reports = RELEASE / f"{codec}_reports.npz"
    run("decode", reports, "--out", tmp_path / "w.npz")
    stored = np.load(RELEASE / f"{codec}_directions.npz")["direction"]
    close(np.load(tmp_path / "w.npz")["direction"], stored, 1e-6)
    flags = [*PANEL.split(), "--codec", codec, "--bits", 60, "--out", tmp_path / "r.npz"]
    if codec == "predictive":
        flags += ["--refresh", 5]
    run("encode", RELEASE / "channels.npy", *flags)
    run("decode", tmp_path / "r.npz", "--out", tmp_path / "w.npz")
    assert np.load(tmp_path / "r.npz")["bits"].shape == np.load(reports)["bits"].shape
    truth = tc.subband_directions(torch.from_numpy(np.load(RELEASE / "channels.npy")), 4)
    now, then = (
        tc.sgcs(torch.from_numpy(x), truth).mean()
        for x in (np.load(tmp_path / "w.npz")["direction"], stored)
    )
    assert now > then - 0.005


@pytest.mark.parametrize(
    ("name", "estimator"),
    [
        ("tracker", tc.Tracker()),
        ("angle_delay", tc.AngleDelay(array="1x4x2")),
        ("learned", tc.LearnedEstimator(RELEASE / "weights.npz", array="1x4x2")),
    ],
)
def test_a_state_goes_on_as_the_release_did(name, estimator):
    state = tc.load_tracker_state(RELEASE / f"{name}_state.npz")
    found, _ = estimator.step(STREAMS["y"][:, 2], THETA, state)
    if name == "tracker":
        close(found.frequency_response(48), STREAMS[name], 1e-2)
        return
    # The Bayesian engine takes other steps now, so it agrees only to within its own error.
    cold, _ = estimator.step(STREAMS["y"][:, 2], THETA)
    apart = [tc.nmse_db(x.response, STREAMS[name]) for x in (found, cold)]
    assert apart[0] < min(-20, apart[1] - 3)


def test_weights_give_the_releases_estimate():
    # In training mode the estimate is the network's own, with no step of the engine after it.
    estimator = tc.LearnedEstimator(RELEASE / "weights.npz", array="1x4x2").train()
    found = estimator(STREAMS["y"][:, :1], THETA).response.detach()
    assert tc.nmse_db(found, STREAMS["learned_first"]) < -30


@pytest.mark.parametrize("command", SWEEPS)
def test_results_open_with_their_values(command, tmp_path):
    results = tc.Results.load(RELEASE / f"sweep/{command}.json")
    assert_same_values(results.rows(), stored_rows(command), 1e-9)
    results.save(tmp_path)
    assert tc.Results.load(tmp_path / f"{command}.json").rows() == results.rows()


@pytest.mark.parametrize("command", SWEEPS)
def test_an_unfinished_sweep_resumes_to_the_releases_result(command, run, tmp_path, monkeypatch):
    monkeypatch.chdir(RELEASE)
    partial = shutil.copytree(f"sweep/{command}.partial", tmp_path / f"{command}.partial")
    block = json.loads((partial / "block-0-0.json").read_text())
    method, samples = next(iter(block["samples"].items()))
    key = next(iter(samples))
    samples[key][0] *= 1 + 2**-20  # a mark, which shows that saved work is not done again
    (partial / "block-0-0.json").write_text(json.dumps(block))
    run(command, *SWEEPS[command].split(), "--processes", 1, "--out", tmp_path)
    results = tc.Results.load(tmp_path / f"{command}.json")
    assert results.record["points"][0]["samples"][method][key][0] == samples[key][0]
    found, stored = results.rows(), stored_rows(command)
    if command == "feedback":  # the encoder and the predictor are better now
        for now, then in zip(found, stored, strict=True):
            assert now["sgcs"] > then.pop("sgcs") - 0.01
            assert now["rate"] == pytest.approx(then.pop("rate"), 0.15 if now["predicts"] else 0.03)
    assert_same_values(found, stored, 0.02)
