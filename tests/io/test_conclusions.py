"""What is worked out about a file holds with any flag, any powers, and for the uplink too."""

import pickle

import numpy as np
import pytest
import torch
from files import write
from hypothesis import given
from hypothesis import strategies as st
from problems import close, measurement_arrays, plane_waves, sounded

import torchcsi as tc
from torchcsi.channels.options import BandOptions, ModelOptions
from torchcsi.comparisons.feedback.stored_channels import on_used_band
from torchcsi.feedback.options import ReportOptions
from torchcsi.io.containers.arrays import ArrayFile
from torchcsi.io.user_files.guess import guess_layout
from torchcsi.io.user_files.options import FileOptions
from torchcsi.io.user_files.scenarios import open_other_channels, scenario_of
from torchcsi.io.user_files.uplink import with_stored_uplink

AXES = "batch,antenna,subcarrier"
H = plane_waves(8, 1, 8, 128)[:, 0].numpy()
UP = plane_waves(8, 1, 8, 128, seed=1)[:, 0].numpy()
TONES = np.arange(128) - 64
GUARDS = (TONES < -58) | (TONES > 58)


def opened(folder, values, axes=AXES, **options):
    return tc.ChannelFile(write(folder, H=values), axes=axes, **options)


def noise(level, shape=H.shape):
    return level * (np.random.default_rng(0).normal(size=(*shape, 2)) @ [1, 1j])


def dc_first(values):
    return np.fft.ifftshift(values, -1)


def test_naming_one_null_leaves_the_others_to_be_found(tmp_path):
    stored = dc_first(np.where(GUARDS, np.nan, H))
    expected = H * (~GUARDS & (TONES != 0))
    close(opened(tmp_path, stored, null_subcarriers="0").read()[:, 0], expected)


@pytest.mark.parametrize("rotation", [1, 1j])
@pytest.mark.parametrize(
    ("order", "flag"), [("ascending", "ascending"), ("fft", "fft"), ("fft", "ascending")]
)
def test_tones_leave_the_order_and_the_rotation_to_be_found(tmp_path, order, flag, rotation):
    used = ~GUARDS & (abs(TONES) > 1)
    stored = (H * np.where(TONES > 0, rotation, 1))[..., used]
    stored = dc_first(stored) if order == "fft" else stored
    file = opened(tmp_path, stored, tones="-58:-2,2:58", subcarrier_order=flag)
    close(file.read()[:, 0], (H * used)[..., ~GUARDS])


def test_a_gap_and_the_order_are_found_together(tmp_path):
    used = ~GUARDS & (abs(TONES) > 1)
    close(opened(tmp_path, dc_first(H[..., used])).read()[:, 0], (H * used)[..., ~GUARDS])


@given(
    levels_db=st.permutations([0, -5, -30, -40, -45, -50, -60, -80]),
    habit=st.sampled_from(["dc first", "rotated", "offset", "guards", "taps"]),
)
def test_users_tens_of_db_apart_are_each_read_right(tmp_path_factory, levels_db, habit):
    users = H.astype(complex) * 10 ** (np.array(levels_db)[:, None, None] / 20)
    stored = {
        "dc first": dc_first(users),
        "rotated": users * np.where(TONES < 0, 1, -1),
        "offset": users / 7 + 0.4871 * (1 + 1j),
        "guards": np.where(GUARDS, 3, users),
        "taps": np.fft.fftshift(np.fft.ifft(dc_first(users)), -1),
    }[habit]
    expected = {"offset": users / 7, "guards": users * ~GUARDS}.get(habit, users)
    axes = "batch,antenna,tap" if habit == "taps" else AXES
    found = opened(tmp_path_factory.mktemp("levels"), stored, axes).read()[:, 0]
    for user in range(len(users)):
        close(found[user], expected[user], 0.1 if habit == "offset" else 1e-4)


