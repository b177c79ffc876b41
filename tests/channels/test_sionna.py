"""The 3GPP models, against Sionna's own coefficients and as `draw_channels` hands them out."""

import csv
import subprocess
import sys

import numpy as np
import pytest
import torch
from problems import ROOT, SMALL, close, rng

from torchcsi import AntennaArray, ChannelFile, sweep
from torchcsi.channels.sionna import SionnaSource
from torchcsi.channels.sionna_state import draw_seed, seeded_sionna

channel = pytest.importorskip("sionna.phy.channel")
tr38901 = channel.tr38901

CARRIER = 3.5e9
SPEED = 3.0
SLOT = 5e-3


def error_db(found, expected):
    """Of the worst UE."""
    error = (found - expected).abs().square().flatten(1).sum(1)
    return float(10 * (error / expected.abs().square().flatten(1).sum(1)).log10().max())


def sionnas_paths(model, version, polarisations, count, slots):
    """Sionna's own a and tau for a 2 × 3 panel and a UE with two antennas per polarisation."""
    kind = ("single", "V") if polarisations == 1 else ("dual", "cross")
    gnb = tr38901.AntennaArray(2, 3, *kind, "38.901", CARRIER, 0.8, 0.5)
    ue = tr38901.AntennaArray(1, 2, *kind, "omni", CARRIER)
    speeds = {"min_speed": SPEED, "max_speed": SPEED, "spec_version": version}
    if model.startswith("cdl"):
        profile = tr38901.CDL(model[-1].upper(), 100e-9, CARRIER, ue, gnb, **speeds)
        return profile(count, slots, 1 / SLOT)
    if model.startswith("tdl"):
        sizes = {"num_tx_ant": gnb.num_ant, "num_rx_ant": ue.num_ant}
        return tr38901.TDL("A", 100e-9, CARRIER, **sizes, **speeds)(count, slots, 1 / SLOT)
    if model == "rma":
        cell = tr38901.RMa(CARRIER, ue, gnb, "downlink", spec_version=version)
    else:
        kind = tr38901.UMa if model == "uma" else tr38901.UMi
        cell = kind(CARRIER, "low", ue, gnb, "downlink", spec_version=version)
    speeds = {"min_ut_velocity": SPEED, "max_ut_velocity": SPEED}
    topology = channel.gen_single_sector_topology(count, 1, model, indoor_probability=0.3, **speeds)
    cell.set_topology(*topology)
    return cell(slots, 1 / SLOT)


@pytest.mark.parametrize(
    ("model", "version", "polarisations"),
    [
        ("uma", "19.2", 1),
        ("uma", "16.1", 2),
        ("umi", "19.2", 2),
        ("rma", "16.1", 2),
        ("cdl-c", "19.2", 2),
        ("cdl-d", "16.1", 1),
        ("cdl-e", "19.2", 2),
        ("tdl-a", "19.2", 1),
    ],
)
def test_the_response_is_sionnas_from_the_same_seed(model, version, polarisations):
    is_cell = "-" not in model
    source = SionnaSource(
        model=model,
        spec_version=version,
        array=AntennaArray(2, 3, polarisations, 0.8, 0.5),
        user_antennas=2 * polarisations,
        user_polarisations=polarisations,
        num_subcarriers=33,
        subcarrier_spacing=240e3,
        carrier_hz=CARRIER,
        speed=SPEED,
        indoor_share=0.3,
        slot_seconds=SLOT,
        path_loss=is_cell,
    )
    found = source.draw(0, 16, 3, rng(1))
    with seeded_sionna(draw_seed(rng(1))):
        a, tau = sionnas_paths(model, version, polarisations, 16, 3)
        frequencies = channel.subcarrier_frequencies(33, 240e3)
        expected = channel.cir_to_ofdm_channel(frequencies, a, tau, normalize=not is_cell)
    assert error_db(found.values, expected[:, 0, :, 0].permute(0, 3, 1, 2, 4)) < -80
    if is_cell:
        assert found.ues.line_of_sight.any()
        assert found.ues.indoor.any()
        assert (~found.ues.line_of_sight & ~found.ues.indoor).any()


def test_a_file_of_sionnas_paths_gives_its_response(tmp_path):
    with seeded_sionna(0):
        a, tau = sionnas_paths("cdl-c", "19.2", 1, 2, 2)
        frequencies = channel.subcarrier_frequencies(65, 15e3)
        expected = channel.cir_to_ofdm_channel(frequencies, a[:, :, :1], tau)
    np.savez(tmp_path / "paths.npz", a=a[:, :, :1].numpy(), tau=tau.numpy())
    found = ChannelFile(tmp_path / "paths.npz", num_subcarriers=65).read()
    close(found, expected[:, 0, 0, 0].transpose(1, 2))


@pytest.mark.parametrize("model", ["cdl-a", "tdl-a", "rma", "inh", "dense-urban"])
def test_draws_follow_the_generator_only(model):
    from sionna.phy import config

    source = SionnaSource(model=model, array=AntennaArray(1, 2), num_subcarriers=4)
    first = source.draw(0, 2, 1, rng(1)).values
    states = [torch.get_rng_state(), config.torch_rng("cpu").get_state()]
    source.draw(0, 5, 1, rng(3))  # Sionna's scenario is used again, and must forget this
    config.precision = "double"
    try:
        same = source.draw(7, 2, 1, rng(1)).values
        assert config.precision == "double"
    finally:
        config.precision = "single"
    assert torch.equal(first, same)
    assert not torch.equal(first, source.draw(0, 2, 1, rng(2)).values)
    assert torch.equal(states[0], torch.get_rng_state())
    assert torch.equal(states[1], config.torch_rng("cpu").get_state())


@pytest.mark.parametrize(
    "first_use",
    [
        'torchcsi.draw_channels("dense-urban", 1, generator=torch.Generator())',
        "from torchcsi.feedback.bler import mcs_table; mcs_table()",
    ],
    ids=["channels", "BLER"],
)
def test_importing_sionna_changes_no_global_generator(first_use):
    program = f"""
import pickle, random, numpy, torch, torchcsi
def states():
    cpu = torch.get_rng_state().tolist(), torch.initial_seed()
    return pickle.dumps((cpu, random.getstate(), numpy.random.get_state()))
before = states()
{first_use}
assert states() == before
"""
    subprocess.run([sys.executable, "-c", program], check=True, cwd=ROOT)


def test_a_sweep_and_training_run_on_cdl(run, tmp_path):
    common = ("--channel", "cdl-c", *SMALL, "--out", tmp_path)
    sweep = ("--methods", "lmmse", "--figures", "snr", "--snrs", 20, "--trials", 4, "--slots", 1)
    run("nmse", *common, *sweep)
    (row,) = csv.DictReader((tmp_path / "nmse.csv").read_text().splitlines())
    assert float(row["nmse_db"]) < -15
    assert "TR 38.901 V19.2" in (tmp_path / "nmse.json").read_text()
    run("pilots", *common, "--quick", "--steps", 2, "--batch-size", 4, "--test-trials", 4)
    assert (tmp_path / "design.npz").exists()


def test_the_oracle_on_the_true_paths_bounds_the_estimator():
    sizes = {"array": "2x2x2", "num_subcarriers": 128, "slots": 1, "trials": 3}
    found, bound = sweep("uma", ["angle-delay", "oracle-paths"], overheads=[0.3], **sizes).rows()
    assert bound["nmse_db"] < found["nmse_db"] < -10
