"""The UE's interpolation of CSI-RS."""

import pytest
import torch
from problems import close, plane_waves, rng

import torchcsi as tc
from torchcsi.estimators.csi_rs import interpolated


def channels(users):
    """24 PRBs, with delays that CSI-RS resolves at either density."""
    return plane_waves(users, antennas=16, size=288, delays=(0.3, 1.7, 3.2))


def test_each_row_is_filtered_for_its_own_noise():
    response = channels(2)
    noise_var = torch.tensor([1.0, 1e-3])
    unit_noise = torch.randn(response.shape, generator=rng(), dtype=response.dtype)
    noisy = response + noise_var.sqrt()[:, None, None, None] * unit_noise
    together = interpolated(noisy, 12, noise_var)
    for row in range(2):
        close(together[row], interpolated(noisy[row], 12, float(noise_var[row])), 1e-3)
    with pytest.raises(tc.InputError, match="one value per row"):
        interpolated(noisy, 12, torch.ones(3))


def test_half_the_density_costs_at_most_the_3_db_of_its_missing_samples():
    response = channels(16)
    noisy = tc.add_noise(response, 0.05, generator=rng())
    full = tc.nmse_db(interpolated(noisy, 12, 0.05), response)
    half = tc.nmse_db(interpolated(noisy, 12, 0.05, density=0.5), response)
    assert full < -18  # the noise is at -13 dB
    assert full + 1 < half < full + 3
    with pytest.raises(tc.InputError, match="1 or 0.5"):
        interpolated(noisy, 12, 0.05, density=0.25)


def test_half_the_density_reads_no_odd_prb():
    response = channels(2)
    in_odd_prb = torch.arange(288) // 12 % 2 == 1
    without_odd = response * ~in_odd_prb
    close(interpolated(without_odd, 12, 1e-3, 0.5), interpolated(response, 12, 1e-3, 0.5), 1e-3)
