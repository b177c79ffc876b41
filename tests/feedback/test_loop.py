"""The closed loop as a whole: `LoopStation` and `loop_report` on channels of a few rays."""

from pathlib import Path

import numpy as np
import pytest
import torch
from problems import close, normal, rng
from second_device import DEVICE, DeviceGenerator, second_device

import torchcsi as tc
from torchcsi.channels.multipath import delayed

RATIO = 0.9
SIZE = 96
PORTS = 8
TONES = torch.arange(0, SIZE, 2)
RELEASE = Path(__file__).parents[1] / "compatibility/release_4ac8a32"


def links(users=4, slots=12, seed=0, doppler=0.1, antennas=1):
    """Downlink and uplink [users, slots, antennas, 8, 96] of six rays, with their own phases."""
    random = np.random.default_rng(seed)
    angle, delay, spin = random.uniform(-1, 1, (3, users, 6, 1, 1, 1, 1))
    slot, _, column, subcarrier = np.ogrid[:slots, :1, :PORTS, :SIZE]

    def link(ratio):
        phase = 2 * np.pi * random.random((users, 6, 1, antennas, 1, 1))
        phase = phase + ratio * (2.8 * angle * column + doppler * spin * slot)
        phase = phase - 2 * np.pi * 4 * (1 + delay) * subcarrier / SIZE
        return torch.from_numpy(np.exp(1j * phase).sum(1) / 6**0.5).cfloat()

    return link(1), link(RATIO)


def new_station(users=4):
    return tc.LoopStation("1x8x1", SIZE, users)


def report_of(station, channel, generator, removes_timing=True, combiner=None):
    """At 20 dB SNR, for a `channel` [users, antennas, 8, 96]. Each UE has its own gain."""
    pilots = station.pilots(generator=generator)
    assert pilots.symbols.abs().square().sum(1).mean() <= PORTS
    y = tc.add_noise(tc.PilotOperator(pilots, 1).sample(channel), 0.08, generator=generator)
    y = y * 1e-9 * torch.randn(len(y), 1, 1, generator=generator, dtype=y.dtype, device=y.device)
    timing = {"subcarriers": pilots.subcarriers, "num_subcarriers": SIZE} if removes_timing else {}
    return tc.loop_report((combiner or tc.AntennaCombiner())(y), **timing)


def score(response, channel):
    """The share [users] of each subcarrier's best possible beamforming gain that is reached."""
    beam = response.conj() / response.norm(dim=1, keepdim=True).clamp(min=1e-20)
    reached = (channel * beam[:, None]).sum(2).abs().square().sum(1)
    best = torch.linalg.matrix_norm(channel.permute(0, 3, 1, 2), 2).square()
    return reached.sum(1) / best.sum(1)


def track(station, downlink, uplink=None, generator=None, lost=None, removes_timing=True):
    """The score [users, slots]."""
    generator = generator or rng()
    combiner = tc.AntennaCombiner()
    scores = []
    for slot, channel in enumerate(downlink.unbind(1)):
        if uplink is not None:
            sounding = tc.add_noise(uplink[:, slot, 0, :, ::2], 1.0, generator=generator)
            station.sound(sounding, TONES, RATIO)
        report = report_of(station, channel, generator, removes_timing, combiner)
        response = station.step(report, None if lost is None else lost[slot]).response
        scores.append(score(response.cpu(), channel.cpu()))
    return torch.stack(scores, 1)


@pytest.mark.parametrize("has_uplink", [True, False])
def test_the_loop_locks_bears_losses_and_follows_other_rays(has_uplink):
    first = links(slots=14)
    second = links(slots=18, seed=1)
    downlink = torch.cat([first[0], second[0]], 1)
    uplink = torch.cat([first[1], second[1]], 1) if has_uplink else None
    lost = torch.rand(32, 4, generator=rng()) < 0.15
    scores = track(new_station(), downlink, uplink, lost=lost).mean(0)
    assert scores[0] < 0.9 and scores[14] < 0.9
    assert min(scores[13], scores[31]) > (0.96 if has_uplink else 0.9)


