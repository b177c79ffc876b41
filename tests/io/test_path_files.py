"""Paths as QuaDRiGa, DeepMIMO and Sionna store them, against sums written out in NumPy."""

import numpy as np
import pytest
from files import write
from hypothesis import given
from hypothesis import strategies as st
from problems import close
from scipy.io import savemat

import torchcsi as tc

BAND = {"num_subcarriers": 24, "subcarrier_spacing": 120e3}
FREQUENCIES = 120e3 * (np.arange(24) - 12)


def quadriga(shape, varying=(2, 3), seed=0):
    """coeff [receive, port, path, snapshot], its delays, and [receive, snapshot, port, tone]."""
    random = np.random.default_rng(seed)
    coeff = random.normal(size=(*shape, 2)) @ [1, 1j]
    delay = random.uniform(0, 1e-6, [n if axis in varying else 1 for axis, n in enumerate(shape)])
    response = (coeff[..., None] * np.exp(-2j * np.pi * delay[..., None] * FREQUENCIES)).sum(2)
    delay = delay.reshape([shape[axis] for axis in varying])
    return {"coeff": coeff, "delay": delay}, response.transpose(0, 2, 1, 3)


@given(
    shape=st.sampled_from([(2, 4, 3, 5), (3, 3, 3, 3), (1, 4, 4, 2), (2, 4, 3, 1)]),
    varying=st.sampled_from([(2,), (2, 3), (0, 1, 2, 3)]),
    suffix=st.sampled_from(["mat", "v73.mat", "npz"]),
    axes=st.sampled_from([None, "receive,antenna,path,slot"]),
)
def test_quadrigas_delays_may_drift_and_differ_by_antenna(
    tmp_path_factory, shape, varying, suffix, axes
):
    arrays, expected = quadriga(shape, varying)
    file = tc.ChannelFile(write(tmp_path_factory.mktemp("q"), suffix, **arrays), axes=axes, **BAND)
    close(file.read(), expected)
    close(file.read(shape[0] - 1, None, 1), expected[-1:, :1])
    assert file.user_antennas == shape[0]


@pytest.mark.parametrize("paths", [(3, 3, 3), (3, 5, 2)])
def test_quadrigas_users_in_cells_or_files_with_their_own_numbers_of_paths(tmp_path, paths):
    users = [quadriga((2, 4, count, 3), seed=seed) for seed, count in enumerate(paths)]
    expected = np.concatenate([response for _, response in users])
    cells = np.empty(3, object)
    cells[:] = [arrays for arrays, _ in users]
    savemat(tmp_path / "cells.mat", {"c": cells})
    (tmp_path / "users").mkdir()
    for number, (arrays, _) in enumerate(users):
        savemat(tmp_path / f"users/ue{number}.mat", arrays)
    for name in ("cells.mat", "users"):
        close(tc.ChannelFile(tmp_path / name, **BAND).read(1, 5), expected[1:5])


def test_delays_follow_the_axes_of_the_gains(tmp_path):
    arrays, expected = quadriga((3, 4, 3, 1), varying=(0, 2))
    path = write(tmp_path, h=arrays["coeff"][..., 0].T, delays=arrays["delay"].T)
    close(tc.ChannelFile(path, axes="path,antenna,batch", **BAND).read(), expected)
    path = write(tmp_path, coeff=arrays["coeff"], delay=np.zeros(7))
    with pytest.raises(tc.InputError, match="a delay for each of the 3 paths"):
        tc.ChannelFile(path, axes="receive,antenna,path,slot")


def deepmimo_link(folder, link, users, suffix, seed):
    """Writes one link, and returns its channels for a panel of 2 rows and 3 columns."""
    random = np.random.default_rng(seed)
    # Narrow angles and steep paths, whose units the values alone would not show.
    spans = {"power": (-120, -80), "phase": (-5, 5), "delay": (0, 1e-6), "aod_az": (-5, 5)}
    spans["aod_el"] = (1, 6)
    paths = {name: random.uniform(*span, (users, 4)).astype("f4") for name, span in spans.items()}
    for values in paths.values():
        values[:, 3] = np.nan
        values[0] = np.nan
    for name, values in (paths | {"rx_pos": np.zeros((users, 3))}).items():
        if suffix == "mat":
            savemat(folder / f"{name}_{link}.mat", {"data": values})
        else:
            np.savez_compressed(folder / f"{name}_{link}.npz", **{name: values})

    zenith = np.radians(paths["aod_el"])[:, None]
    azimuth = np.radians(paths["aod_az"])[:, None]
    column, row = np.divmod(np.arange(6)[:, None], 2)
    steering = np.exp(
        1j * np.pi * (column * np.sin(zenith) * np.sin(azimuth) + row * np.cos(zenith))
    )
    gains = 10 ** (paths["power"] / 20) * np.exp(1j * np.radians(paths["phase"]))
    ramps = np.exp(-2j * np.pi * paths["delay"][..., None] * FREQUENCIES)
    return np.nan_to_num(gains[:, None] * steering) @ np.nan_to_num(ramps)


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_a_deepmimo_scenario_with_several_links(run, tmp_path, suffix):
    deepmimo_link(tmp_path, "t001_tx000_r000", 2, suffix, 0)  # between the gNBs
    first = deepmimo_link(tmp_path, "t001_tx000_r002", 5, suffix, 1)
    second = deepmimo_link(tmp_path, "t001_tx001_r002", 5, suffix, 2)
    (tmp_path / "params.json").write_text("{}")
    np.savez(tmp_path / "vertices.npz", vertices=np.zeros((9, 3)))

    file = tc.ChannelFile(tmp_path, array="2x3x1", **BAND)
    close(file.read()[:, 0], first)
    assert "t001_tx001_r002" in file.notes[0]
    assert "1 of 5 users have no path" in file.notes[-1]
    chosen = tc.ChannelFile(tmp_path, variable="t001_tx001_r002", array="2x3x1", **BAND)
    close(chosen.read(2, 4)[:, 0], second[2:4])
    drawn = chosen.draw(3, 2, 1, None).values[:, 0]  # the first user has no path
    close(drawn, second[[4, 1]] / (abs(second[[4, 1]]) ** 2).mean((1, 2), keepdims=True) ** 0.5)
    assert "name your panel" in run("inspect", tmp_path).out


def test_a_folder_with_a_file_per_quantity(tmp_path):
    arrays, expected = quadriga((2, 4, 3, 5))
    for name, values in arrays.items():
        np.save(tmp_path / f"{name}.npy", values)
    close(tc.ChannelFile(tmp_path, **BAND).read(), expected)


def test_the_antennas_of_a_sionna_ue_stay_together_with_several_gnbs(tmp_path):
    links = [quadriga((2, 4, 3, 2), varying=(2,), seed=seed) for seed in range(2)]
    a = np.stack([arrays["coeff"] for arrays, _ in links], 1)[None]
    tau = np.stack([arrays["delay"] for arrays, _ in links])[None]
    expected = np.concatenate([response for _, response in links])
    close(tc.ChannelFile(write(tmp_path, a=a, tau=tau), **BAND).read(), expected)
