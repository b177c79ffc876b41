"""Networks of cells."""

import runpy
from dataclasses import replace

import pytest
import torch
from problems import ROOT, rng
from torch.testing import assert_close

from torchcsi import InputError
from torchcsi.channels.coefficients import mean_gain_db
from torchcsi.channels.deployments import DEPLOYMENTS
from torchcsi.channels.drop import draw_ues, drop_network

pytest.importorskip("sionna")

NETWORK = DEPLOYMENTS["dense-urban"]


@pytest.fixture(scope="module")
def drop():
    return drop_network(NETWORK, 7, generator=rng())


def test_a_drop_has_the_networks_sites_and_ues(drop):
    assert drop.path_gain_db.shape == (210, 21)
    assert drop.rays.shape == (210, 8)
    assert_close(drop.cell_positions[3::3, :2].norm(dim=1), torch.full((6,), 200.0))
    nearest = torch.cdist(drop.positions[:, :2], drop.cell_positions[:, :2]).amin(1)
    assert 35 <= nearest.min() < nearest.max() <= 200 / 3**0.5
    assert drop.indoor.float().mean() == pytest.approx(0.8, abs=0.08)
    assert_close(3.6 * drop.speed, torch.where(drop.indoor, 3.0, 30.0))
    assert drop.line_of_sight.any()
    assert not (drop.line_of_sight & drop.indoor).any()


def test_the_rays_are_those_of_the_strongest_cells(drop):
    gains_db, cells = drop.path_gain_db.topk(8)
    assert torch.equal(cells[:, 0], drop.serving_cell)
    assert_close(drop.path_gain_db.gather(1, drop.cells), gains_db)
    assert_close(mean_gain_db(drop.rays, NETWORK.antennas), gains_db)
    assert_close(drop.rays.gnb_orientation[..., 0], drop.cell_bearings[drop.cells])


def test_wrap_around_brings_every_site_near(drop):
    offsets = drop.positions[:, None] - drop.cell_positions[drop.cells]
    unwrapped = offsets.norm(dim=-1)
    assert (drop.rays.distance <= unwrapped + 1e-2).all()
    assert drop.rays.distance.max() < 310 < unwrapped.max()
    same = (drop.rays.distance - unwrapped).abs() < 1e-2
    azimuth = torch.atan2(offsets[..., 1], offsets[..., 0])
    assert ((drop.rays.direct_departure[..., 1] - azimuth).cos()[same] > 0.9999).all()


def test_the_sinr_is_that_of_the_link_budget_and_of_the_responses(drop):
    noise_mw = 10 ** ((-174 + 9) / 10) * 52 * 180e3
    received_mw = 10 ** ((41 + drop.path_gain_db.double()) / 10)
    signal_mw = received_mw.amax(1)
    expected = 10 * (signal_mw / (received_mw.sum(1) - signal_mw + noise_mw)).log10()
    assert_close(drop.sinr_db.double(), expected, atol=1e-3, rtol=0)

    some = replace(drop, path_gain_db=drop.path_gain_db[:40], cells=drop.cells[:40])
    some = replace(some, rays=drop.rays[:40])
    response = some.channel().response(torch.arange(4.0), NETWORK.prb_frequencies()[::6])
    power = response.abs().square().flatten(2).mean(2)
    measured = 10 * (power[:, 0] / (power[:, 1:].sum(1) + some.background)).log10()
    assert (measured - some.sinr_db).abs().mean() < 0.7
    assert (power[:, 0] * noise_mw / signal_mw[:40]).mean() == pytest.approx(1, abs=0.1)


def test_cars_cost_their_ues_9_db():
    outdoors = replace(NETWORK, indoor_share=0.0)
    gains_db = [
        draw_ues(replace(outdoors, in_cars=cars), 64, generator=rng(), sites=1).path_gain_db
        for cars in (False, True)
    ]
    loss_db = (gains_db[0] - gains_db[1]).mean(1)
    assert loss_db.mean() == pytest.approx(9, abs=2)


def test_the_network_is_near_3gpps_calibration():
    """On 1,140 UEs, so with more room than the script's many drops need."""
    script = runpy.run_path(str(ROOT / "scripts/calibrate_channels.py"))
    drops = [script["measure"](number) for number in range(2)]
    shares = torch.tensor(script["PERCENTILES"][2:-2]) / 100
    for name, theirs in script["COMPANIES"].items():
        ours = torch.cat([drop[name] for drop in drops]).quantile(shares)
        room_db = 3 if "path gain" in name else 1.5
        assert ours.tolist() == pytest.approx(theirs[2:-2], abs=room_db), name


def test_a_network_that_cannot_be_is_refused():
    with pytest.raises(InputError, match="1, 7 or 19 sites"):
        drop_network(NETWORK, 3, generator=rng())
    with pytest.raises(InputError, match="interferers"):
        drop_network(NETWORK, 19, generator=rng(), interferers=30)
    with pytest.raises(InputError, match="spec_version"):
        replace(NETWORK, spec_version="17")