def test_the_bits_of_a_lost_report_are_ignored():
    downlink, _ = links(slots=4)
    lost = torch.tensor([True, False, False, False])
    found = []
    for flipped in (0, 1):
        station = new_station()
        track(station, downlink[:, :3])
        report = report_of(station, downlink[:, 3], rng())
        report[:2] ^= flipped
        found.append(station.step(report, lost).response)
    assert torch.equal(found[0][0], found[1][0])
    assert not torch.allclose(found[0][1], found[1][1])


def test_the_loop_bears_timing_jitter_only_if_the_ue_removes_it():
    downlink, uplink = links()
    jitter = 0.6 * torch.randn(4, 12, 1, 1, generator=rng())
    downlink = delayed(downlink, jitter)
    removed = track(new_station(), downlink, uplink)[:, 8:].mean()
    kept = track(new_station(), downlink, uplink, removes_timing=False)[:, 8:].mean()
    assert removed > 0.97
    assert kept < 0.93


def test_the_station_finds_the_offset_between_uplink_and_downlink():
    downlink, uplink = links(slots=7)
    offset = torch.tensor([-2.4, -1.0, 1.5, 3.0])
    station = new_station()
    downlink = delayed(downlink, offset[:, None, None, None])
    scores = track(station, downlink, uplink, removes_timing=False)
    assert (station.state.offset / 3 - offset).abs().max() < 0.7
    assert scores[:, -1].mean() > 0.96


@pytest.mark.parametrize("wrong", [links(slots=22, seed=5)[1], normal(4, 22, 1, 8, 96).cfloat()])
def test_the_loop_sets_aside_another_ues_uplink_or_mere_noise(wrong):
    station = new_station()
    assert track(station, links(slots=22)[0], wrong)[:, -1].mean() > 0.93
    assert station.state.trusts_uplink.sum() <= 2  # on 8 ports, a wrong one may partly fit


def test_the_loop_takes_each_paths_doppler_from_soundings_of_any_phase():
    downlink, uplink = links(slots=16, doppler=1.5)
    uplink = uplink * normal(4, 16, 1, 1, 1).sgn().cfloat()
    assert track(new_station(), downlink, uplink)[:, -4:].mean() > 0.9


def test_a_still_ue_is_learned_on_an_uncalibrated_array():
    downlink, _ = links(users=2, slots=50, doppler=0)
    station = new_station(2)
    scores = track(station, downlink * normal(8, 1).sgn().cfloat())
    assert scores[:, -1].mean() > 0.985
    assert station.state.belief.doppler.max() < 0.05


def test_ues_with_the_same_channel_are_all_followed():
    downlink, uplink = (link.expand(4, -1, -1, -1, -1) for link in links(users=1, slots=30))
    assert track(new_station(), downlink, uplink)[:, -10:].mean() > 0.97


def test_no_single_wrong_bit_does_lasting_harm():
    downlink, uplink = links(users=1)
    station = new_station(1)
    track(station, downlink[:, :10], uplink[:, :10])
    state = station.state
    for bit in (0, *range(56, 62)):
        station.state = state
        report = report_of(station, downlink[:, 10], rng())
        report[0, bit] ^= 1
        response = station.step(report).response
        assert response.abs().square().mean() == pytest.approx(1, abs=0.3)
        assert score(response, downlink[:, 10]) > 0.95
        assert station.state.reports.received == 11
        if bit < 60:  # the last two bits are the noise's own
            assert station.state.reports.noise < 6 * state.reports.noise


def test_a_ue_with_four_antennas_reports_one_strong_combination():
    downlink, uplink = links(slots=14, antennas=4)
    downlink[:, :, 0] *= 0.01  # so that the first antenna alone is of no use
    assert track(new_station(), downlink, uplink)[:, -3:].mean() > 0.8


def test_groups_and_a_ues_antennas_are_axes():
    station = tc.LoopStation("1x8x1", SIZE, 2, 40, user_antennas=2, num_groups=2)
    downlink = links(8, 1)[0].view(2, 2, 2, PORTS, SIZE)
    generator = rng()
    for _ in range(9):
        pairs = zip(station.pilots(generator=generator), downlink, strict=True)
        y = torch.stack([tc.PilotOperator(pilots, 1).sample(group) for pilots, group in pairs])
        found = station.step(tc.loop_report(y, 40)).response
    assert tc.sgcs(found.flatten(-2), downlink.flatten(-2)).min() > 0.6


