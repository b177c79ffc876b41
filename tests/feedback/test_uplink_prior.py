"""The uplink as a prior for the estimators."""

import numpy as np
import pytest
import torch
from problems import close, measurement_arrays, rng, sounded

import torchcsi as tc

RATIO = 0.9
TONES = torch.arange(0, 128, 2)


def links(users=4, slots=12, seed=0, doppler=0.1):
    """Downlink and uplink [users, slots, 16, 128] of the same six rays, with their own phases."""
    random = np.random.default_rng(seed)
    angle, delay, spin = random.uniform(-1, 1, (3, users, 6, 1, 1, 1, 1))
    t, _, column, k = np.ogrid[:slots, :1, :8, :128]

    def link(ratio):
        gains = np.exp(2j * np.pi * random.random((users, 6, 1, 2, 1, 1))) / 6**0.5
        turn = (
            ratio * (2.8 * angle * column + doppler * spin * t)
            - 2 * np.pi * 4 * (1 + delay) * k / 128
        )
        return torch.from_numpy(
            (gains * np.exp(1j * turn)).sum(1).reshape(users, slots, 16, 128)
        ).cfloat()

    return link(1), link(RATIO)


def test_the_uplinks_powers_lie_at_the_downlinks_angle_and_delay():
    ports, beam, taps = torch.arange(8)[:, None], 8 / 3, 13 / 3  # between the usual grid's steps

    def wave(ratio):
        turns = ratio * beam * ports / 8 + taps * torch.arange(128) / 128
        return torch.exp(-2j * torch.pi * turns)[None]

    sounding = tc.add_noise(wave(0.8)[..., ::2], 0.1, generator=rng())
    powers = tc.powers_from_uplink(sounding, TONES, 0.8, "1x8x1", 128)
    assert powers.shape == (1, 24, 384) and divmod(int(powers.argmax()), 384) == (8, 13)
    y, theta = sounded(wave(1)[None], 6)
    estimate, state = tc.AngleDelay(array="1x8x1").step(y[:, 0], theta, powers=powers)
    assert tc.nmse_db(estimate.response, wave(1)) < -12
    assert divmod(int(state.powers.argmax()), 256) == (5, 9)


@pytest.mark.parametrize(("count", "noise"), [(900, 0.16), (900, 16), (100, 16)])
def test_the_uplink_does_no_harm_with_many_pilots_or_much_noise(count, noise):
    downlink, uplink = links(6, 1)
    sounding = tc.add_noise(uplink[..., ::2], 1.0, generator=rng())
    draws = [tc.random_pilots(128, 100, 16, generator=rng(i)) for i in range(count // 100)]
    subcarriers, symbols = (
        torch.cat([getattr(x, name) for x in draws]) for name in ("subcarriers", "symbols")
    )
    theta = tc.PilotOperator(tc.Pilots(subcarriers, symbols, 128), 16)
    y = tc.add_noise(theta.sample(downlink[:, 0]), noise, generator=rng())
    aided, unaided = (
        tc.nmse_db(
            tc.AngleDelay(array="1x8x2").step(y, theta, powers=x)[0].response, downlink[:, 0]
        )
        for x in (tc.powers_from_uplink(sounding, TONES, RATIO, "1x8x2", 128), None)
    )
    assert aided < unaided + (0.1 if noise < 1 else -0.5)


@pytest.mark.parametrize("own", [True, False])
def test_recover_gains_from_the_uplink_and_is_not_hurt_by_a_wrong_one(own, run, tmp_path):
    downlink, uplink = links(8, 1)
    arrays, found = measurement_arrays(*sounded(downlink, 40)), []
    sounding = tc.add_noise(uplink.roll(0 if own else 1, 0)[..., ::2], 1.0, generator=rng())
    for extra in ({}, {"uplink": sounding, "uplink_subcarriers": TONES, "carrier_ratio": RATIO}):
        np.savez(tmp_path / "y.npz", **arrays, **extra)
        run(
            "recover",
            tmp_path / "y.npz",
            "--array=1x8x2",
            "--domain=frequency",
            "--out",
            tmp_path / "h.npz",
        )
        found.append(tc.nmse_db(torch.from_numpy(np.load(tmp_path / "h.npz")["h"]), downlink))
    assert found[1] < found[0] + (-3 if own else 1)


def test_a_drawn_uplink_has_the_downlinks_delays_but_not_its_phases():
    pytest.importorskip("sionna")
    options = {"array": "1x4x2", "num_subcarriers": 512}
    downlink, uplink = tc.draw_channels("uma", 6, generator=rng(), carrier_ratio=0.91, **options)
    close(downlink, tc.draw_channels("uma", 6, generator=rng(), **options), 1e-5)
    profiles = [torch.fft.ifft(x).norm(dim=2) + 0j for x in (downlink, uplink)]
    assert tc.sgcs(*profiles).mean() > 0.75 > tc.sgcs(profiles[0], profiles[1].roll(1, 0)).mean()
    assert tc.sgcs(downlink.flatten(2), uplink.flatten(2)).mean() < 0.4