def test_users_below_the_noise_or_without_a_signal_hide_nothing(tmp_path):
    drowned = H * np.array([1, 1] + 6 * [1e-3])[:, None, None] + noise(0.01)
    close(opened(tmp_path, dc_first(drowned)).read()[:, 0], drowned)
    late = np.concatenate([np.zeros((40, 8, 128)), H])
    close(opened(tmp_path, dc_first(late)).read(40)[:, 0], H)


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 1, 0), (1, 2, 0)])
def test_the_axes_are_guessed_whatever_the_users_powers(tmp_path, order):
    users = plane_waves(40, 1, 16, 32, delays=(0.2, 0.9, 1.7))[:, 0].numpy()
    users = users * np.logspace(0, -12, 40)[:, None, None]
    guess = guess_layout(ArrayFile(write(tmp_path, H=users.transpose(order))), None)
    assert guess.axes == ",".join(AXES.split(",")[axis] for axis in order)


SHIFTS = np.array([0, -14.6, -7.3, 5, 0, 21.2, -3, 9.5])
SHIFTED = H * np.exp(-2j * np.pi * SHIFTS[:, None] * TONES / 128)


def test_ports_with_their_own_delays_are_noticed_and_aligned_on_request(tmp_path):
    file = opened(tmp_path, SHIFTED)
    assert "ports have different delays" in file.notes[0]
    assert file.port_delays.numpy() == pytest.approx(SHIFTS, abs=0.05)
    close(file.read()[:, 0], SHIFTED)
    aligned = pickle.loads(pickle.dumps(opened(tmp_path, SHIFTED, port_delays="auto")))
    close(aligned.read()[:, 0], H, 0.05)
    close(opened(tmp_path, SHIFTED, port_delays=",".join(map(str, SHIFTS))).read()[:, 0], H)
    assert opened(tmp_path, H + noise(0.5)).port_delays is None
    with pytest.raises(tc.InputError, match="each of the 8 ports"):
        opened(tmp_path, H, port_delays="0,1")


def test_recover_takes_the_ports_delays_and_gives_them_back(run, tmp_path):
    truth = torch.from_numpy(SHIFTED[:2, None]).to(torch.complex64)
    path = write(tmp_path, **measurement_arrays(*sounded(truth, 100)))
    flags = ("--domain", "frequency", "--method", "angle-delay", "--out", tmp_path / "h.npz")
    run("recover", path, *flags, f"--port-delays={','.join(map(str, SHIFTS))}")
    assert tc.nmse_db(torch.from_numpy(np.load(tmp_path / "h.npz")["h"]), truth) < -17


@pytest.mark.parametrize(("name", "flags"), [("w", ["--holds", "precoders"]), ("precoder", [])])
def test_stored_precoders_come_back_as_they_were(run, tmp_path, name, flags):
    sines = np.random.default_rng(0).uniform(0.3, 0.7, (4, 1, 1))
    precoders = np.tile(np.exp(1j * np.pi * sines * np.arange(8)) / 4, (1, 5, 2))
    path = write(tmp_path, **{name: precoders})
    words = ("--axes", "batch,subband,antenna", "--array", "1x8x2", "--codec", "etype2-6")
    run("encode", path, *words, *flags, "--out", tmp_path / "r.npz")
    run("decode", tmp_path / "r.npz", "--out", tmp_path / "w.npz")
    found = np.load(tmp_path / "w.npz")["precoder"][:, 0, ..., 0]
    assert (abs((found.conj() * precoders).sum(-1)) ** 2).min() > 0.9


def test_vectors_of_an_unknown_kind_get_a_note_on_the_conjugate(tmp_path):
    vectors = H[..., :13] / np.linalg.norm(H[..., :13], axis=1, keepdims=True)
    assert "--holds precoders" in opened(tmp_path, vectors).notes[0]
    assert opened(tmp_path, vectors, holds="channels").holds == "subcarriers"


def paired(channels, uplink, variable=None, band=None, **layout):
    """The uplink [user, port, subcarrier] that a comparison would sound, and the notes on it."""
    band = band or BandOptions()
    layout = FileOptions(**{"axes": AXES, "variable": None} | layout)
    scenario = scenario_of(channels, band, ModelOptions(), layout)
    scenario = on_used_band(scenario, ReportOptions(subbands=2), 8, range(1))
    scenario = with_stored_uplink(scenario, uplink, band, layout, variable)
    notes = " ".join(note for note in scenario.notes if note.startswith("Uplink"))
    return scenario.source.uplink.read_users(0, 8, 1)[:, 0, 0], notes


