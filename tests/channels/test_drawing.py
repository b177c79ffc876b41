"""The options of `draw_channels`, and the scenarios behind the commands."""

import json
import pickle
from dataclasses import replace

import pytest
import torch
from problems import rng
from second_device import DEVICE, DeviceGenerator, second_device
from torch.testing import assert_close

from torchcsi import InputError, draw_channels
from torchcsi.channels.options import BandOptions, ModelOptions
from torchcsi.channels.scenario import model_scenario
from torchcsi.io.formats.records import plain
from torchcsi.unused import NoEffectWarning

pytest.importorskip("sionna")

SMALL = {"array": "1x2x2", "num_subcarriers": 8, "subcarrier_spacing": 1e6}


def draw(model, count=4, slots=1, **options):
    return draw_channels(model, count, slots, generator=rng(), **(SMALL | options))


def power(response):
    return response.abs().square().flatten(1).mean(1)


@pytest.mark.parametrize(("name", "carrier_hz"), [("dense-urban", 2e9), ("imt2020", 4e9)])
def test_a_network_brings_its_own_settings(name, carrier_hz):
    scenario = model_scenario(name, BandOptions(), ModelOptions())
    source = scenario.source
    assert scenario.name == f"{name} (TR 38.901 V16.1)"
    assert (source.carrier_hz, source.slot_seconds) == (carrier_hz, 5e-3)
    assert (source.subarray_rows, source.tilt, source.array.row_spacing) == (4, 102, 0.8)
    assert (scenario.report_delay, scenario.has_own_speeds) == (4e-3, True)
    response, ues = draw_channels(name, 12, generator=rng(), return_ues=True)
    assert response.shape == (12, 1, 4, 32, 624)
    assert_close(power(response), torch.ones(12))
    assert_close(3.6 * ues.speed, torch.where(ues.indoor, 3.0, 30.0))
    assert -3 < ues.sinr_db.median() < 10


def test_a_network_heeds_an_option_even_at_the_value_that_other_models_default_to(run, tmp_path):
    response, ues = draw("dense-urban", user_antennas=1, speed=3.3, return_ues=True)
    assert response.shape == (4, 1, 1, 4, 8)
    assert_close(ues.speed, torch.full((4,), 3.3))
    usual = draw("dense-urban", 4, 2)
    assert not torch.allclose(draw("dense-urban", 4, 2, carrier_hz=2.1e9), usual)
    assert not torch.allclose(draw("dense-urban", 4, 2, array_spacing=(0.5, 0.5)), usual)
    assert torch.equal(draw("dense-urban", 4, 2, carrier_hz=2e9, array_spacing=(0.8, 0.5)), usual)

    command = "nmse --channel dense-urban --array 1x2x2 --num-subcarriers 64 --methods s-cosamp"
    command += " --figures snr --snrs 20 --trials 4 --slots 1 --processes 1"
    for flags, antennas in (("", 4), ("--user-antennas 1", 1)):
        run(*f"{command} {flags}".split(), "--out", tmp_path / str(antennas))
        settings = json.loads((tmp_path / str(antennas) / "nmse.json").read_text())["settings"]
        assert (settings["user_antennas"], settings["spec_version"]) == (antennas, "16.1")


def test_saved_settings_hold_only_pythons_own_types():
    assert b"torchcsi" not in pickle.dumps(plain(vars(ModelOptions())))


def test_later_is_the_same_channel_one_report_delay_on():
    scenario = model_scenario("dense-urban", BandOptions(**SMALL), ModelOptions())
    channels = scenario.source.draw(0, 4, 2, rng())
    every_ms = replace(scenario.source, slot_seconds=1e-3).draw(0, 4, 10, rng()).values
    scale = (power(channels.values) / power(every_ms[:, ::5])).sqrt().view(4, 1, 1, 1, 1)
    assert_close(channels.values, scale * every_ms[:, ::5])
    assert_close(channels.later, scale * every_ms[:, 4::5])
    assert torch.equal(channels.sinr_db, channels.ues.sinr_db)

    other = model_scenario("uma", BandOptions(**SMALL), ModelOptions())
    channels = other.source.draw(0, 1, 1, rng())
    assert (channels.later, channels.sinr_db, other.report_delay) == (None, None, None)


def test_a_sweeps_speed_holds_for_all_of_a_networks_ues():
    scenario = model_scenario("dense-urban", BandOptions(**SMALL), ModelOptions())
    ues = scenario.at_speed(60).source.draw(0, 16, 1, rng()).ues
    assert_close(3.6 * ues.speed, torch.full((16,), 60.0))
    assert 0 < ues.indoor.sum() < 16


def test_speeds_may_be_mixed():
    response, ues = draw("uma", 16, 2, speed=0, outdoor_speed=30, return_ues=True)
    assert 0 < ues.indoor.sum() < 16
    assert_close(ues.speed, torch.where(ues.indoor, 0.0, 30.0))
    assert torch.equal(power(response[:, 0] - response[:, 1]) < 1e-9, ues.indoor)
    assert not draw("uma", 16, speed=30, return_ues=True)[1].indoor.any()
    assert draw("uma", 16, speed=30, indoor_share=1, return_ues=True)[1].indoor.all()


