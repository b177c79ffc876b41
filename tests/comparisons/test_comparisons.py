"""What every comparison shares: inputs from Python, metrics, the receive axis and the flags."""

import numpy as np
import pytest
import torch
from problems import SMALL, close, plane_waves, rng

import torchcsi as tc
from torchcsi.metrics.intervals import Interval
from torchcsi.metrics.summary import Blocking

WAVES = plane_waves(8, 4, 8, 96, delays=(0.3, 1.1, 2.6))
PANEL = {"array": "1x4x2", "subbands": 4, "bits": [60], "echo_overheads": [], "trials": 8}
FILE = ("--axes", "batch,slot,antenna,subcarrier", "--array", "1x4x2")


def codec_rows(codecs, channel=WAVES, **options):
    rows = tc.compare_codecs(channel, codecs, **{"ahead": 0, **PANEL, **options}).rows()
    return {row["codec"]: row for row in rows}


def values(results, name="nmse_db"):
    return [row[name] for row in results.rows()]


class Signs(tc.Codec):
    """The signs of the first subband's parts."""

    def __init__(self, array, subbands, bits):
        super().__init__(array, subbands, 2 * array.num_ports)

    def encode(self, direction, state):
        self.stash = direction.clone()
        bits = torch.view_as_real(direction[:, 0]).flatten(1) > 0
        direction.zero_()
        return bits, state

    def decode(self, bits, state):
        assert not hasattr(self, "stash")
        first = torch.view_as_complex(bits.view(len(bits), -1, 2) - 0.5)
        return first[:, None].expand(-1, self.subbands, -1), state


def test_sweep_takes_numpy_arrays_three_axes_and_single_numbers():
    options = {"methods": ["ls"], "trials": 4, "num_taps": 8}
    expected = values(tc.sweep(WAVES[:, :1], snrs=[20], **options))
    assert values(tc.sweep(WAVES[:, 0].numpy(), snrs=20, **options)) == expected
    assert values(tc.sweep(WAVES[:, :1, None], snrs=np.array([20]), **options)) == expected
    with pytest.raises(tc.InputError, match="complex responses"):
        tc.sweep(WAVES.real.numpy())
    with pytest.raises(tc.InputError, match="snrs must be a number"):
        tc.sweep(WAVES, snrs="high")


@pytest.mark.parametrize("method", ["s-cosamp@differential", "kalman", "oracle-lmmse", "j-omp"])
def test_snrs_in_one_batch_give_what_each_gives_alone(method):
    sizes = {"num_subcarriers": 128, "num_antennas": 4, "num_taps": 16, "trials": 4, "slots": 3}
    apart = [values(tc.sweep("paper", method, snrs=snr, **sizes))[0] for snr in (0, 25)]
    together = values(tc.sweep("paper", method, snrs=[0, 25], **sizes))
    assert together == pytest.approx(apart, abs=0.05)


def test_extra_trials_go_only_to_methods_whose_rank_is_in_doubt():
    sizes = {"num_subcarriers": 128, "num_antennas": 4, "num_taps": 16, "slots": 1, "snrs": 30}
    clear = tc.sweep("paper", ["s-cosamp", lambda y, theta: 0 * theta.adjoint(y)], **sizes)
    tied = tc.sweep("paper", ["s-cosamp", "oracle-ls"], **sizes)
    assert values(clear, "trials")[0] == 24 < values(tied, "trials")[0]


def test_the_receive_axis_is_user_antennas_in_sweeps_and_in_recover(run, tmp_path):
    users = WAVES.unflatten(0, (4, 2))
    np.save(tmp_path / "h.npy", users.permute(1, 0, 2, 3, 4).numpy())
    options = {"methods": ["ls"], "snrs": 20, "trials": 8, "num_taps": 8}
    expected = values(tc.sweep(WAVES, user_antennas=2, **options))
    axes = "receive,batch,slot,antenna,subcarrier"
    assert values(tc.sweep(tmp_path / "h.npy", axes=axes, **options)) == pytest.approx(expected)
    assert values(tc.sweep(users.transpose(1, 2), **options)) == pytest.approx(expected)
    with pytest.raises(tc.InputError, match="receive has 2 antennas, but --user-antennas is 4"):
        tc.sweep(tmp_path / "h.npy", axes=axes, user_antennas=4)

    pilots = tc.random_pilots(96, 40, 8, generator=rng())
    y = tc.PilotOperator(pilots, 8).sample(users[:1, :, :1])
    sent = {"subcarriers": pilots.subcarriers, "pilots": pilots.symbols}
    np.savez(tmp_path / "y.npz", y=y, num_subcarriers=96, num_taps=8, **sent)
    flags = ("--axes", "batch,receive,slot,pilot", "--method", "angle-delay")
    run("recover", tmp_path / "y.npz", *flags, "--out", tmp_path / "e.npz")
    shared = tc.AngleDelay(user_antennas=2)(y, tc.PilotOperator(pilots, 8))
    close(np.load(tmp_path / "e.npz")["h"], shared.channel)


