"""Files as people save them give the reports that the plain channel gives."""

import numpy as np
import pytest
import torch
from problems import close, rng
from scipy.io import savemat

import torchcsi as tc
from torchcsi.feedback.predictive import tables

AXES = "batch,antenna,subcarrier"


def channel(tones, users=8, rows=2, columns=2, longest=4.0, on_taps=False):
    """[users, ports, tones] of plane waves, delayed by up to `longest` taps of 192."""
    random = np.random.default_rng(1)
    across, up = random.uniform(-2.5, 2.5, (2, users, 1, 1, 1, 4))
    gains = random.normal(size=(users, 2, 1, 1, 4, 2)) @ [1, 1j] * 0.6 ** np.arange(4)
    waves = gains * np.exp(
        1j * (across * np.arange(columns)[:, None, None] + up * np.arange(rows)[:, None])
    )
    delays = random.uniform(0, longest, (users, 4, 1))
    ramps = np.exp(-2j * np.pi * (delays.round() if on_taps else delays) * tones / 192)
    return waves.reshape(users, -1, 4) @ ramps


TONES = np.arange(192) - 96
H = channel(TONES, columns=4)
GRID = np.pad(H, ((0, 0), (0, 0), (32, 32)))
TAPS = np.fft.ifft(np.fft.ifftshift(H, -1))
ON_TAPS = channel(TONES, columns=4, on_taps=True)
PARTS = np.stack([H.real, H.imag], -1)
SHORT = ("--axes", "batch,antenna,tap", "--num-subcarriers", 192)


def best(response):
    return tc.subband_directions(torch.from_numpy(response), 8)


@pytest.fixture
def coded(run, tmp_path):
    """Encodes and decodes an array; returns the output, and keeps the warnings."""

    def code(values, *flags, array="2x4x2", codec="etype2-6"):
        np.save(tmp_path / "h.npy", values)
        words = ("--axes", AXES, "--array", array, "--subbands", 8, "--codec", codec, *flags)
        code.said = run("encode", tmp_path / "h.npy", *words, "--out", tmp_path / "r.npz").err
        run("decode", tmp_path / "r.npz", "--out", tmp_path / "w.npz")
        return dict(np.load(tmp_path / "w.npz"))

    return code


def score(found, truth):
    return float(tc.sgcs(torch.from_numpy(found["direction"][:, 0]), truth).mean())


@pytest.mark.parametrize(
    ("stored", "flags", "plain", "note"),
    [
        (GRID, (), H, "0:31,224:255 are nulls"),
        (np.fft.ifftshift(GRID, -1), (), H, "DC first"),
        (H * (np.arange(192) % 3 == 1), (), H, "every 3rd subcarrier"),
        (np.fft.ifftshift(GRID * (np.arange(256) % 2), -1), (), H, "DC first"),
        (np.fft.fftshift(TAPS, -1), SHORT[:2], H, "centred, so N = 192"),
        (np.fft.ifft(np.fft.ifftshift(ON_TAPS, -1))[..., :6], SHORT, ON_TAPS, "--as-stored"),
        (np.roll(TAPS, 12, -1)[..., :32], SHORT, H, "at baseband"),
        (np.roll(np.fft.ifft(H), 12, -1)[..., :32], SHORT, H, ""),
        (0.5 + PARTS / (2 * abs(PARTS).max()), ("--axes", f"{AXES},complex"), H, "constant 0.5"),
        (H * np.where(TONES < -32, 1, 1j), (), H, "jumps at subcarrier 64"),
        (H[..., 6::12], ("--axes", "batch,antenna,block"), H, ""),
        (best(H).numpy(), ("--axes", "batch,subband,antenna"), H, "as directions"),
    ],
)
def test_a_stored_band_scores_as_the_plain_one(stored, flags, plain, note, coded, tmp_path):
    expected = score(coded(plain), best(plain))
    assert score(coded(stored, *flags), best(plain)) == pytest.approx(expected, abs=0.01)
    assert expected > 0.85 and note in coded.said
    options = {"axes": flags[1] if flags else AXES, "array": "2x4x2", "subbands": 8, "trials": 8}
    options |= {"num_subcarriers": 192} if len(flags) > 2 else {}
    results = tc.compare_codecs(
        tmp_path / "h.npy", "etype2-6", bits=999, echo_overheads=[], snr=30, **options
    )
    assert results.rows()[0]["sgcs"] == pytest.approx(expected, abs=0.015)
    assert ("net_rate" in results.rows()[0]) == (note != "as directions")


