"""The simulator gives every scheme the same conditions, and counts what each one spends."""

from functools import cache

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from problems import close, rng

import torchcsi as tc
from torchcsi.channels.scenario import Scenario
from torchcsi.channels.source import Channels, StoredSource, TensorStore
from torchcsi.link.air import Air
from torchcsi.link.conditions import Conditions
from torchcsi.link.registry import SCHEMES
from torchcsi.link.schedule import Schedule
from torchcsi.link.signals import BeamformedCsiRs
from torchcsi.tensors import seeded

PORTS = 8
SIZE = 96
SLOTS = 6
PANEL = {"array": "1x4x2", "subbands": 4, "bits": [62], "echo_overheads": [], "trials": 4}


def rays(carrier_ratio):
    """Four UEs [4, SLOTS, PORTS, SIZE], each with three paths that turn at their own rates."""
    random = np.random.default_rng(0)
    angle, spin, delay = random.uniform(-1, 1, (3, 4, 3, 1, 1, 1))
    phase = np.random.default_rng(int(100 * carrier_ratio)).uniform(0, 7, (4, 3, 1, 2, 1, 1))
    slot, column, subcarrier = np.ogrid[:SLOTS, :4, :SIZE]
    turn = 3 * carrier_ratio * angle * column + 0.3 * spin * slot
    turn = turn - 2 * np.pi * (2 + 2 * delay) * subcarrier / SIZE
    response = np.exp(1j * (turn[:, :, :, None] + phase)).sum(1)
    return torch.from_numpy(response.reshape(4, SLOTS, PORTS, SIZE)).to(torch.complex64)


DOWNLINK = rays(1)
UPLINK = rays(0.91)
EVERY_SCHEME = ["predictive", *SCHEMES]  # every codec runs through the same scheme


@cache
def scores(**conditions):
    """The SGCS of every scheme as it was measured, by its name, delay and period."""
    options = {**PANEL, "ahead": 0, "slots": 4, "warm_up": 2, "uplink": UPLINK, **conditions}
    if options["ahead"]:
        options["speed_bits"] = [62]
    rows = tc.compare_codecs(DOWNLINK, EVERY_SCHEME, **options).rows()
    return {(x["codec"], x["age"], x["period_ms"]): x["sgcs"] for x in rows if not x["predicts"]}


@pytest.mark.parametrize("scheme", EVERY_SCHEME)
def test_every_scheme_responds_to_loss_delay_period_snr_and_timing(scheme):
    usual = scores(ahead=1)[scheme, 0, 5]
    assert usual > 0.4  # a random direction has an eighth
    assert scores(loss=1)[scheme, 0, 5] < 0.3
    assert scores(ahead=1)[scheme, 1, 5] < usual - 0.002
    assert scores(periods=(15,))[scheme, 0, 15] < usual - 0.002
    assert scores(snr=-20)[scheme, 0, 5] < usual - 0.1
    # A UE on CSI-RS follows its own timing, so only errors beyond the comb's reach harm it much.
    assert scores(timing_jitter=20000)[scheme, 0, 5] < usual - 0.001


def air_of(response, uplink=None, sinr_db=None, **conditions):
    """For responses [B, T, R, M, N]."""
    users, _, antennas, ports, size = response.shape
    source = StoredSource(TensorStore(response[:, :, 0]), antennas, 0, users)
    scenario = Scenario("test", source, tc.AntennaArray(1, ports), size, 4, 70)
    channels = Channels(response, True, uplink=uplink, sinr_db=sinr_db)
    return Air(channels, scenario, Conditions(**conditions), 15e3, seeded)


def test_timing_errors_have_the_given_spread():
    flat = torch.ones(400, 8, 1, 1, 24, dtype=torch.complex64)
    for name, between_ues, between_slots in (("offset", 200 / 3**0.5, 0), ("jitter", 200, 200)):
        air = air_of(flat, snr=200, user_channel="noisy", **{f"timing_{name}": 200})
        response = air.ue_estimates[:, :, 0, 0]
        error_ns = -(response[..., 1] / response[..., 0]).angle() / (2 * np.pi * 15e3) * 1e9
        assert error_ns[:, 0].std() == pytest.approx(between_ues, rel=0.1)
        assert error_ns.var(1).mean().sqrt() == pytest.approx(between_slots, rel=0.1, abs=0.1)
        assert abs(error_ns.mean()) < 20