def test_a_user_with_two_antennas_sends_one_report_for_both():
    users = WAVES.unflatten(0, (4, 2))[:, :, 0]
    parts = users.unflatten(3, (4, 24)).permute(0, 3, 2, 1, 4).flatten(3).numpy()
    best = torch.from_numpy(np.linalg.eigh(parts @ parts.conj().swapaxes(2, 3))[1][..., -1])
    encoders = [tc.Encoder("etype2", "1x4x2", 4, 120) for _ in range(2)]
    encoders[0].step(users)
    encoders[1].encode(best)
    assert tc.sgcs(*(x.reconstruction for x in encoders)).min() > 0.99
    rows = codec_rows(["etype2"], users[:, None], snr=60, user_channel="noisy", trials=4)
    assert rows["unquantised"]["sgcs"] > 0.999


def test_the_net_rate_leaves_out_the_share_that_pilots_take():
    # CSI-RS takes 8 ports' one subcarrier in 12, of the 70 symbols in 5 ms at 15 kHz.
    row = codec_rows(["type1"], metrics=["sum_rate"])["type1"]
    assert row["net_rate"] / row["sum_rate"] == pytest.approx(1 - 8 / 12 / 70)
    # Half of one symbol's subcarriers, of the 7 symbols in 0.5 ms.
    (row,) = tc.sweep(WAVES, "ls", overheads=0.5, metrics=["sum_rate", "net_rate"], trials=4).rows()
    assert row["net_rate"] / row["sum_rate"] == pytest.approx(1 - 0.5 / 7)


def test_perfect_knowledge_of_orthogonal_users_gives_shannons_rate():
    users = torch.fft.fft(torch.eye(4))[:, None, :, None].expand(-1, 1, -1, 32)
    perfect = tc.sweep(users, "ls", metric="rate", snrs=10, overheads=1, trials=4).rows()[-1]
    assert perfect["sum_rate"] == pytest.approx(4 * np.log2(1 + 10), rel=1e-5)


def test_a_late_report_is_scored_against_the_later_channel():
    beams = torch.fft.fft(torch.eye(8))[torch.arange(4) % 2]
    hopping = beams[None, :, :, None].expand(4, -1, -1, 96)
    results = tc.compare_codecs(hopping, ["type1"], **PANEL, ahead=1, warm_up=0, snr=60)
    held = {
        x["age"]: x["sgcs"] for x in results.rows() if x["method"].endswith("/0") and not x["bits"]
    }
    assert held == pytest.approx({0: 1, 1: 0}, abs=1e-3)


def test_lost_reports_leave_the_station_with_nothing_or_the_last_one():
    assert codec_rows(["etype2"], loss=1)["etype2"]["sgcs"] == 0
    some, none = (codec_rows(["etype2"], loss=x, warm_up=3)["etype2"]["sgcs"] for x in (0.2, 0))
    assert some == pytest.approx(none, abs=0.03)


def test_an_own_codec_is_counted_sees_only_bits_and_cannot_alter_the_others():
    def in_place(directions, bits):
        directions[..., 4:] = 0
        return directions

    alone, rows = codec_rows(["etype2"]), codec_rows([Signs, in_place, "etype2"])
    assert (rows["Signs"]["label"], rows["Signs"]["feedback_bits"]) == ("Signs", 16)
    assert 0.1 < rows["Signs"]["sgcs"] < 0.9
    assert rows["in_place"]["label"] == "in_place (bits not counted)"
    assert rows["in_place"]["sgcs_gap"] == pytest.approx(
        rows["in_place"]["sgcs"] - rows["etype2"]["sgcs"]
    )
    assert [rows[name] for name in alone] == list(alone.values())
    built = codec_rows([Signs(tc.AntennaArray(1, 4, 2), 4, 16)])
    assert built["Signs"]["sgcs"] == rows["Signs"]["sgcs"]


