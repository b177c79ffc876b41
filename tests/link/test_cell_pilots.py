"""Compressive and thinned pilots in place of CSI-RS, and the echoes on them."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from problems import close, plane_waves, rng

import torchcsi as tc
from torchcsi.link.cell_pilots import CellPilots, StreamingEstimator

WAVES = plane_waves(4, 4, 16, 96, delays=(0.3, 2.6))
PANEL = {"array": "1x8x2", "subbands": 4, "bits": [120], "echo_overheads": [], "ahead": 0}


def rows(codecs, **options):
    found = tc.compare_codecs(WAVES, codecs, **{**PANEL, "trials": 4, **options}).rows()
    return {row["codec"]: row for row in found}


@given(st.sampled_from(["compressive", "thinned"]), st.integers(1, 64))
def test_each_slot_has_other_pilots_at_the_power_of_csi_rs(kind, count):
    slots = CellPilots(kind=kind, count=count, num_ports=16, num_subcarriers=48).slots(rng())
    first, second = next(slots), next(slots)
    assert len(first) == count
    close(first.symbols.abs().square().sum(1), np.full(count, 16))
    assert count < 4 or not torch.equal(first.subcarriers, second.subcarriers)
    if kind == "thinned":
        ports = first.symbols.abs().argmax(1)
        per_port = ports.bincount(minlength=16)
        assert per_port.max() - per_port.min() <= 1
        assert len((ports * 4 + first.subcarriers // 12).unique()) == count


@pytest.mark.parametrize("kind", ["compressive", "thinned"])
def test_a_quarter_of_the_pilots_serves_a_sparse_channel_and_is_charged_in_every_slot(kind):
    found = rows(["type1"], user_channel=kind, pilot_count=32, periods=[10])["unquantised"]
    assert found["sgcs"] > 0.9
    assert found["pilot_elements"] == 32
    assert rows(["type1"], user_channel=kind, pilot_count=1)["unquantised"]["sgcs"] < 0.7


@pytest.mark.parametrize(("count", "filters"), [(104, False), (208, True)])
def test_a_ue_makes_one_linear_update_per_slot_from_208_pilots(count, filters):
    response = plane_waves(1, 2, 8, 96, delays=(0.3, 2.6))
    slots = CellPilots(kind="compressive", count=count, num_ports=8, num_subcarriers=96).slots(
        rng()
    )
    estimator = StreamingEstimator(tc.AntennaArray(1, 8), ue_antennas=1, num_taps=8)
    for channel in response.unbind(1):
        pilots = next(slots)
        y = tc.add_noise(tc.PilotOperator(pilots, 1).sample(channel), 0.08, generator=rng())
        found = estimator.step(y[:, None], pilots)
    assert (estimator.state.kalman is not None) == filters
    assert tc.nmse_db(found[:, 0], channel) < -20


def test_a_design_is_sent_at_unit_power_whatever_its_own(tmp_path):
    pilots = tc.random_pilots(96, 24, 16, generator=rng())
    found = []
    for gain in (1, 30):
        tc.Design(tc.Pilots(pilots.subcarriers, gain * pilots.symbols, 96)).save(tmp_path / "d.npz")
        options = {"user_channel": "compressive", "pilots": tmp_path / "d.npz", "slots": 2}
        found.append(rows(["type1"], snr=0, **options)["unquantised"])
    assert found[0]["pilot_elements"] == 24
    assert found[0]["sgcs"] == pytest.approx(found[1]["sgcs"], abs=0.01)


def test_the_echoes_keep_to_the_codecs_budget():
    options = {"user_channel": "compressive", "pilot_count": 32, "warm_up": 1}
    found = rows(["joint-echo", "differential-echo"], **options)
    for name in ("joint-echo", "differential-echo"):
        assert found[name]["feedback_bits"] == 120
        assert found[name]["pilot_elements"] == 20
        assert found[name]["sgcs"] > 0.7
