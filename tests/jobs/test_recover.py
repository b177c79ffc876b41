import numpy as np
import pytest
import scipy.io
import torch
from files import WRITERS, write
from problems import close, measurement_arrays, plane_waves, problem, rng, sounded
from second_device import DEVICE, second_device

from torchcsi import Design, SCoSaMP, Tracker, nmse_db
from torchcsi.jobs import recover as recover_module

P = problem(batch=3, slots=2)
ARRAYS = measurement_arrays(P.y, P.theta)
EXPECTED = SCoSaMP()(P.y, P.theta).channel.numpy()


@pytest.fixture
def recover(run, tmp_path):
    def call(arrays, *flags, suffix="npz", method="s-cosamp"):
        path, out = write(tmp_path, suffix, **arrays), tmp_path / "out.npz"
        call.printed = run("recover", path, "--method", method, "--out", out, *flags)
        with np.load(out) as found:
            return found["h"]

    return call


@pytest.mark.parametrize("suffix", WRITERS)
def test_every_format_and_number_of_axes(recover, suffix):
    close(recover(ARRAYS, suffix=suffix), EXPECTED)
    close(recover({**ARRAYS, "y": ARRAYS["y"][0]}, suffix=suffix), EXPECTED[0], 1e-3)
    close(recover({**ARRAYS, "y": ARRAYS["y"][0, 0]}, suffix=suffix), EXPECTED[0, 0], 1e-3)


def test_matlab_habits_and_mat_output(run, tmp_path):
    index = (ARRAYS["subcarriers"] - 128) % 256 + 1.0
    turned = {"y": ARRAYS["y"].T, "pilots": ARRAYS["pilots"].T, "subcarriers": index}
    path = write(tmp_path, "mat", **{**ARRAYS, **turned, "num_taps": 32.0})
    layout = ("--axes", "pilot,slot,batch", "--pilot-axes", "antenna,pilot", "--one-based")
    flags = ("recover", path, *layout, "--subcarrier-order", "fft", "--method", "s-cosamp")
    expected = np.fft.ifftshift(np.fft.fft(EXPECTED, 256), -1)
    run(*flags, "--domain", "frequency", "--out", tmp_path / "out.mat")
    close(scipy.io.loadmat(tmp_path / "out.mat")["h"], expected)
    run(*flags, "--out", tmp_path / "out.mat")
    close(np.fft.fft(scipy.io.loadmat(tmp_path / "out.mat")["h"], 256), expected)


def test_bare_measurements_with_a_design(run, tmp_path):
    np.save(tmp_path / "y.npy", ARRAYS["y"])
    Design(P.theta.pilots).save(tmp_path / "design.npz")
    flags = ("--pilots", tmp_path / "design.npz", "--num-taps", 32, "--method", "s-cosamp")
    run("recover", tmp_path / "y.npy", *flags, "--out", tmp_path / "out.npz")
    close(np.load(tmp_path / "out.npz")["h"], EXPECTED)


def test_pieces_carry_the_tracker_over_changing_pilots(recover, monkeypatch):
    p = problem(batch=3, slots=5, fresh=True)
    slots = [measurement_arrays(p.y, theta) for theta in p.theta]
    stacked = {key: np.stack([slot[key] for slot in slots]) for key in ("subcarriers", "pilots")}
    monkeypatch.setattr(recover_module, "_PIECE_ENTRIES", 2 * 8 * 4 * 32)
    close(recover({**slots[0], **stacked}, method="tracker"), Tracker()(p.y, p.theta).channel, 1e-2)


@pytest.mark.parametrize("method", ["auto", "tracker", "angle-delay", "cosamp", "omp"])
def test_each_method_recovers_tiny_gains_and_zeros(recover, method):
    flags = ("--sparsity", 5) if method in ("cosamp", "omp") else ()
    found = recover({**ARRAYS, "y": ARRAYS["y"] * 1e-12}, *flags, method=method)
    assert nmse_db(torch.from_numpy(found * 1e12), P.h) < -8
    assert not recover({**ARRAYS, "y": ARRAYS["y"] * 0}, *flags, method=method).any()


