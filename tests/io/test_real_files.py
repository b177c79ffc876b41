import shlex

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from files import WRITERS, write
from hypothesis import given
from hypothesis import strategies as st
from problems import close, measurement_arrays, plane_waves, problem, rng, sounded

import torchcsi as tc
from torchcsi.io.containers.text_files import text_variables

AXES = ["batch", "antenna", "subcarrier"]
NAMED = ",".join(AXES)
H = plane_waves(3, 1, 6, 160)[:, 0].numpy()


def read(path, axes=NAMED, **options):
    return tc.ChannelFile(path, axes=axes, **options).read()[:, 0]


@given(
    st.sampled_from(list(WRITERS)),
    st.permutations(range(3)),
    st.booleans(),
    st.sampled_from([None, 0, np.nan, 7]),
    st.floats(-80, 80),
    st.sampled_from([1e-9, 1, 1e6]),
)
def test_any_mix_of_habits_reads_as_the_clean_channel(
    tmp_path_factory, suffix, order, fft, filler, late, scale
):
    clean = (H * np.exp(-2j * np.pi * late * np.arange(160) / 160) * scale).astype("c8")
    stored, nulls = clean.copy(), np.r_[:7, 80, 155:160]
    if filler is not None:
        stored[..., nulls], clean[..., nulls] = filler * scale, 0
    stored = (np.fft.ifftshift(stored, -1) if fft else stored).transpose(order).copy()
    path = write(tmp_path_factory.mktemp("mix"), suffix, H=stored)
    close(read(path, ",".join(AXES[i] for i in order)), clean)


def test_clean_files_raise_no_alarm(tmp_path):
    noisy = H + 0.3 * torch.randn(H.shape, generator=rng(), dtype=torch.complex64).numpy()
    taps = problem().h[:, 0].numpy()
    for values, axes in (
        (H, NAMED),
        (noisy, NAMED),
        (np.fft.fft(taps, 256), NAMED),
        (taps, "batch,antenna,tap"),
    ):
        assert tc.ChannelFile(write(tmp_path, H=values), axes=axes).notes == []


def test_missing_tones_and_whole_inverse_dfts(tmp_path):
    expected = H.copy()
    expected[..., 78:82] = 0
    path = write(tmp_path, H=np.delete(H, np.r_[78:82], -1))
    close(read(path), expected)
    close(read(path, tones="-80:-3,2:79"), expected)
    close(read(write(tmp_path, h=np.fft.ifft(np.fft.ifftshift(H, -1))), "batch,antenna,tap"), H)


def test_values_apart_polar_interleaved_or_flat_and_offset(tmp_path):
    close(read(write(tmp_path, Hr=H.real, Hi=H.imag)), H)
    close(read(write(tmp_path, mag=abs(H), phase=np.angle(H, deg=True))), H)
    close(read(write(tmp_path, H=H.view("f4"))), H)
    assert "purely real" in tc.ChannelFile(write(tmp_path, H=abs(H)), axes=NAMED).notes[0]
    taps = problem().h[:, 0].numpy() / 20
    beams = np.fft.fft(taps, axis=1, norm="ortho")
    flat = write(tmp_path, H=np.stack([beams.real, beams.imag], 1).reshape(16, -1) + 0.5)
    close(read(flat, "batch,complex,beam,tap", shape="-1,2,8,32"), np.fft.fft(taps, 2048))


def test_structs_cells_user_blocks_folders_and_named_panels(tmp_path):
    cells = np.empty(3, object)
    cells[:] = [{"H": one} for one in H]
    scipy.io.savemat(tmp_path / "a.mat", {"scene": {"users": cells, "name": "text"}})
    with h5py.File(tmp_path / "b.h5", "w", userblock_size=4096) as file:
        file["H"] = H
    (tmp_path / "c").mkdir()
    for number, one in zip((2, 10, 11), H, strict=True):
        np.save(tmp_path / f"c/user{number}.npy", one)
    for name in ("a.mat", "b.h5", "c"):
        close(read(tmp_path / name), H)
    path = write(tmp_path, H=H.reshape(3, 3, 2, 160).swapaxes(1, 2))
    close(read(path, "batch,row,column,subcarrier"), H)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(("separator", "mark"), [(",", "."), (";", ","), ("\t", ","), (" ", ".")])
def test_text_as_spreadsheets_save_it(tmp_path, encoding, separator, mark):
    rows = [
        separator.join(f"{x.real:.6e}{x.imag:+.6f}i".replace(".", mark) for x in row)
        for row in H[0]
    ]
    (tmp_path / "h.csv").write_text(
        "\r\n".join(["Mesure réelle 3", "", *rows, separator * 3]), encoding
    )
    close(read(tmp_path / "h.csv", "antenna,subcarrier"), H[:1])