def test_each_ue_has_its_own_noise_on_every_kind_of_pilot():
    ones = torch.ones(2, 1, 64, 4, 240, dtype=torch.complex64)
    air = air_of(ones[:, :, :16], sinr_db=torch.tensor([0.0, 10.0]), user_channel="noisy")
    variance = torch.tensor([1, 0.1])
    close((air.ue_estimates - 1).flatten(1).var(1), variance, 0.05)

    pilots = tc.Pilots(torch.arange(240), torch.ones(240, 4, dtype=torch.complex64), 240)
    close((air.receive_pilots(0, pilots).values - 4).flatten(1).var(1), 4 * variance, 0.05)

    # Ten resource elements per port, and the gain of four antennas.
    gains = air.receive_ports(0, BeamformedCsiRs(ones[:, 0])).gains.sum(-1)
    close((gains - 1).abs().square().mean((1, 2)), variance / 40, 0.1)


def test_a_sounding_is_the_uplink_on_every_fourth_subcarrier_at_its_own_snr():
    uplink = torch.arange(1, 401).expand(4, 2, 1, 8, -1) * (1 + 0j)
    sounding = air_of(0 * uplink, uplink, sounding_snr=10, timing_jitter=500).sounding(1)
    assert sounding.subcarriers.tolist() == list(range(0, 400, 4))
    assert (sounding.response - uplink[:, 1, ..., ::4]).var() == pytest.approx(0.1, rel=0.1)


@given(st.integers(0, 8), st.integers(1, 5), st.integers(0, 3), st.integers(0, 4), st.booleans())
def test_the_report_in_use_is_the_newest_that_has_arrived(warm_up, period, delay, phase, memory):
    phase = phase % min(period, warm_up + 1)
    aheads = tuple(range(delay, delay + period))
    schedule = Schedule(
        num_slots=16, warm_up=warm_up, period=period, delay=delay, phase=phase, aheads=aheads
    )
    slots = schedule.report_slots(memory, loss=0)
    assert slots.start == ((warm_up - phase) % period if memory else warm_up - phase)
    reports, intervals = schedule.in_use(slots)
    for now, report, interval in zip(
        range(16)[schedule.scored_slots], reports, intervals, strict=True
    ):
        assert slots[report] == max(slot for slot in slots if slot + delay <= now)
        assert slots[report] + aheads[interval] == now


@pytest.mark.parametrize("loss", [0.1, 0.5, 0.8, 1])
def test_a_scheme_without_memory_starts_early_enough_to_outlast_its_losses(loss):
    slots = Schedule(num_slots=41, warm_up=40).report_slots(has_memory=False, loss=loss)
    assert len(slots) == 41 or loss ** len(slots) < 0.002


def test_a_slot_that_a_file_did_not_measure_gets_no_noise():
    response = torch.ones(2, 1, 1, 4, 24, dtype=torch.complex64)
    response[0] = 0
    received = air_of(response).receive_pilots(0, tc.random_pilots(24, 8, 4, generator=rng()))
    assert received.values.flatten(1).any(1).tolist() == [False, True]