def test_auto_says_what_it_chose_and_warns_when_it_must(recover):
    response = plane_waves(2, 2)
    found = recover(
        measurement_arrays(*sounded(response, 128)), "--domain=frequency", method="auto"
    )
    expected = float(recover.printed.out.split("Expected NMSE:")[1].split()[0])
    assert expected == pytest.approx(nmse_db(torch.from_numpy(found), response), abs=4)
    assert "learned for 2 of 2" in recover.printed.out
    assert "warning" not in recover.printed.err
    dense = torch.randn(response.shape, generator=rng(), dtype=response.dtype)
    recover(measurement_arrays(*sounded(dense, 64)), method="auto")
    assert "cannot support a recovery of 2 of 2" in recover.printed.err


def test_lmmse_learns_from_training_channels(recover, tmp_path):
    response = plane_waves(41)
    np.save(tmp_path / "training.npy", response[1:, 0].numpy())
    training = ("--train-channels", tmp_path / "training.npy")
    flags = (*training, "--train-axes", "batch,antenna,subcarrier", "--domain", "frequency")
    found = recover(measurement_arrays(*sounded(response[:1], 128)), *flags, method="lmmse")
    assert nmse_db(torch.from_numpy(found), response[:1]) < -18


def with_last(name, value):
    values = ARRAYS[name].astype(np.result_type(ARRAYS[name], value))
    values.flat[-1] = value
    return {name: values}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (with_last("y", np.nan), "NaN"),
        (with_last("pilots", np.inf), "infinity"),
        (with_last("subcarriers", 256), "out of the range"),
        (with_last("subcarriers", -1), "out of the range"),
        (with_last("subcarriers", 0.5), "whole numbers"),
        ({"y": ARRAYS["y"][..., 1:]}, "do not match"),
        ({"y": ARRAYS["y"][:0]}, "empty"),
        ({"y": ARRAYS["y"].astype(object)}, "pickled"),
        ({"num_taps": 10**6}, "num_taps"),
        ({"num_subcarriers": 10**9}, "num_subcarriers"),
        ({"noise_var": -1.0}, "noise_var"),
    ],
)
def test_bad_input_names_its_cause_and_keeps_the_old_output(refused, tmp_path, change, cause):
    path, out = write(tmp_path, **{**ARRAYS, **change}), tmp_path / "out.npz"
    out.write_bytes(b"old")
    assert cause in refused("recover", path, "--out", out)
    assert out.read_bytes() == b"old"
    assert set(tmp_path.iterdir()) == {path, out}


def test_the_input_is_not_overwritten(refused, tmp_path):
    path = write(tmp_path, **ARRAYS)
    assert "overwrite" in refused("recover", path, "--out", path)


def test_the_expected_error_is_that_of_the_taps_written(recover):
    response = plane_waves(4)
    taps = recover(measurement_arrays(*sounded(response, 128)), method="auto")
    real = nmse_db(torch.fft.fft(torch.from_numpy(taps), 256), response)
    expected = float(recover.printed.out.split("Expected NMSE:")[1].split()[0])
    assert real > -10 and expected == pytest.approx(real, abs=0.5)


def test_the_antennas_of_a_ue_keep_their_slots_when_the_file_comes_in_pieces(recover, monkeypatch):
    p = problem(batch=4, slots=3)
    monkeypatch.setattr(recover_module, "_PIECE_ENTRIES", 2 * 8 * 4 * 32)
    arrays = measurement_arrays(p.y.unflatten(0, (2, 2)), p.theta)
    found = recover(arrays, "--axes", "batch,receive,slot,pilot")
    close(found, SCoSaMP()(p.y, p.theta).channel.unflatten(0, (2, 2)), 1e-3)


@pytest.mark.parametrize("method", ["s-cosamp", "auto", "angle-delay"])
def test_a_second_device_gives_the_same_file(recover, monkeypatch, method):
    """S-CoSaMP must move a late channel, and angle-delay gets an uplink."""
    late = 100 if method == "s-cosamp" else 0
    response = plane_waves(1, 2, 4, 128, delays=(late + 1, late + 4))
    arrays = measurement_arrays(*sounded(response, 48, taps=8))
    if method == "angle-delay":
        arrays["uplink"] = response[..., ::4].numpy()
        arrays |= {"uplink_subcarriers": np.arange(0, 128, 4), "carrier_ratio": 1.0}
    flags = ("--domain", "frequency", "--port-delays", "0,0,0,0")
    expected = recover(arrays, *flags, method=method)
    assert nmse_db(torch.from_numpy(expected), response) < -15

    monkeypatch.setattr(recover_module, "choose_device", lambda name: DEVICE)
    with second_device() as tally:
        found = recover(arrays, *flags, method=method)
    close(found, expected, 1e-2)
    assert tally.calls > tally.host_calls