def test_the_precoder_is_what_the_station_applies(coded):
    precoder = coded(H)["precoder"][:, 0, ..., 0]
    parts = np.stack(np.split(H, 8, -1), 1)
    power = (abs(np.einsum("usmk,usm->usk", parts, precoder)) ** 2).sum(-1)
    assert np.mean(power / np.linalg.svd(parts, compute_uv=False)[..., 0] ** 2) > 0.9


@pytest.mark.parametrize("flags", [(), ("--port-order", "column,row,polarisation")])
def test_ports_come_back_in_the_files_order(flags, coded):
    order = np.arange(16).reshape(2, 8).T.ravel()
    found = coded(H[:, order], *flags)
    close(found["direction"], coded(H)["direction"][..., order], 1e-3)
    assert found["port_order"] == "column,row,polarisation"
    named = ("--shape=-1,4,2,2,192", "--axes", "batch,column,row,polarisation,subcarrier")
    close(coded(H[:, order], *named)["direction"], found["direction"], 1e-3)


@pytest.mark.parametrize(("ports", "array"), [(12, "1x12x1"), (7, "1x7x1"), (2, "1x1x2")])
def test_the_codec_runs_where_the_standard_has_no_codebook(ports, array, coded):
    line = channel(TONES, rows=1, columns=ports, longest=1)[:, :ports]
    assert score(coded(line, array=array, codec="predictive"), best(line)) > 0.85
    assert "The standard has no" in coded.said


def test_two_ports_have_type1_alone(coded, refused, tmp_path):
    pair, words = H[:, ::8], np.array([[1, 1], [1, 1j], [1, -1], [1, -1j]]) / 2**0.5
    expected = (abs(best(pair).numpy() @ words.conj().T) ** 2).max(-1).mean()
    assert score(coded(pair, array="1x1x2", codec="type1"), best(pair)) == pytest.approx(
        expected, 1e-4
    )
    flags = ("--axes", AXES, "--array", "1x1x2", "--codec", "etype2", "--out", tmp_path / "r.npz")
    assert "type1" in refused("encode", tmp_path / "h.npy", *flags)


def test_a_hopeless_reading_names_its_likely_cause(coded):
    coded(
        H[:, :, np.random.default_rng(0).permutation(192)]
        * np.exp(1j * np.random.default_rng(0).uniform(0, 7, H.shape))
    )
    assert "check --axes" in coded.said


@pytest.mark.parametrize("codec", ["predictive", "etype2"])
def test_an_empty_slot_keeps_the_last_report_and_the_past(codec, coded):
    slots = np.stack([H + 0.1 * t * H[::-1] for t in range(4)], 1)
    flags = ("--axes", "batch,slot,antenna,subcarrier")
    expected = coded(slots, *flags, codec=codec)["direction"][:, [0, 1, 1, 2, 3]]
    found = coded(np.insert(slots, 2, 0, 1), *flags, codec=codec)["direction"]
    assert tc.sgcs(*map(torch.from_numpy, (found, expected))).mean() > 0.99
    assert "8 slots have no signal" in coded.said


def test_what_has_no_signal_is_not_scored():
    options = {
        "array": "2x4x2",
        "subbands": 8,
        "trials": 8,
        "echo_overheads": [],
        "bits": 111,
        "ahead": 0,
    }
    slots = np.stack([H, 0 * H], 1)
    whole, gaps = (
        tc.compare_codecs(x, "etype2", **options) for x in (H, np.insert(slots, 3, 0, 0))
    )
    assert gaps.rows()[0]["sgcs"] == pytest.approx(whole.rows()[0]["sgcs"], abs=0.01)
    assert "No signal in 1 users and 8 slots" in repr(gaps)