def test_a_codec_that_breaks_the_rules_is_named():
    class Floats(Signs):
        def encode(self, direction, state):
            return torch.view_as_real(direction[:, 0]).flatten(1), state

    for codecs, options, cause in (
        ([Floats], {}, "Floats.encode must return zeros and ones"),
        ([Signs], {"bits": [8]}, "Signs needs 16 bits, more than 8"),
        ([lambda directions, bits: directions.abs()], {}, "must return finite complex"),
        (["etype2"], {"metrics": ["nmse"]}, "needs an estimate"),
    ):
        with pytest.raises(tc.InputError, match=cause):
            codec_rows(codecs, **options)


def test_an_interval_of_sgcs_stays_between_zero_and_one():
    assert Interval(0.9, 0.3, 1.5).within(0, 1) == (0.9, 0.3, 1)
    rows = codec_rows(["type1", "predictive"]).values()
    assert all(0 <= x["sgcs_low"] <= x["sgcs"] <= x["sgcs_high"] <= 1 for x in rows)


def test_an_interval_counts_blocks_and_not_their_trials():
    found = Blocking(2, None).of({"sgcs": [0.1, 0.3, 0.5, 0.7, 0.3, 0.5]}, "sgcs")
    half = 4.302653 * np.std([0.2, 0.6, 0.4], ddof=1) / 3**0.5
    assert found == pytest.approx((0.4, 0.4 - half, 0.4 + half))


def test_the_defaults_of_feedback_fit_a_short_file(run, tmp_path):
    for slots, fitted in ((1, (1, 0, 0)), (4, (4, 1, 1))):
        np.save(tmp_path / "h.npy", WAVES[:, :slots].numpy())
        flags = ("--subbands", 4, "--codecs", "type1", "--echo-overheads", "--processes", 1)
        run("feedback", "--channels", tmp_path / "h.npy", *FILE, *flags, "--out", tmp_path)
        settings = tc.Results.load(tmp_path / "feedback.json").record["settings"]
        assert (settings["slots"], settings["warm_up"], settings["ahead"]) == fitted


@pytest.mark.parametrize(
    ("words", "named"),
    [
        ("feedback --speed 30", "--speeds"),
        ("feedback --rho 0.5", "--speeds"),
        ("feedback --doppler-hz 300", "--speeds"),
        ("feedback --channels h.npy --speeds 30", "--channel"),
        ("feedback --echo-overheads --echo-bits 2", "--echo-overheads"),
        ("nmse --channel cdl-c --doppler-hz 300", "--speed"),
        ("nmse --channel uma --delay-spread 1e-6", "cdl-c"),
        ("nmse --speed 30", "--doppler-hz"),
        ("nmse --rho 0.9 --doppler-hz 30", "--rho"),
        ("nmse --figures snr --overheads 0.1", "--overhead sets"),
        ("nmse --figures overhead --snrs 10", "--snr sets"),
        ("nmse --methods tracker --period 2", "@differential"),
        ("nmse --no-predict", "--ahead"),
        ("nmse --axes batch,antenna,tap", "--channels"),
        ("rate --snr 5", "--snrs"),
        ("rate --weights w.npz", "learned"),
        ("pilots --period 2", "--scheme differential"),
        ("recover y.npz --method ls --noise-var 1", "tracker"),
        ("encode h.npy --axes batch,antenna,subcarrier --num-taps 8", "whole band"),
    ],
)
def test_a_flag_without_effect_is_refused_with_the_one_that_has_it(words, named, refused, tmp_path):
    message = refused(*words.split(), "--out", tmp_path / "out.npz")
    assert "has no effect here" in message
    assert named in message.partition("here:")[2]


def test_saved_work_still_resumes_with_a_flag_that_has_no_effect(run, tmp_path):
    (tmp_path / "nmse.partial").mkdir()
    (tmp_path / "nmse.partial/block-0-0.json").touch()
    flags = ("--methods", "ls", "--figures", "snr", "--snrs", 20, "--trials", 3, "--speed", 30)
    assert "no effect" in run("nmse", *SMALL, *flags, "--processes", 1, "--out", tmp_path).err
