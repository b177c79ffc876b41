"""A checkpoint belongs to one run and one input."""

import numpy as np
import pytest
import torch
from problems import plane_waves

from torchcsi.locks import exclusive_use

pytest.importorskip("lightning")


def test_a_training_run_guards_its_folder_its_input_and_the_global_generator(
    run, refused, tmp_path
):
    file = tmp_path / "h.npy"
    channels = plane_waves(12, antennas=2, size=32).numpy()
    np.save(file, channels)
    flags = ("estimator", "--channel", file, "--axes", "batch,slot,antenna,subcarrier")
    flags += ("--steps", 1, "--batch-size", 1, "--validation-trials", 1, "--overheads", 0.5)
    out = tmp_path / "out"
    with exclusive_use(out, "training"):
        assert "another run" in refused(*flags, "--out", out)

    before = torch.get_rng_state()
    run(*flags, "--out", out)
    assert torch.equal(torch.get_rng_state(), before)
    assert "after step 1" in run(*flags, "--out", out).err

    np.save(file, channels[::-1])
    assert "--channel have changed" in refused(*flags, "--out", out)
