"""Rays and their channels, against closed forms and plain sums."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from problems import rng
from torch.testing import assert_close

from torchcsi import AntennaArray, InputError
from torchcsi.channels.antennas import Antennas, LocalRays
from torchcsi.channels.coefficients import RayChannel, mean_gain_db
from torchcsi.channels.rays import SUBCLUSTER_OF_RAY, Rays
from torchcsi.channels.sionna import SionnaSource

pytest.importorskip("sionna")

ANTENNAS = Antennas(carrier_hz=2.1e9, array=AntennaArray(2, 2, 2), ue_antennas=2)
TIMES = torch.tensor([0.0, 4e-3, 0.1])
FREQUENCIES = torch.tensor([-2e6, 0.0, 45e3, 1e6])


@pytest.fixture(scope="module")
def rays():
    """Eight UEs of UMi, with and without a direct ray, and with no path loss."""
    drawn = SionnaSource(model="umi", indoor_share=0.2).rays(8, rng(3)).downlink
    assert 0 < (drawn.k_factor > 0).sum() < 8
    return replace(drawn, gain_db=torch.zeros(8))


def response(rays, antennas=ANTENNAS):
    return RayChannel.of(rays, antennas).response(TIMES, FREQUENCIES)


def repeated(rays, copies):
    """[copies, UE]."""
    return rays[torch.arange(len(rays)).expand(copies, -1)]


@given(st.integers(2, 5), st.floats(60, 130), st.floats(0.3, 1))
def test_a_subarray_is_its_elements_added_with_the_tilts_weights(rays, rows, tilt, spacing):
    ports = replace(ANTENNAS, array=AntennaArray(2, 2, 2, spacing), subarray_rows=rows, tilt=tilt)
    elements = replace(ANTENNAS, array=AntennaArray(2 * rows, 2, 2, spacing))
    heights = spacing * ((rows - 1) / 2 - np.arange(rows))
    weights = np.exp(-2j * np.pi * heights * np.cos(np.radians(tilt))) / np.sqrt(rows)
    by_element = response(rays[:2], elements).unflatten(3, (8, rows)).numpy()
    expected = np.einsum("utrpkf,k->utrpf", by_element, weights)
    np.testing.assert_allclose(response(rays[:2], ports), expected, atol=1e-4)


def test_a_port_peaks_below_the_horizon_with_the_gain_of_its_elements():
    antennas = replace(ANTENNAS, subarray_rows=10, tilt=102.0)
    zenith = torch.arange(180.0)
    directions = torch.stack([zenith, torch.zeros(180)], -1).deg2rad()
    gain_db = 20 * antennas.port_amplitude(LocalRays.of(directions, torch.zeros(3))).abs().log10()
    assert gain_db.argmax() == 102
    assert gain_db[102] == pytest.approx(8 - 12 * (12 / 65) ** 2 + 10, abs=1e-3)


def test_a_direct_ray_turns_by_its_doppler_shift(rays):
    direct = replace(rays, k_factor=torch.full((8,), 1e12))
    zenith, azimuth = rays.direct_arrival.unbind(-1)
    towards = torch.stack([zenith.sin() * azimuth.cos(), zenith.sin() * azimuth.sin()], -1)
    shift = (towards * rays.velocity[:, :2]).sum(-1) * 2.1e9 / 299792458
    found = response(direct)
    turned = torch.exp(2j * torch.pi * shift[:, None] * TIMES)[..., None, None, None]
    assert_close(found, turned * found[:, :1], atol=1e-3, rtol=0)


@pytest.mark.parametrize(("at_gnb", "at_ue"), [(1, 1), (2, 1), (1, 2), (2, 2)])
def test_the_mean_gain_is_the_mean_over_the_phases(rays, at_gnb, at_ue):
    antennas = Antennas(
        carrier_hz=2.1e9,
        array=AntennaArray(1, 1, at_gnb),
        subarray_rows=4,
        tilt=100.0,
        ue_antennas=at_ue,
        ue_polarisations=at_ue,
    )
    samples = response(repeated(rays, 150).with_new_phases(rng()), antennas)
    measured_db = 10 * samples.abs().square().mean((0, 2, 3, 4, 5)).log10()
    assert_close(measured_db, mean_gain_db(rays, antennas), atol=0.7, rtol=0)


def test_links_may_have_any_leading_axes_and_be_taken_apart(rays):
    whole = response(rays)
    grid = rays[torch.arange(8).view(2, 4)]
    channel = RayChannel.of(grid, ANTENNAS)
    assert_close(response(grid), whole.unflatten(0, (2, 4)))
    assert_close(response(rays[5]), whole[5])
    assert_close(channel[:, 1].response(TIMES[2:], FREQUENCIES[:1]), whole[1::4, 2:, ..., :1])
    many_slots = channel.response(TIMES.repeat(60), FREQUENCIES)  # these go in several parts
    assert_close(many_slots[:, :, -3:].flatten(0, 1), whole)


def test_rays_are_stored_as_plain_arrays(rays, tmp_path):
    np.savez(tmp_path / "rays.npz", **rays.arrays())
    with np.load(tmp_path / "rays.npz", allow_pickle=False) as stored:
        assert torch.equal(response(Rays.from_arrays(stored)), response(rays))
    with pytest.raises(InputError, match="lack powers"):
        Rays.from_arrays({"delays": np.zeros(3)})


def test_the_response_has_gradients(rays):
    gain_db = torch.zeros(8, requires_grad=True)
    energy = response(replace(rays, gain_db=gain_db)).abs().square().flatten(1).sum(1)
    energy.sum().backward()
    assert_close(gain_db.grad, energy.detach() * np.log(10) / 10)


def test_another_carrier_keeps_the_angles_of_each_path_but_couples_them_anew(rays):
    other = rays.redrawn_for_another_carrier(rng())
    assert torch.equal(other.delays, rays.delays)
    subcluster = torch.tensor(SUBCLUSTER_OF_RAY)
    split = (torch.arange(8)[:, None], rays.split_clusters)
    for name in ("departures", "arrivals"):
        before = getattr(rays, name)
        after = getattr(other, name)
        assert torch.equal(before.sort(-2).values, after.sort(-2).values)
        assert (before != after).float().mean() > 0.8
        for number in range(3):
            both = [x[split][:, :, subcluster == number].sort(-2).values for x in (before, after)]
            assert torch.equal(*both)


def test_another_carrier_draws_powers_and_xpr_as_sionna_does():
    rays = SionnaSource(model="uma", indoor_share=0.3).rays(96, rng()).downlink
    other = rays.redrawn_for_another_carrier(rng(1))
    present = rays.powers > 0
    assert torch.equal(other.powers > 0, present)
    assert_close(other.powers.sum(-1), torch.ones(96))

    def shadowing(drawn):
        """In standard deviations, about each link's mean."""
        excess_db = 10 * (drawn.powers / rays.median_powers).log10()
        excess_db = excess_db - excess_db.nanmean(-1, keepdim=True)
        return excess_db / rays.cluster_shadowing_db[:, None]

    direct = (rays.k_factor > 0)[:, None]
    for links in (present & direct, present & ~direct):
        both = torch.stack([shadowing(rays)[links], shadowing(other)[links]])
        assert both.std(1).tolist() == pytest.approx([0.96, 0.96], abs=0.15)
        assert abs(both.corrcoef()[0, 1]) < 0.2
    xpr_db = 10 * torch.stack([rays.xpr, other.xpr]).log10().flatten(1)
    assert_close(xpr_db[1].mean(), xpr_db[0].mean(), atol=0.1, rtol=0)
    assert_close(xpr_db[1].std(), xpr_db[0].std(), atol=0.1, rtol=0)
    assert xpr_db.corrcoef()[0, 1] < 0.2
