"""Files from release 1c948b6, which wrote everything in the folder beside this."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from problems import close

import torchcsi as tc

RELEASE = Path(__file__).parent / "release_1c948b6"
SIZES = "--num-subcarriers 64 --num-antennas 2 --num-taps 8 --activity 0.3 --device cpu"


def test_a_design_opens_whole():
    design, stored = tc.Design.load(RELEASE / "design.npz"), np.load(RELEASE / "design.npz")
    assert design.metadata == {"note": "nested"}
    for prefix, pilots in (("", design.pilots), ("initial_", design.initial)):
        assert np.array_equal(pilots.subcarriers, stored[f"{prefix}subcarriers"])
        assert np.array_equal(pilots.symbols, stored[f"{prefix}pilots"])


def test_a_tracker_state_goes_on_as_the_release_did():
    y = torch.from_numpy(np.load(RELEASE / "measured.npz")["y"])
    theta = tc.PilotOperator(tc.Design.load(RELEASE / "design.npz").initial, 8)
    state = tc.load_tracker_state(RELEASE / "tracker_state.npz")
    found, _ = tc.Tracker().step(y[:, 2], theta, state)
    close(found.channel, np.load(RELEASE / "recovered.npz")["h"][:, 2], 1e-3)


def test_the_output_of_recover_opens_and_is_written_alike(run, tmp_path):
    stored = np.load(RELEASE / "recovered.npz")
    file = tc.ChannelFile(
        RELEASE / "recovered.npz", variable="h", axes="batch,slot,antenna,tap", num_subcarriers=64
    )
    close(file.read(), np.fft.fft(stored["h"], 64))
    run("recover", RELEASE / "measured.npz", "--method", "tracker", "--out", tmp_path / "h.npz")
    found = np.load(tmp_path / "h.npz")
    for name in ("h", "noise_var"):
        close(found[name], stored[name], 1e-3)
    # It now also counts the taps that were too weak to find.
    assert (found["error_var"] >= 0.999 * stored["error_var"]).all()


def test_results_are_drawn_again(run, tmp_path):
    shutil.copy(RELEASE / "sweep/nmse.json", tmp_path)
    printed = run("nmse", "--replot", "--out", tmp_path).out
    for row in json.loads((tmp_path / "nmse.json").read_text())["results"]:
        assert row["label"] in printed
        assert f"{row['nmse_db']:.1f} ±" in printed
    assert (tmp_path / "nmse_snr.png").exists()


def test_an_unfinished_sweep_resumes_to_the_releases_result(run, tmp_path):
    shutil.copytree(RELEASE / "sweep/nmse.partial", tmp_path / "nmse.partial")
    flags = "--methods s-cosamp@differential tracker omp --figures snr --snrs 20 --trials 48"
    run(*f"nmse {SIZES} {flags} --slots 3 --processes 1".split(), "--out", tmp_path)
    found, stored = (
        json.loads((folder / "nmse.json").read_text())["points"][0]["samples"]
        for folder in (tmp_path, RELEASE / "sweep")
    )
    for method, samples in stored.items():
        assert found[method]["error"][:24] == samples["error"][:24]
        close(found[method]["energy"], samples["energy"])
        close(found[method]["error"], samples["error"], 2e-2)


def test_a_checkpoint_resumes_to_the_releases_design(run, tmp_path):
    pytest.importorskip("lightning")
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    flags = "--learn placement symbols --steps 8 --validate-every 4 --batch-size 4"
    flags += " --validation-trials 8 --test-trials 4 --test-snrs 20"
    run(*f"pilots {SIZES} {flags}".split(), "--resume", RELEASE / "step4.ckpt", "--out", tmp_path)
    steps = EventAccumulator(str(tmp_path)).Reload().Scalars("train/loss_db")
    assert [event.step for event in steps] == [5, 6, 7, 8]
    found, stored = map(tc.Design.load, (tmp_path / "design.npz", RELEASE / "trained_design.npz"))
    assert torch.equal(found.pilots.subcarriers, stored.pilots.subcarriers)
    close(found.pilots.symbols, stored.pilots.symbols, 1e-3)
