import os
import pickle

import h5py
import numpy as np
import pytest
import torch
from files import WRITERS, write
from hypothesis import given
from hypothesis import strategies as st
from problems import close, plane_waves, problem

from torchcsi import ChannelFile, InputError

AXES = ["batch", "slot", "antenna", "subcarrier"]
NAMED = ",".join(AXES)
RESPONSE = plane_waves(3, 2, 4, 15).numpy()
each_format = pytest.mark.parametrize("suffix", WRITERS)


@each_format
def test_every_format_gives_the_same_channels(tmp_path, suffix):
    path = write(tmp_path, suffix, H=RESPONSE, spacing=15e3)
    file = ChannelFile(path, axes=NAMED)
    assert np.array_equal(file.read(), RESPONSE)
    assert np.array_equal(file.read(1, 3, 1), RESPONSE[1:3, :1])


@each_format
def test_split_real_and_imaginary_parts(tmp_path, suffix):
    pair = write(tmp_path, suffix, H_real=RESPONSE.real, H_imag=RESPONSE.imag)
    assert np.array_equal(ChannelFile(pair, axes=NAMED).read(), RESPONSE)
    stacked = write(tmp_path, suffix, H=np.stack([RESPONSE.real, RESPONSE.imag], 1))
    axes = "batch,complex,slot,antenna,subcarrier"
    assert np.array_equal(ChannelFile(stacked, axes=axes).read(), RESPONSE)


@given(order=st.permutations(range(4)), fft=st.booleans(), fortran=st.booleans())
def test_any_axis_and_subcarrier_order(tmp_path_factory, order, fft, fortran):
    path = tmp_path_factory.mktemp("layout") / "H.npy"
    stored = (np.fft.ifftshift(RESPONSE, -1) if fft else RESPONSE).transpose(order)
    np.save(path, np.array(stored[:, None], order="F" if fortran else "C"))
    axes = ",".join(AXES[i] for i in order)
    file = ChannelFile(path, axes=axes, subcarrier_order="fft" if fft else "ascending")
    assert np.array_equal(file.read(1), RESPONSE[1:])


def test_taps_a_bare_tensor_and_merged_batch_axes(tmp_path):
    torch.save(torch.from_numpy(RESPONSE), tmp_path / "h.pt")
    taps = ChannelFile(tmp_path / "h.pt", axes="batch,batch,antenna,tap", num_subcarriers=64)
    close(taps.read(1, 4), np.fft.fft(RESPONSE, 64).reshape(6, 1, 4, 64)[1:4])


def test_a_file_past_the_memory_limit_is_read_in_pieces(tmp_path):
    with h5py.File(tmp_path / "huge.h5", "w") as file:
        file.create_dataset("H", (10**8, 2, 4, 15), "c8", chunks=(1, 2, 4, 15))[-3:] = RESPONSE
    file = ChannelFile(tmp_path / "huge.h5", axes=NAMED)
    assert np.array_equal(file.read(10**8 - 3), RESPONSE)
    with pytest.raises(InputError, match="limit is 2 GiB"):
        file.read()


def test_ambiguity_lists_the_contents_and_the_flag(tmp_path):
    path = write(tmp_path, H=RESPONSE, G=RESPONSE)
    with pytest.raises(InputError, match=r"'H' \[3, 2, 4, 15\].*'G'.*--variable"):
        ChannelFile(path, axes=NAMED)
    with pytest.raises(InputError, match=r"'H' \[3, 2, 4, 15\].*--axes"):
        ChannelFile(path, variable="H")
    with pytest.raises(InputError, match="names 2 axes"):
        ChannelFile(path, variable="H", axes="antenna,subcarrier")


@each_format
@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.9])
def test_a_truncated_file_is_refused(tmp_path, suffix, share):
    path = write(tmp_path, suffix, H=RESPONSE)
    os.truncate(path, int(share * path.stat().st_size))
    with pytest.raises(InputError, match="empty|truncated|is not an|no arrays"):
        ChannelFile(path, axes=NAMED).read()


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


def test_pickles_are_never_loaded(tmp_path):
    trap = Trap(tmp_path / "sprung")
    np.save(tmp_path / "a.npy", np.array([[trap] * 2] * 2))
    np.savez(tmp_path / "b.npz", H=np.array([[trap] * 2] * 2))
    torch.save({"H": trap}, tmp_path / "c.pt")
    (tmp_path / "d.pkl").write_bytes(pickle.dumps(trap))
    for path in list(tmp_path.iterdir()):
        with pytest.raises(InputError, match="pickled"):
            ChannelFile(path, axes="antenna,subcarrier").read()
    assert not trap.path.exists()


def test_zero_channels_do_not_poison_a_sweep(run, tmp_path):
    h = problem(batch=8, seed=3).h.numpy() * 1e-12
    h[::2] = 0
    flags = ("--axes", "batch,slot,antenna,tap", "--num-subcarriers", 256, "--trials", 8)
    point = ("--methods", "s-cosamp", "--figures", "snr", "--snrs", 20, "--overhead", 0.6)
    run("nmse", "--channels", write(tmp_path, h=h), *flags, *point, "--out", tmp_path)
    assert -35 < np.genfromtxt(tmp_path / "nmse.csv", delimiter=",", skip_header=1)[-3] < -20


def test_inspect_lists_variables_and_says_what_suits(run, tmp_path):
    path = write(tmp_path, waves=plane_waves(3, 4).numpy(), taps=problem(slots=3).h.numpy())
    assert "[3, 4, 8, 256]" in run("inspect", path).out
    flags = ("inspect", path, "--out", tmp_path, "--variable")
    assert "Suits: angle-delay" in run(*flags, "waves", "--axes", NAMED).out
    assert "Suits: s-cosamp" in run(*flags, "taps", "--axes", "batch,slot,antenna,tap").out
    assert (tmp_path / "inspect.png").read_bytes().startswith(b"\x89PNG")
