import json

import numpy as np
import pytest
import torch
from problems import close, plane_waves

import torchcsi as tc

SPLITS = ("train", "validation", "test")
CELL = {"array": "1x2x2", "num_subcarriers": 24, "subbands": 2, "validation": 2, "test": 2}


def whole(folder, split="train", **options):
    data = tc.CsiDataset(folder, split, **options)
    return next(iter(torch.utils.data.DataLoader(data, batch_size=len(data))))


@pytest.fixture(scope="module")
def urban(tmp_path_factory):
    pytest.importorskip("sionna")
    folder = tmp_path_factory.mktemp("urban")
    for store, count in (("eigenvectors", 66), ("channels", 3), ("rays", 3)):
        tc.CsiDataset.write(folder / store, store=store, train=count, slots=2, **CELL)
    return folder


def test_every_store_has_the_same_ues_and_a_larger_set_starts_with_a_smaller(urban):
    large, channels, rays = (whole(urban / x) for x in ("eigenvectors", "channels", "rays"))
    assert large["eigenvectors"].shape == (66, 2, 2, 2, 4)
    close(rays["channels"], channels["channels"], 1e-5)
    for label in ("ue", "speed", "indoor", "line_of_sight", "path_gain_db", "sinr_db"):
        assert torch.equal(large[label][:3], rays[label])
    by_subband = channels["channels"].unflatten(-1, (2, 12)).permute(0, 1, 4, 3, 2, 5).flatten(-2)
    left, _, _ = np.linalg.svd(by_subband.numpy())
    best = torch.from_numpy(left[..., :2]).permute(0, 1, 4, 2, 3)
    assert tc.sgcs(large["eigenvectors"][:3], best).min() > 0.999


def test_no_ue_of_a_model_is_in_two_splits(urban):
    splits = [whole(urban / "eigenvectors", split) for split in SPLITS]
    for label in ("ue", "path_gain_db"):
        assert len(torch.cat([split[label] for split in splits]).unique()) == 70


def test_rays_give_new_samples_of_the_same_ues_and_repeat_them(urban):
    more = whole(urban / "rays", samples_per_ue=2)
    assert torch.equal(more["ue"][:3], more["ue"][3:])
    assert tc.nmse_db(more["channels"][3:], more["channels"][:3]) > -3
    close(tc.CsiDataset(urban / "rays", samples_per_ue=5)[4]["channels"], more["channels"][4])
    with pytest.raises(tc.InputError, match="--store rays"):
        tc.CsiDataset(urban / "channels", samples_per_ue=2)


def test_a_files_ues_are_split_in_order_without_the_silent_ones(run, tmp_path):
    response = plane_waves(21, 2, 4, 48)
    response[1] = 0
    np.save(tmp_path / "h.npy", response.numpy())
    flags = ("--axes", "batch,slot,antenna,subcarrier", "--array", "1x2x2", "--subbands", 2)
    run("dataset", "--channels", tmp_path / "h.npy", *flags, "--as-stored", "--out", tmp_path / "d")
    splits = [whole(tmp_path / "d", split) for split in SPLITS]
    assert [len(split["ue"]) for split in splits] == [14, 3, 3]
    assert torch.cat([split["ue"] for split in splits]).tolist() == [0, *range(2, 21)]
    expected = tc.subband_directions(response[splits[2]["ue"]], 2)
    assert tc.sgcs(splits[2]["eigenvectors"][:, :, 0], expected).min() > 0.999


def test_bad_input_leaves_a_data_set_and_other_folders_whole(tmp_path):
    response = plane_waves(8, 1, 4, 48)
    tc.CsiDataset.write(tmp_path / "d", response, subbands=2)
    with pytest.raises(tc.InputError, match="only 3GPP models"):
        tc.CsiDataset.write(tmp_path / "d", response, subbands=2, store="rays")
    assert len(tc.CsiDataset(tmp_path / "d")) == 6
    (tmp_path / "train").mkdir()
    with pytest.raises(tc.InputError, match="no part of a data set"):
        tc.CsiDataset.write(tmp_path, response, subbands=2)

    np.save(tmp_path / "d/test/ue.npy", np.array([{}]), allow_pickle=True)
    with pytest.raises(tc.InputError, match="ue.npy"):
        tc.CsiDataset(tmp_path / "d", "test")
    (tmp_path / "d/dataset.json").write_text(json.dumps({"format_version": 2}))
    with pytest.raises(tc.InputError, match="has format 2"):
        tc.CsiDataset(tmp_path / "d")


@pytest.mark.parametrize("header", ['{"name": "of another tool"}', "[]", "no JSON"])
def test_another_tools_data_set_is_not_replaced(tmp_path, header):
    response = plane_waves(4, 1, 4, 24)
    (tmp_path / "dataset.json").write_text(header)
    with pytest.raises(tc.InputError, match="dataset.json exists and is no part of a data set"):
        tc.CsiDataset.write(tmp_path, response, subbands=2)

    (tmp_path / "train").mkdir()
    (tmp_path / "train/measured.bin").write_text("the only copy")
    with pytest.raises(tc.InputError, match="no part of a data set"):
        tc.CsiDataset.write(tmp_path, response, subbands=2)
    assert (tmp_path / "train/measured.bin").read_text() == "the only copy"
    assert (tmp_path / "dataset.json").read_text() == header


def test_an_own_data_set_is_replaced(tmp_path):
    response = plane_waves(4, 1, 4, 24)
    tc.CsiDataset.write(tmp_path, response, subbands=2)
    assert tc.CsiDataset.write(tmp_path, response, subbands=1).subbands == 1