def test_paths_with_angles_or_matlabs_gains_give_their_channel(tmp_path):
    delays, azimuth = np.array([[1e-7, 9e-7, np.nan]]), np.array([[20.0, -45, np.nan]])
    paths = {"toa": delays, "power_db": -90 - azimuth / 5, "phase": 3 * azimuth, "aod_az": azimuth}
    np.savez(tmp_path / "angles.npz", **paths, aod_el=azimuth / 4)
    up, across = np.radians(azimuth[0, :2] / 4), np.radians(azimuth[0, :2])
    column, row = np.divmod(np.arange(6)[:, None], 2)
    turn = np.pi * (column * np.cos(up) * np.sin(across) + row * np.sin(up)) + 3 * across
    gains = 10 ** (paths["power_db"][0, :2] / 20) * np.exp(1j * turn)
    expected = gains @ np.exp(-2j * np.pi * delays[0, :2, None] * 15e3 * (np.arange(64) - 32))
    savemat(tmp_path / "cdl.mat", {"pathGains": gains.T[None], "PathDelays": delays[:, :2]})
    for name in ("angles.npz", "cdl.mat"):
        close(
            tc.ChannelFile(tmp_path / name, array="2x3x1", num_subcarriers=64).read()[0, 0],
            expected,
        )


@pytest.mark.parametrize("order", [(0, 1, 2), (0, 2, 1), (2, 1, 0), (1, 2, 0)])
def test_inspect_finds_the_axes_in_any_order(order, run, tmp_path):
    np.save(tmp_path / "h.npy", channel(np.arange(28) * 4, 40, columns=8).transpose(order))
    axes = ",".join(AXES.split(",")[x] for x in order)
    assert f"Guessed --axes {axes} " in run("inspect", tmp_path / "h.npy", "--out", tmp_path).out


def moving(slots):
    """[users, slots, ports, tones] of three parts with their own Doppler."""
    parts = torch.from_numpy(H[:6, :, ::2]).view(2, 3, 1, 16, -1).to(torch.complex64)
    return (
        parts
        * torch.exp(1j * torch.tensor([1.5, 0.2, -1.1])[:, None] * torch.arange(slots))[
            ..., None, None
        ]
    ).sum(1)


def predicted(measured, truth):
    predictor = tc.ChannelPredictor("2x4x2", 1)
    found = torch.stack([*map(predictor.step, measured.unbind(1))], 1)
    scores = (
        tc.sgcs(*(tc.subband_directions(x, 8) for x in (y[:, -7:-1], truth[:, -6:])))
        for y in (found, truth)
    )
    return [float(x.mean()) for x in scores]


def test_prediction_bears_each_slots_own_gain_phase_and_timing_and_a_missed_slot():
    truth, draws = moving(24), torch.rand(3, 2, 24, 1, 1, generator=rng())
    ramp = (2 * draws[0] - 1) * torch.arange(96) / 96
    measured = truth * 2 ** (2 * draws[1] - 1) * torch.exp(2j * torch.pi * (draws[2] + ramp))
    measured[:, 19] = 0
    found, held = predicted(measured, truth)
    assert found > 0.93 and held < 0.6


def test_prediction_holds_the_last_slot_where_nothing_does_better():
    still = moving(1).expand(-1, 12, -1, -1)
    jittered = still * torch.exp(0.3j * torch.randn(2, 12, 16, 1, generator=rng()).cumsum(1))
    found, held = predicted(jittered, jittered)
    assert found >= held - 0.005


def test_the_codecs_tables_are_the_released_ones():
    assert sum(map(sum, tables.VALUES.cumulative)) == 45634027520
    assert sum(tables.SHIFT.cumulative) == 419430400


def test_misuse_from_python_is_named():
    theta = tc.PilotOperator(tc.random_pilots(192, 60, 16, generator=rng()), 16)
    y = theta.sample(torch.from_numpy(H[:1]).to(torch.complex64))
    _, state = tc.AngleDelay(array="1x8x2").step(y, theta)
    with pytest.raises(tc.InputError, match="state is of the array 1x8x2"):
        tc.AngleDelay(array="8x1x2").step(y, theta, state)
    with pytest.warns(RuntimeWarning, match="single precision"):
        tc.SCoSaMP()(1e21 * y, theta)
    with pytest.raises(tc.InputError, match="complex tensor"):
        tc.Encoder("etype2", "2x4x2", 8).encode(best(H).real)
    with pytest.raises(tc.InputError, match="rank 2 needs 2 antennas"):
        tc.Encoder("etype2", "2x4x2", 8, rank=2).step(torch.from_numpy(H))
