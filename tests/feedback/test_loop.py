"""The closed loop, and the uplink as a prior."""

import numpy as np
import pytest
import torch
from problems import close, measurement_arrays, normal, rng, sounded

import torchcsi as tc
from torchcsi.feedback.loop.kalman import ChannelBelief
from torchcsi.feedback.loop.modes import Modes, PathDopplers, doppler_modes
from torchcsi.feedback.loop.space import Eigenbasis

RATIO, TONES = 0.9, torch.arange(0, 128, 2)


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


def track(station, downlink, uplink, generator, lost=None):
    """The SGCS [users, slots]. Every slot has its own gain and phase at the user."""
    scores = []
    for t, slot in enumerate(downlink.unbind(1)):
        if uplink is not None:
            station.sound(
                tc.add_noise(uplink[:, t, :, ::2], 1.0, generator=generator), TONES, RATIO
            )
        pilots = station.pilots(generator=generator)
        assert pilots.symbols.abs().square().sum(1).mean() <= 16
        y = tc.add_noise(tc.PilotOperator(pilots, 1).sample(slot), 0.16, generator=generator)
        report = tc.loop_report(
            y * 1e-9 * torch.randn(len(y), 1, generator=generator, dtype=y.dtype)
        )
        found = station.step(report, None if lost is None else lost[t]).response
        scores.append(tc.sgcs(*(tc.subband_directions(x, 8) for x in (found, slot))))
    return torch.stack(scores, 1)


def test_a_report_holds_the_signs_of_sums_turned_by_the_reference():
    y = normal(3, 121)
    turned = y[:, :112].view(3, 28, 4).sum(2) * y[:, 112:120].sum(1, keepdim=True).conj()
    report = tc.loop_report(y)
    assert torch.equal(report[:, :56].bool(), torch.view_as_real(turned).flatten(1) > 0)
    assert torch.equal(report, tc.loop_report(y * 3e8j)) and report.shape == (3, 62)


def test_the_loop_locks_bears_losses_and_follows_other_rays():
    downlink, uplink = (torch.cat(pair, 1) for pair in zip(links(), links(seed=1), strict=True))
    lost = torch.rand(24, 4, generator=rng()) < 0.15
    scores = track(tc.LoopStation("1x8x2", 128), downlink, uplink, rng(), lost).mean(0)
    assert scores[0] < 0.85 and scores[11] > 0.95 and scores[23] > 0.95


def test_the_loop_runs_without_an_uplink_and_its_pilots_cancel_the_prediction():
    station, (downlink, _) = tc.LoopStation("1x8x2", 128), links(slots=17)
    assert track(station, downlink[:, :16], None, rng())[:, -1].mean() > 0.92
    y = tc.PilotOperator(station.pilots(generator=rng()), 1).sample(downlink[:, 16])
    assert y[:, :112].view(4, 28, 4).sum(2).abs().square().mean() < 0.5 * 4 * 16


@pytest.mark.parametrize("wrong", [links(slots=24, seed=5)[1], normal(4, 24, 16, 128).cfloat()])
def test_the_loop_sets_aside_another_users_uplink_or_mere_noise(wrong):
    scores = track(tc.LoopStation("1x8x2", 128), links(slots=24)[0], wrong, rng())
    assert scores[:, -1].mean() > 0.9


def test_the_loop_takes_each_paths_doppler_from_soundings_of_any_phase():
    downlink, uplink = links(slots=16, doppler=1.5)
    uplink = uplink * normal(4, 16, 1, 1).sgn().cfloat()
    assert track(tc.LoopStation("1x8x2", 128), downlink, uplink, rng())[:, -4:].mean() > 0.9


def test_the_filter_predicts_turning_waves_and_knows_its_error():
    waves, shifts = normal(3, 12).cfloat(), torch.tensor([-1.0, 0.2, 0.9])
    _, values, basis = torch.linalg.svd(waves, full_matrices=False)
    dopplers = PathDopplers(torch.arange(3), shifts, torch.zeros(3))
    modes = Modes(
        *(x[None] for x in doppler_modes(Eigenbasis(values.square(), basis), waves, dopplers))
    )
    belief = ChannelBelief.prior(modes, torch.zeros(1, 1, 12), torch.tensor([0.5]), 1)
    for t in range(4):
        channel, rows = torch.exp(1j * shifts * t) @ waves, normal(2, 12, seed=t + 1).cfloat()
        if t < 3:
            expected = belief.forecast(rows[None, :, None])
            belief = belief.updated(expected, (rows @ channel)[None], torch.full((1, 2), 1e-2))
            belief = belief.predicted()
    assert tc.nmse_db(belief.mean, channel[None, None]) < -12
    dense = belief.basis[0].T @ belief.covariance[0, :3, :3] @ belief.basis[0].conj()
    assert belief.error.item() == pytest.approx(dense.trace().real.item(), rel=1e-3)


def test_a_saved_state_goes_on_alike(tmp_path):
    (downlink, uplink), first = links(slots=4), tc.LoopStation("1x8x2", 128)
    track(first, downlink[:, :2], uplink[:, :2], rng())
    tc.save_tracker_state(first.state, tmp_path / "loop.npz")
    second = tc.LoopStation("1x8x2", 128)
    second.state = tc.load_tracker_state(tmp_path / "loop.npz")
    close(*(track(x, downlink[:, 2:], uplink[:, 2:], rng(1)) for x in (first, second)), 1e-5)
    with pytest.raises(tc.InputError, match="sizes"):
        tc.LoopStation("2x4x2", 128).state = first.state
    with pytest.raises(tc.InputError, match="call pilots"):
        first.step(torch.zeros(4, 62))


def test_groups_and_a_users_antennas_are_axes():
    station = tc.LoopStation("1x8x2", 128, 2, 40, user_antennas=2, num_groups=2)
    downlink, generator = links(8, 1)[0].view(2, 2, 2, 16, 128), rng()
    for _ in range(14):
        pairs = zip(station.pilots(generator=generator), downlink, strict=True)
        y = torch.stack([tc.PilotOperator(pilots, 1).sample(group) for pilots, group in pairs])
        found = station.step(tc.loop_report(y, 40)).response
    assert tc.sgcs(found.flatten(-2), downlink.flatten(-2)).min() > 0.6


def test_the_loop_beats_its_rivals_and_pays_for_each_groups_pilots():
    downlink, uplink = links(8, 8)
    options = {"array": "1x8x2", "subbands": 8, "bits": 62, "trials": 8, "warm_up": 6, "ahead": 0}
    options |= {
        "uplink": uplink,
        "carrier_ratio": RATIO,
        "echo_overheads": [],
        "metrics": "sum_rate",
    }
    schemes = ["loop", "beamformed-ports", "etype2"]
    loop, ports, etype2, _ = tc.compare_codecs(downlink, schemes, cell_users=40, **options).rows()
    assert loop["sgcs"] > 0.93 > ports["sgcs"] > etype2["sgcs"]
    assert loop["net_rate"] / loop["sum_rate"] == pytest.approx(1 - 10 * 121 / (128 * 70))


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