class SignsOfPilots(tc.Scheme):
    """Sends each port alone on one subcarrier, and reports the signs."""

    def pilots(self, generator):
        symbols = PORTS**0.5 * torch.eye(PORTS, dtype=torch.complex64)
        return tc.Pilots(torch.arange(PORTS) + SIZE // 2, symbols, SIZE)

    def report(self, received):
        self.seen = received
        return torch.view_as_real(received.values[:, 0]).flatten(1) > 0

    def update(self, report, lost):
        assert not hasattr(self, "seen")
        assert not report[lost].any()
        direction = torch.view_as_complex(report.view(-1, 1, PORTS, 2) - 0.5)
        return direction.expand(-1, 4, -1) * ~lost[:, None, None]


def first_row(codecs, channel=DOWNLINK, **options):
    return tc.compare_codecs(channel, codecs, **{**PANEL, "ahead": 0, **options}).rows()[0]


def test_an_own_scheme_is_counted_and_its_ends_share_only_bits():
    beams = torch.tensor([1 + 1j, 1 - 1j, -1 + 1j])[torch.randint(3, (4, PORTS), generator=rng())]
    still = beams[:, None, :, None].expand(-1, 12, -1, SIZE)
    row = first_row([SignsOfPilots], still, loss=0.3, warm_up=8)
    assert row["label"] == "SignsOfPilots"
    assert row["feedback_bits"] == 16
    assert row["sgcs"] == pytest.approx(1)


def test_a_scheme_that_breaks_the_rules_is_named():
    class Floats(SignsOfPilots):
        def report(self, received):
            return received.values[:, 0].real

    class Loud(SignsOfPilots):
        def pilots(self, generator):
            return tc.Pilots(torch.arange(4), torch.full((4, PORTS), 2 + 0j), SIZE)

    class Wideband(SignsOfPilots):
        def update(self, report, lost):
            return super().update(report, lost)[:, 0]

    for scheme, options, cause in (
        (Floats, {}, "Floats.report must return zeros and ones"),
        (SignsOfPilots, {"bits": [15]}, "returned 16 bits, more than 15"),
        (Loud, {}, "these have 32"),
        (Wideband, {}, "Wideband.update must return finite complex directions"),
        (SignsOfPilots(None), {}, "pass the class"),
    ):
        with pytest.raises(tc.InputError, match=cause):
            first_row([scheme], **options)


@pytest.mark.parametrize(
    ("codec", "options", "pilots", "soundings"),
    [
        ("type1", {}, 8 * 8, 0),
        ("type1", {"csi_rs_density": 0.5}, 8 * 4, 0),
        ("type1", {"periods": [10]}, 8 * 4, 0),
        (SignsOfPilots, {"periods": [10]}, 4, 0),
        ("loop-without-uplink", {"cell_users": 8}, 2 * 121, 0),
        ("loop", {"uplink": UPLINK, "sounding_period": 2}, 121, 12),
        ("beamformed-ports", {"uplink": UPLINK, "bits": [279], "cell_users": 5}, 5 * 16 * 4, 24),
    ],
)
def test_pilots_and_soundings_are_charged_per_slot(codec, options, pilots, soundings):
    row = first_row([codec], DOWNLINK, slots=2, metrics=["sum_rate"], **options)
    assert row["pilot_elements"] == pilots
    assert row["sounding_elements"] == soundings
    assert row["net_rate"] == pytest.approx(row["sum_rate"] * (1 - pilots / (70 * SIZE)))


def test_a_ue_that_predicts_pays_for_csi_rs_in_every_slot():
    rows = tc.compare_codecs(DOWNLINK, ["type1"], **PANEL, ahead=0, periods=[15]).rows()
    assert [row["pilot_elements"] for row in rows[:2]] == pytest.approx([64 / 3, 64])
    assert [row["predicts"] for row in rows[:2]] == [False, True]


def test_labels_change_nothing_but_the_names():
    labelled = {"Old": "type1", "Rel-16": "etype2", "Ours": "predictive", "Aimed": "loop"}
    options = {**PANEL, "bits": [62, 80], "ahead": 0, "uplink": UPLINK, "slots": 2}
    plain = tc.compare_codecs(DOWNLINK, list(labelled.values()), **options).rows()
    named = tc.compare_codecs(DOWNLINK, labelled, **options).rows()
    for key in ("sgcs", "sgcs_gap", "feedback_bits"):
        assert [row.get(key) for row in named] == [row.get(key) for row in plain]
    assert named[3]["label"] == "Ours"
    assert named[3]["sgcs_gap"] == pytest.approx(named[3]["sgcs"] - named[1]["sgcs"])


def test_a_rate_of_more_ues_than_the_input_has_comes_with_a_note():
    for count in (2, 4):
        codecs = tc.compare_codecs(DOWNLINK[:count], ["type1"], **PANEL, slots=1)
        rate = tc.sweep(DOWNLINK[:count], "ls", metric="rate", snrs=20, overheads=1, trials=4)
        for results in (codecs, rate):
            assert ("copies" in str(results)) == (count < 4)


def test_a_networks_ues_have_their_own_sinr_and_late_reports():
    pytest.importorskip("sionna")
    options = {"array": "1x2x2", "num_subcarriers": 48, "subbands": 2, "slots": 1, "trials": 8}
    options |= {"echo_overheads": [], "user_channel": "noisy", "metrics": ["shannon_rate"]}
    results = tc.compare_codecs("dense-urban", ["type1"], speeds=[0, 120], **options)
    still, fast = (x["samples"]["unquantised/0/0/0"] for x in results.record["points"])
    assert np.mean(fast["sgcs"]) < np.mean(still["sgcs"]) - 0.03
    assert max(still["shannon_rate"]) > min(still["shannon_rate"]) + 2
