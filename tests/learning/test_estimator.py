import numpy as np
import pytest
from problems import plane_waves

from torchcsi import Design, LearnedEstimator

pytest.importorskip("lightning")


def test_fine_tuning_on_a_file_learns_weights_and_pilots(run, tmp_path):
    np.save(tmp_path / "h.npy", plane_waves(20, antennas=4, size=64).numpy())
    source = ("--channels", tmp_path / "h.npy", "--axes", "batch,slot,antenna,subcarrier")
    flags = ("--weights", "shipped", "--learn-pilots", "--overheads", 0.4, "--steps", 3, "--quick")
    assert "eigenbeams" in run("estimator", *source, *flags, "--out", tmp_path).out
    new, old = (
        x.rounds.update.last.weight
        for x in (LearnedEstimator(tmp_path / "weights.npz"), LearnedEstimator())
    )
    assert 0 < (new - old).norm() < 0.1 * old.norm()
    assert len(Design.load(tmp_path / "design.npz").pilots) == 26


def test_an_overhead_above_one_is_refused_before_training(refused, tmp_path):
    flags = ("--channel", "paper", "--overheads", 0.1, 5, "--out", tmp_path)
    assert "overhead" in refused("estimator", *flags)