def test_a_saved_state_goes_on_alike_even_without_further_soundings(tmp_path):
    downlink, uplink = links(slots=6)
    first = new_station()
    track(first, downlink[:, :3], uplink[:, :3])
    tc.save_tracker_state(first.state, tmp_path / "loop.npz")
    second = new_station()
    second.state = tc.load_tracker_state(tmp_path / "loop.npz")
    close(track(first, downlink[:, 3:]), track(second, downlink[:, 3:]), 1e-5)
    with pytest.raises(tc.InputError, match="sizes"):
        tc.LoopStation("2x4x1", SIZE).state = first.state
    with pytest.raises(tc.InputError, match="call pilots"):
        first.step(torch.zeros(4, 62))


def test_a_state_of_format_2_opens_as_unpolarised(tmp_path):
    station = tc.LoopStation("1x4x2", SIZE)
    track(station, links(slots=2)[0])
    tc.save_tracker_state(station.state, tmp_path / "new.npz")
    arrays = dict(np.load(tmp_path / "new.npz")) | {"format_version": 2}
    del arrays["loop.belief.polarisation"]
    np.savez(tmp_path / "old.npz", **arrays)
    station.state = tc.load_tracker_state(tmp_path / "old.npz")
    close(station.state.belief.polarisation, np.tile(np.eye(2), (4, 1, 1)))
    close(station.state.smoothed, arrays["loop.smoothed"])


def test_a_state_of_format_1_passes_its_next_refits():
    station = tc.LoopStation("1x4x2", 24, 1, 62)
    station.state = tc.load_tracker_state(RELEASE / "loop_state.npz")
    channel = torch.from_numpy(np.load(RELEASE / "one_antenna.npy"))[:1, 4]
    generator = rng()
    for _ in range(9):
        y = tc.PilotOperator(station.pilots(generator=generator), 1).sample(channel)
        found = station.step(tc.loop_report(y)).response
    assert tc.sgcs(found.mT, channel.mT).min() > 0.95


def test_the_loop_follows_its_input_to_a_second_device():
    downlink, uplink = links(users=1, slots=5, antennas=2)
    expected = track(new_station(1), downlink, uplink)
    with second_device() as tally:
        station = new_station(1)
        generator = DeviceGenerator().manual_seed(rng().initial_seed())
        found = track(station, downlink.to(DEVICE), uplink.to(DEVICE), generator)
        assert station.pilots(generator=generator).symbols.device == DEVICE
        assert station.pilots(generator=rng()).symbols.device.type == "cpu"
        assert station.state.belief.covariance.device == DEVICE
    close(found, expected, 0.02)
    assert tally.calls > 5 * tally.host_calls


def test_a_large_station_allocates_nothing_of_the_size_of_a_covariance():
    with torch.profiler.profile(profile_memory=True) as profile:
        tc.LoopStation("4x8x2", 1024, 1)
    assert max(event.cpu_memory_usage for event in profile.events()) < 20e6


def test_the_schemes_rank_as_expected_under_timing_errors():
    downlink, uplink = (link[:, :, 0] for link in links(4, 12))
    schemes = ["loop", "beamformed-pursuit", "beamformed-predictive", "beamformed-ports", "etype2"]
    options = {"array": "1x4x2", "subbands": 8, "bits": 62, "trials": 4, "warm_up": 8, "ahead": 0}
    options |= {"uplink": uplink, "carrier_ratio": RATIO, "echo_overheads": []}
    options |= {"timing_jitter": 200, "timing_offset": 1500}  # a sample lasts 694 ns
    sgcs = {x["codec"]: x["sgcs"] for x in tc.compare_codecs(downlink, schemes, **options).rows()}
    assert sgcs["loop"] > 0.9
    assert sgcs["beamformed-pursuit"] > sgcs["etype2"]
    assert sgcs["beamformed-predictive"] > sgcs["beamformed-ports"] > sgcs["etype2"]