@pytest.mark.parametrize("model", ["uma", "rma", "inh", "imt2020"])
def test_path_loss_only_scales_each_ue_by_its_gain(model):
    response, ues = draw(model, 16, 8, slot_seconds=1.0, path_loss=True, return_ues=True)
    unit = draw(model, 16, 8, slot_seconds=1.0)
    scale = power(response).sqrt()[:, None]
    assert_close(response.flatten(1) / scale, unit.flatten(1))
    assert (20 * scale[:, 0].log10() - ues.path_gain_db).abs().mean() < 1
    assert ues.path_gain_db.max() < -30


def test_an_office_ue_is_served_from_the_ceiling_nearby_and_in_front():
    scenario = model_scenario("inh", BandOptions(**SMALL), ModelOptions())
    rays = scenario.source.rays(16, rng()).downlink
    assert rays.distance.max() < 19  # the corners are 10 and 15 m from a site
    off_boresight = rays.direct_departure[:, 1] - rays.gnb_orientation[:, 0]
    assert off_boresight.cos().min() > 0.499


def test_the_version_is_the_newest_unless_chosen():
    assert torch.equal(draw("uma"), draw("uma", spec_version="19.2"))
    assert not torch.allclose(draw("uma"), draw("uma", spec_version="16.1"))
    assert not torch.allclose(draw("dense-urban"), draw("dense-urban", spec_version="19.2"))


def test_an_uplink_leaves_the_downlink_alone_and_follows_its_model():
    downlink, usual = draw("uma", carrier_ratio=0.9)
    assert torch.equal(downlink, draw("uma"))
    assert torch.equal(usual, draw("uma", carrier_ratio=0.9, uplink_model="same-rays")[1])
    assert not torch.allclose(usual, draw("uma", carrier_ratio=0.9, uplink_model="38.901")[1])
    downlink, usual = draw("dense-urban", carrier_ratio=0.9)
    assert torch.equal(downlink, draw("dense-urban"))
    assert torch.equal(usual, draw("dense-urban", carrier_ratio=0.9, uplink_model="38.901")[1])


def test_the_uplink_has_the_same_hardware_at_its_own_wavelength():
    """At half the frequency, every second element and slot have the phases that all had."""
    options = {"indoor_share": 1, "path_loss": True, "user_antennas": 1}
    same = draw("uma", 4, 2, array="1x3", carrier_ratio=1.0, **options)[1]
    half = draw("uma", 4, 3, array="1x5", carrier_ratio=0.5, **options)[1]
    # Half the frequency has a quarter of the path loss.
    assert_close(1e6 * half[:, ::2, :, ::2], 2e6 * same, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("model", ["paper", "tdl-a", "cdl-d", "dense-urban"])
def test_a_device_computes_the_same_channels(model):
    options = {"carrier_ratio": 0.9, "calibration_error": 5} if model == "dense-urban" else {}
    sizes = {"subcarrier_spacing": 15e3}
    expected = draw(model, **sizes, **options)
    with second_device():
        found = draw(model, device=DEVICE, **sizes, **options)
        generator = DeviceGenerator()
        own = draw_channels(model, 2, generator=generator, **(SMALL | sizes), **options)
        assert found[-1].device == own[-1].device == DEVICE
        found = found[-1].cpu()
    assert_close(found, expected[-1])


@pytest.mark.parametrize(
    ("model", "options", "cause"),
    [
        ("dense", {}, "unknown channel"),
        (5, {}, "model"),
        ("cdl-a", {"path_loss": True}, "have a path loss"),
        ("tdl-a", {"return_ues": True}, "only uma"),
        ("paper", {"return_ues": True, "subcarrier_spacing": 15e3}, "3GPP cells"),
        ("cdl-a", {"carrier_ratio": 0.9}, "have an uplink"),
        ("uma", {"spec_version": 16.1}, "'16.1'"),
        ("uma", {"subarray_rows": 0}, "subarray_rows"),
        ("uma", {"subarray_rows": 2, "tilt": -12}, "zenith"),
        ("uma", {"indoor_share": 80}, "indoor_share"),
        ("uma", {"outdoor_speed": float("nan")}, "outdoor_speed"),
        ("uma", {"device": "abacus"}, "abacus"),
        ("rma", {"carrier_hz": 60e9}, "carrier_hz"),
        ("dense-urban", {"user_antennas": 3, "user_polarisations": 2}, "even number"),
    ],
)
def test_bad_options_are_refused(model, options, cause):
    with pytest.raises(InputError, match=cause):
        draw(model, **options)


@pytest.mark.parametrize(
    ("model", "option"),
    [
        ("uma", {"tilt": 100}),
        ("uma", {"uplink_model": "38.901"}),
        ("inh", {"outdoor_speed": 9}),
        ("tdl-a", {"subarray_rows": 2}),
    ],
)
def test_an_option_without_effect_is_reported(model, option):
    with pytest.warns(NoEffectWarning, match=next(iter(option))):
        draw(model, 1, **option)
