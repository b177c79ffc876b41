import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from problems import plane_waves

import torchcsi as tc
from torchcsi.channels.markov import stratified_sample
from torchcsi.tensors import seeded

SIZES = {"num_subcarriers": 64, "num_antennas": 2, "num_taps": 8, "activity": 0.3}


def test_a_tensor_and_a_function_give_rows_and_a_plot_and_no_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def zeros(y, theta):
        return 0 * theta.adjoint(y)

    results = tc.sweep(plane_waves(3), ["ls", zeros], overheads=[0.2, 0.5], trials=3)
    assert [x["nmse_db"] for x in results.rows() if x["method"] == "zeros"] == pytest.approx(
        [0, 0], abs=1e-4
    )
    assert len(results.plot(Figure().subplots()).lines) == 2
    assert "zeros, joint" in str(results)
    assert not list(tmp_path.iterdir())
    with pytest.raises(tc.InputError, match="did you mean 'trials'"):
        tc.sweep(trails=3)


def test_weighted_strata_have_the_models_moments():
    anchors, model = torch.arange(6000) % 3, tc.MarkovChannel(num_antennas=1)
    taps, favour = stratified_sample(model, anchors, 3, seeded(0))
    count = (taps[:, :, 0] != 0).sum(2).double()
    assert count.mean() > 8
    for weights in (1 / favour.mean(1), 1 / favour[range(6000), anchors]):
        assert (weights @ count / 6000).tolist() == pytest.approx([6.4] * 3, abs=0.1)
        assert weights @ count[:, 1] ** 2 / 6000 == pytest.approx(6.4**2 + 5.76, rel=0.02)


def test_intervals_cover_the_draw_of_the_pilots():
    channel = plane_waves(1, antennas=2, size=64, delays=(1, 2, 5))
    options = {"overheads": [0.4], "num_taps": 8, "trials": 24}
    rows = [tc.sweep(channel, ["ls"], seed=seed, **options).rows()[0] for seed in range(20)]
    truth = 10 * np.log10(np.mean([10 ** (x["nmse_db"] / 10) for x in rows]))
    assert sum(x["nmse_db_low"] < truth < x["nmse_db_high"] for x in rows) >= 17


def test_a_burst_spends_the_same_overhead_and_gains_on_a_cold_start():
    sizes = {**SIZES, "num_subcarriers": 1024, "num_antennas": 16, "num_taps": 64, "activity": 0.1}
    options = {"overheads": [0.1], "slots": 12, "trials": 8, "fresh_pilots": True, **sizes}
    even, burst = tc.sweep("paper", ["tracker", "tracker@burst"], **options).rows()
    assert burst["overhead_spent"] == pytest.approx(even["overhead_spent"])
    assert burst["nmse_db"] < even["nmse_db"] - 1


def test_training_on_scored_channels_is_refused(tmp_path):
    np.save(tmp_path / "same.npy", 3 * plane_waves(4).numpy()[::-1])
    options = {"train_channels": tmp_path / "same.npy", "axes": "batch,slot,antenna,subcarrier"}
    with pytest.raises(tc.InputError, match="also scored"):
        tc.sweep(plane_waves(4), ["lmmse"], **options)


def test_prediction_makes_up_for_the_age_of_an_estimate():
    turning = (
        plane_waves(2, 1, 2, 64, delays=(1, 3)) * torch.exp(0.6j * torch.arange(10))[:, None, None]
    )
    options = {"overheads": [1], "snr": 40, "num_taps": 8, "trials": 3, "warm_up": 5, "ahead": 1}
    late, predicted = (
        tc.sweep(turning, ["ls"], predict=x, subbands=2, **options).rows()[0] for x in (False, True)
    )
    assert late["nmse_db"] == pytest.approx(10 * np.log10(2 - 2 * np.cos(0.6)), abs=0.1)
    assert predicted["nmse_db"] < -25
    assert late["sgcs"] > 0.99
