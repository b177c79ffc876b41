import numpy as np
import pytest
import torch
from problems import SMALL, close, rng

from torchcsi import AntennaArray, ChannelFile, sweep
from torchcsi.channels.sionna import SionnaSource

channel = pytest.importorskip("sionna.phy.channel")


@pytest.mark.parametrize("model", ["cdl-c", "tdl-a", "uma", "umi"])
def test_response_is_sionnas(model, tmp_path):
    source = SionnaSource(model=model, array=AntennaArray(1, 4), num_subcarriers=65)
    a, tau = source.paths(3, 2, rng())
    frequencies = channel.subcarrier_frequencies(65, 15e3, device="cpu")
    expected = channel.cir_to_ofdm_channel(frequencies, a, tau)[:, 0, 0, 0].transpose(1, 2)
    np.savez(tmp_path / "paths.npz", a=a.numpy(), tau=tau.numpy())
    close(ChannelFile(tmp_path / "paths.npz", num_subcarriers=65).read(), expected)
    power = expected.abs().double().square().mean((1, 2, 3), keepdim=True)
    close(source.draw(0, 3, 2, rng()).values[:, :, 0], expected / power.sqrt())


def test_draws_follow_the_generator_only():
    source, state = SionnaSource(model="cdl-a", array=AntennaArray(1, 2)), torch.get_rng_state()
    first, same, other = (source.draw(0, 1, 1, rng(seed)).values for seed in (1, 1, 2))
    assert torch.equal(first, same)
    assert not torch.equal(first, other)
    assert torch.equal(state, torch.get_rng_state())


def test_a_sweep_and_training_run_on_cdl(run, tmp_path):
    common = ("--channel", "cdl-c", *SMALL, "--out", tmp_path)
    sweep = ("--methods", "lmmse", "--figures", "snr", "--snrs", 20, "--trials", 4, "--slots", 1)
    run("nmse", *common, *sweep)
    assert np.genfromtxt(tmp_path / "nmse.csv", delimiter=",", skip_header=1)[-3] < -15
    run("pilots", *common, "--quick", "--steps", 2, "--batch-size", 4, "--test-trials", 4)
    assert (tmp_path / "design.npz").exists()


def test_ports_are_in_sionnas_order():
    source = SionnaSource(model="uma", array=AntennaArray(2, 3, 2, 0.8, 0.5))
    positions = source.station(channel.tr38901).ant_pos.numpy() * 2.1e9 / 299792458
    column, row = np.divmod(np.arange(12) % 6, 2)
    close(positions[:, 1:] - positions[0, 1:], np.c_[0.5 * column, -0.8 * row])


def test_the_oracle_on_the_true_paths_bounds_the_estimator():
    sizes = {"array": "2x2x2", "num_subcarriers": 128, "slots": 1, "trials": 3}
    found, bound = sweep("uma", ["angle-delay", "oracle-paths"], overheads=[0.3], **sizes).rows()
    assert bound["nmse_db"] < found["nmse_db"] < -10