def test_ray_traced_uplink_paths_read_as_their_downlink(tmp_path):
    a = torch.randn(3, 1, 1, 5, 4, 2, generator=rng(), dtype=torch.complex64).numpy()
    tau = np.random.default_rng(0).uniform(0, 1e-6, (3, 1, 4))
    down = tc.ChannelFile(write(tmp_path, a=a[None], tau=tau[None]), num_subcarriers=32).read()
    up = write(tmp_path, a=a.transpose(2, 3, 0, 1, 4, 5), tau=tau.swapaxes(0, 1))
    close(tc.ChannelFile(up, num_subcarriers=32).read(), down)


@pytest.mark.parametrize("method", ["s-cosamp", "tracker", "auto"])
def test_recover_finds_a_late_channel_on_signed_and_repeated_subcarriers(run, tmp_path, method):
    response = plane_waves(2, 2, 4, delays=(200.3, 203.3, 207.3))
    index = torch.randint(256, (120,), generator=rng())
    theta = tc.PilotOperator(
        tc.Pilots(index, tc.random_pilots(256, 120, 4, generator=rng()).symbols, 256), 16
    )
    arrays = measurement_arrays(tc.add_noise(theta.sample(response), 0.04, generator=rng()), theta)
    path = write(tmp_path, **{**arrays, "subcarriers": index.numpy() - 128})
    run("recover", path, "--method", method, "--domain", "frequency", "--out", tmp_path / "h.npz")
    assert tc.nmse_db(torch.from_numpy(np.load(tmp_path / "h.npz")["h"]), response) < -17


def test_recover_says_what_the_pilots_cannot_tell(run, tmp_path):
    arrays = measurement_arrays(*sounded(plane_waves(1, 1, 2), 16, taps=32))
    arrays |= {"subcarriers": np.arange(0, 256, 16), "pilots": np.ones((16, 2), complex)}
    warned = run("recover", write(tmp_path, **arrays), "--out", tmp_path / "h.npz").err
    assert "16 taps apart" in warned
    assert "span 1 of 2" in warned


def test_inspect_reports_offsets_and_ends_with_a_command_that_runs(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    packets = H[0, :2, :64] * np.exp(2j * np.arange(2) ** 2)[:, None, None]
    np.save("my packets.npy", packets)
    printed = run("inspect", "my packets.npy").out
    assert "--axes slot,antenna,subcarrier" in printed
    assert "2.00 rad" in printed
    assert "Auto" in run(*shlex.split(printed.splitlines()[-1])[1:], "--processes", 1).out


def test_inspect_takes_the_axis_that_keeps_its_phases_for_the_array(run, tmp_path):
    random = np.random.default_rng(0)
    channel = plane_waves(3, antennas=2, size=52)[:, 0].numpy().transpose(2, 0, 1)
    chains = random.uniform(0.5, 2, (9, 1, 3, 1)) * np.exp(6.3j * random.random((9, 1, 3, 1)))
    np.save(tmp_path / "card.npy", chains * channel)
    printed = run("inspect", tmp_path / "card.npy", "--out", tmp_path).out
    assert "--axes slot,subcarrier,batch,antenna" in printed
    assert "Each slot has its own offset" in printed


def test_a_line_with_spread_clusters_is_not_taken_for_a_panel(run, tmp_path):
    random = np.random.default_rng(0)
    angles = random.uniform(-2, 2, (6, 1, 4, 1)) + random.normal(0, 0.15, (6, 1, 4, 20))
    rays = np.exp(1j * (angles * np.arange(32)[:, None, None] + 6.3 * random.random(angles.shape)))
    np.save(tmp_path / "line.npy", np.fft.fft(rays.sum(-1), 64))
    assert "--array" not in run("inspect", tmp_path / "line.npy", "--out", tmp_path).out


def test_json_is_named_as_such(refused, tmp_path):
    (tmp_path / "h.json").write_text('{"h": [[1, 2], [3, 4]]}')
    assert "looks like JSON" in refused("inspect", tmp_path / "h.json")


@pytest.mark.parametrize(
    "text",
    [
        "real,imag,note\n1.5,-2,first\n3,4.25,second\n5,6,third",
        "Run 7\nimag;real\n(2);１,５\n\n4,25;3\n6;5\nEnd of file",
    ],
)
def test_a_table_keeps_every_row_and_sign(tmp_path, text):
    (tmp_path / "h.csv").write_text(text, "utf-8")
    (found,) = text_variables(tmp_path / "h.csv")
    assert found.read().tolist() == [[1.5, -2], [3, 4.25], [5, 6]]


@pytest.mark.parametrize("cell", ["n/a", "#DIV/0!", "2.5-", "about 2"])
@pytest.mark.parametrize("line", [2, 3, 4])
def test_a_row_with_a_broken_cell_is_refused_not_dropped(tmp_path, cell, line):
    rows = ["real,imag", "1.5,2.5", "3.5,4.5", "5.5,6.5"]
    rows[line - 1] = f"0.5,{cell}"
    (tmp_path / "h.csv").write_text("\n".join(rows))
    with pytest.raises(tc.InputError, match=f"line {line}: column 2"):
        text_variables(tmp_path / "h.csv")