def test_the_uplink_has_its_own_variable(tmp_path):
    both = write(tmp_path, H_dl=H, H_ul=UP, other=2 * UP)
    np.save(tmp_path / "up.npy", UP)
    found, notes = paired(tc.ChannelFile(both, variable="H_dl", axes=AXES), both)
    close(found, UP)
    assert "'H_ul'" in notes
    close(paired(tc.ChannelFile(both, variable="H_dl", axes=AXES), both, "other")[0], 2 * UP)
    close(paired(tc.ChannelFile(both, variable="H_dl", axes=AXES), tmp_path / "up.npy")[0], UP)
    unnamed = write(tmp_path, "mat", first=H, second=UP)
    with pytest.raises(tc.InputError, match="'second'.*--uplink-variable"):
        paired(tc.ChannelFile(unnamed, variable="first", axes=AXES), unnamed)


def test_the_uplink_gets_its_own_conclusions_and_notes(tmp_path):
    np.save(tmp_path / "up.npy", dc_first(np.pad(UP, ((0, 0), (0, 0), (16, 16)))))
    found, notes = paired(write(tmp_path, H=H), tmp_path / "up.npy")
    close(found, UP)
    assert "are nulls" in notes and "DC first" in notes
    np.save(tmp_path / "up.npy", UP * ~GUARDS)
    assert "no signal on 11 subcarriers" in paired(write(tmp_path, H=H), tmp_path / "up.npy")[1]


def test_a_noisy_uplink_is_read_like_the_channels_unless_it_shows_otherwise(tmp_path):
    panel = BandOptions(array="2x4x1")
    rows_first = np.arange(8).reshape(4, 2).T.ravel()
    steps = np.random.default_rng(0).uniform(-3, 3, (2, 8, 1, 1))
    column, row = np.divmod(np.arange(8)[:, None], 2)
    waves = H[:, :1] * np.exp(1j * (steps[0] * column + steps[1] * row))
    channels = write(tmp_path, H=dc_first(waves[:, rows_first]))
    noisy = 0.1 * waves + noise(1)
    np.save(tmp_path / "up.npy", dc_first(noisy[:, rows_first]))
    close(paired(channels, tmp_path / "up.npy", band=panel)[0], noisy)
    np.save(tmp_path / "up.npy", 1j * waves)
    close(paired(channels, tmp_path / "up.npy", band=panel)[0], 1j * waves)


def test_both_links_as_paths_in_one_file(tmp_path):
    gains = noise(1, (2, 8, 4, 3))  # [link, user, port, path]
    tau = np.random.default_rng(0).uniform(0, 2e-6, (8, 1, 3))
    downlink = gains[0][:, None, None, :, :, None]
    uplink = gains[1][:, None, None, :, :, None].transpose(2, 3, 0, 1, 4, 5)
    path = write(tmp_path, a_dl=downlink, tau_dl=tau, a_ul=uplink, tau_ul=tau.swapaxes(0, 1))
    band = BandOptions(num_subcarriers=48)
    found, _ = paired(path, path, band=band, axes=None, link="downlink")
    close(found, gains[1] @ np.exp(-2j * np.pi * tau.swapaxes(1, 2) * 15e3 * (np.arange(48) - 24)))


def test_the_command_reads_the_uplink_from_the_variable_that_it_is_given(refused, tmp_path):
    both = write(tmp_path, down=H, up=UP, narrow=UP[..., :64])
    files = ("--channels", both, "--variable", "down", "--axes", AXES, "--uplink", both)
    flags = ("--array", "1x4x2", "--subbands", 4, "--codecs", "loop", "--out", tmp_path)
    message = refused("feedback", *files, *flags, "--uplink-variable", "narrow")
    assert "the uplink is [8, 1, 8, 64]" in message


def test_training_channels_need_not_share_the_name_of_the_variable(tmp_path):
    np.save(tmp_path / "training.npy", UP)
    layout = FileOptions(variable="H_test", axes=AXES)
    close(open_other_channels(tmp_path / "training.npy", layout, BandOptions()).read()[:, 0], UP)
