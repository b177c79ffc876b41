"""The standard's reports, against bits put together by hand and precoders from its formulas."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from problems import close, normal, plane_waves

import torchcsi as tc
from torchcsi.feedback.codebooks.type1 import codewords
from torchcsi.feedback.directions import user_layers
from torchcsi.feedback.quality import EFFICIENCIES, layer_sinr
from torchcsi.sensing.reference_signals import csi_rs, resource_ports


def beam(m1, m2, columns, rows):
    across = np.exp(2j * np.pi * m1 * np.arange(columns) / (4 * columns))
    return np.kron(across, np.exp(2j * np.pi * m2 * np.arange(rows) / (4 * rows)))


def column(terms, beams, subbands, interval=0.0):
    """Of (row, delay, shift, k1, k2, c); rows from len(beams) on are the second polarisation's."""
    out = np.zeros((subbands, 2, len(beams[0])), complex)
    for row, delay, shift, k1, k2, c in terms:
        turns = np.arange(subbands) * delay / subbands + interval * shift + c / 16
        value = 2 ** ((k1 - 15) / 4 + (k2 - 7) / 2) * np.exp(2j * np.pi * turns)
        out[:, row // len(beams)] += np.outer(value, beams[row % len(beams)])
    out = out.reshape(subbands, -1)
    return out / np.linalg.norm(out, axis=1, keepdims=True)


def check(config, part1, part2, precoder):
    report = config.read(part1, part2 + "000")
    close(report.precoder, precoder, 1e-9)
    assert ["".join(map(str, x)) for x in config.write(report)] == [
        x.replace(" ", "") for x in (part1, part2)
    ]
    return report


def test_type1_sends_even_subbands_before_odd_ones():
    a, other = beam(5, 2, 4, 2), beam(5, 6, 4, 2)
    layers = [[np.r_[a, phi * a], np.r_[other, -phi * other]] for phi in (1j, 1, 1j)]
    config = tc.ReportConfig("type1", "2x4x2", 3, ranks=(1, 2))
    check(config, "1 1001", "0101 010 10 1 1 0", np.transpose(layers, (0, 2, 1)) / 32**0.5)


@pytest.mark.parametrize("rank", [2, 3, 4])
@pytest.mark.parametrize("panel", [(2, 1), (4, 1), (2, 2), (3, 2), (6, 1), (4, 2), (8, 1), (4, 4)])
def test_the_layers_of_every_type1_codeword_are_orthonormal(panel, rank):
    words = codewords(tc.AntennaArray(panel[1], panel[0], 2), rank)
    assert abs(words.conj() @ words.swapaxes(-1, -2) - np.eye(rank)).max() < 1e-9


def test_type1_at_rank_4_has_the_standards_columns():
    a, other = beam(3, 0, 4, 1), beam(3 + 8, 0, 4, 1)  # i13 = 1 is two beams on
    columns = [np.r_[x, sign * 1j * x] for sign in (1, -1) for x in (a, other)]
    config = tc.ReportConfig("type1", "1x4x2", 1, ranks=(4,))
    check(config, "0001", "0011 01 1", np.transpose(columns)[None] / 32**0.5)

    u, theta = beam(5, 2, 2, 2), np.exp(3j * np.pi / 4)  # 16 ports use the beams of half the panel
    halves = [np.r_[u, theta * u], np.r_[u, -theta * u]]
    columns = [np.r_[x, sign * 1j * x] for sign in (1, -1) for x in halves]
    config = tc.ReportConfig("type1", "2x4x2", 1, ranks=(4,))
    check(config, "0001", "101 010 11 1", np.transpose(columns)[None] / 8)


@given(st.integers(1, 4), st.integers(5, 37))
def test_etype2_sends_its_coefficients_in_the_standards_order_of_priority(rank, subbands):
    config = tc.ReportConfig("etype2", "2x4x2", subbands, 6, (rank,))
    (pmi,) = config.search(normal(1, 1, rank, subbands, 16, seed=subbands).numpy())
    # The delays go 0, N3 - 1, 1, N3 - 2 and so on; within one, the beams; within one, the layers.
    delay_order = [x for k in range(subbands) for x in (k, subbands - 1 - k)][:subbands]
    places = sorted(
        np.ndindex(pmi.bitmap.shape),
        key=lambda x: (delay_order.index(pmi.delays[x[0], x[2]]), x[3], x[0]),
    )
    sent = [x for x in places if pmi.bitmap[x] and (x[2], x[3]) != (0, pmi.strongest[x[0]])]
    fields = config.format.fields(pmi)
    assert fields["i17"] == [pmi.bitmap[x] for x in places]
    assert fields["i24"] == [pmi.k2[x] for x in sent]
    assert fields["i25"] == [pmi.c[x] for x in sent]


def test_etype2_at_rank_2_interleaves_the_layers_by_priority():
    beams = [beam(1, 2, 2, 2), beam(5, 6, 2, 2)]  # rotation (1, 2), and beams 0 and 3
    first = column([(1, 0, 0, 15, 7, 0), (2, 4, 0, 12, 5, 3)], beams, 5)
    second = column([(3, 0, 0, 15, 7, 0), (0, 0, 0, 9, 6, 8), (3, 2, 0, 15, 1, 15)], beams, 5)
    # The delays go 0, 4, 2: the bitmap is 01 10 00 01 at delay 0, then 0010, then 0001.
    group0, group1, group2 = (
        "0110 011 01 11",
        "1100 1001 00 10 110 1000 01100001001000",
        "101 001 0011 1111 01",
    )
    config = tc.ReportConfig("etype2", "2x2x2", 5, 2, ranks=(2,), cqi_subbands=2)
    precoder = np.stack([first, second], 2) / 2**0.5
    report = check(config, "0111 11 10 100", f"{group0} {group1} {group2}", precoder)
    assert (report.rank, report.cqi, report.cqi_offsets) == (2, 7, [3, 2])
    assert (report.fields["i12"], report.fields["i18"]) == (3, [1, 3])


def test_a_doppler_report_turns_its_second_shift_from_interval_to_interval():
    beams, terms = (
        [beam(2, 0, 2, 1), beam(6, 0, 2, 1)],
        [(0, 0, 0, 15, 4, 2), (3, 0, 3, 10, 6, 5), (1, 0, 3, 15, 7, 0)],
    )
    precoder = np.stack([column(terms, beams, 4, n / 4) for n in range(4)])[..., None]
    config = tc.ReportConfig("doppler", "1x2x2", 4, 2, intervals=4)
    check(config, "1111 10", "10 01 1010 10 100 0010 1000010 110 0101 1", precoder)


def test_port_selection_leaves_out_a_bitmap_of_all_ones():
    terms = [(0, 0, 0, 8, 1, 1), (1, 0, 0, 8, 7, 2), (2, 0, 0, 15, 7, 0), (3, 0, 0, 15, 3, 4)]
    config = tc.ReportConfig("port-selection", "1x2x2", 3, 4)
    check(
        config,
        "0001 11",
        "10 1000 001 0001 111 011 0010 0100",
        column(terms, np.eye(2), 3)[..., None],
    )


def test_rank_2_has_the_standards_bit_counts():
    found = [tc.ReportConfig("etype2", "2x8x2", 13, n, (2,)).most_bits for n in range(1, 9)]
    assert found == [113, 169, 207, 319, 431, 539, 467, 635]
    assert tc.Encoder("etype2-6", "2x8x2", tc.BandwidthPart(273, 16, 0, 2)).bits == 362


@pytest.mark.parametrize(
    ("part2", "cause"),
    [
        ("10 01 0000 10 100 0010 1000010 110 0101 1", "reserved"),
        ("10 01 1010 11 100 0010 1000010 110 0101 1", "i110 is 3"),
        ("10 01 1010 10 100 0010 1100010 110 0101 1", "differ in their count"),
        ("10 01 1010 10 100 0010 1000010 110 0101", "end within"),
        ("10 01 1010 10 100 0010 1000010 110 0101 1 01", "go on"),
    ],
)
def test_bits_that_no_report_has_are_refused(part2, cause):
    with pytest.raises(tc.InputError, match=cause):
        tc.ReportConfig("doppler", "1x2x2", 4, 2, intervals=4).read("1111 10", part2)


@pytest.mark.parametrize(
    "settings",
    [
        ("etype2", "1x2x2", 13, 3),
        ("etype2", "2x4x2", 13, 7),
        ("etype2", "2x4x2", 3, 1, (3,)),
        ("etype2", "2x8x2", 13, 8, (1, 3)),
        ("port-selection", "2x8x2", 13, 7),
        ("port-selection", "1x6x2", 13, 1),
        ("port-selection", "2x4x2", 13, 2, (1,), 2),
    ],
)
def test_what_the_standard_bars_is_refused(settings):
    with pytest.raises(tc.InputError, match="the standard bars"):
        tc.ReportConfig(*settings)


def test_subbands_are_cut_on_the_carriers_grid():
    assert tc.BandwidthPart(51, 4, 3).precoder_widths == (1, *[4] * 12, 2)
    part = tc.BandwidthPart(273, 16, precoders_a_subband=2)
    assert (part.cqi_widths, part.precoder_widths) == ((*[16] * 17, 1), (*[8] * 34, 1))
    with pytest.raises(tc.InputError, match="16 or 32"):
        tc.BandwidthPart(273, 8)


def test_csi_rs_has_the_standards_covers_and_port_maps():
    pilots = csi_rs(12, 32, generator=torch.Generator(), group=8, starts=(0, 4, 6, 10))
    sent = pilots.symbols[8:16, 8:16] / pilots.symbols[8:16, 8:9]
    assert pilots.subcarriers[8:16].tolist() == [4, 5] * 4
    close(sent[:, 5], np.kron([1, 1, -1, -1], [1, -1]))
    assert resource_ports(tc.AntennaArray(3, 8, 2), 2, "columns")[1, 11:13].tolist() == [23, 36]
    assert resource_ports(tc.AntennaArray(4, 8, 2), 2, "rows")[1, :4].tolist() == [2, 3, 6, 7]


@given(
    st.sampled_from(["type1", "etype2-1", "etype2-6", "doppler-2", "port-selection-6"]),
    st.integers(1, 4),
    st.integers(5, 37),
    st.sampled_from(["1x4x2", "2x4x2", "4x8x2"]),
)
def test_what_the_encoder_sends_is_a_valid_report_of_its_precoder(codec, rank, subbands, array):
    family, _, number = codec.rpartition("-") if codec != "type1" else (codec, "", 0)
    more = {"doppler": {"intervals": 4}, "port-selection": {"window": 4}}.get(family, {})
    encoder, decoder = (
        end(codec, array, subbands, rank=rank, **more) for end in (tc.Encoder, tc.Decoder)
    )
    shape = (1, encoder.intervals, rank, subbands, encoder.array.num_ports)
    bits = encoder.encode(torch.nn.functional.normalize(normal(*shape, seed=subbands), dim=-1))
    decoder.step(bits)
    config = tc.ReportConfig(family, array, subbands, int(number) or None, (rank,), **more)
    report = config.read(*bits[0].tensor_split([encoder.part1_bits]))
    close(decoder.precoder[0], report.precoder)
    assert len(config.write(report)[1]) == decoder.part2_length


def users(count=4, slots=1, antennas=4):
    return plane_waves(count * antennas, slots, 16, 96, delays=(0.3, 1.1)).unflatten(0, (count, -1))


@pytest.mark.parametrize(
    ("codec", "level"), [("etype2-6", 0.82), ("port-selection-8", 0.8), ("predictive", 0.85)]
)
def test_each_layer_follows_the_conjugate_of_its_eigenvector(codec, level):
    response = users(2, 5, 2) * torch.tensor([1, 0.5])[:, None, None, None]
    encoder, decoder = (end(codec, "1x8x2", 8, 600, rank=2) for end in (tc.Encoder, tc.Decoder))
    for slot in response.unbind(2):
        decoder.step(encoder.step(slot))
    rows = slot.unflatten(3, (8, -1)).permute(0, 3, 1, 4, 2).flatten(2, 3).numpy()
    ideal = torch.from_numpy(np.linalg.svd(rows)[2][:, :, :2].conj())
    assert tc.sgcs(decoder.precoder.mT, ideal).mean() > level
    close(decoder.precoder.norm(dim=2), np.full((2, 8, 2), 0.5**0.5))


def test_the_doppler_codebook_follows_a_channel_that_turns():
    paths = users(2, 1, 2)[:, :, 0]
    turns = torch.exp(0.5j * torch.pi * torch.arange(16))[:, None, None]
    response = paths[:, :1] + turns * paths[:, 1:]
    ends = (
        tc.Encoder("doppler-7", "1x8x2", 8, ahead=1, intervals=4),
        tc.Decoder("doppler-7", "1x8x2", 8, intervals=4),
    )
    for slot in response[:, :12].unbind(1):
        ends[1].step(ends[0].step(slot))
    truth = tc.subband_directions(response, 8)
    assert tc.sgcs(ends[1].layers[:, :, 0], truth[:, 12:]).mean() > 0.8
    assert tc.sgcs(truth[:, 11:12].expand(-1, 4, -1, -1), truth[:, 12:]).mean() < 0.65


def test_the_sinr_is_that_of_the_mmse_receiver():
    channel, precoder = normal(2, 3, 6), normal(6, 4, seed=1)
    heard = (channel @ precoder).numpy()[1]
    others = np.delete(heard, 3, 1)
    expected = heard[:, 3].conj() @ np.linalg.solve(
        others @ others.conj().T + 0.7 * np.eye(3), heard[:, 3]
    )
    assert layer_sinr(channel, precoder, 0.7)[1, 1] == pytest.approx(expected.real)


@pytest.mark.parametrize("sionna", [False, True])
def test_rank_and_cqi_rise_with_the_snr_and_stay_below_shannon(sionna, monkeypatch):
    monkeypatch.setattr("torchcsi.feedback.quality.has_link_abstraction", lambda: sionna)
    response, found = users()[:, :, 0], []
    for snr in (-8, 15):
        settings = {"rank": "auto", "subband_cqi": True}
        decoder = tc.Decoder("etype2-6", "1x8x2", 4, **settings)
        decoder.step(tc.Encoder("etype2-6", "1x8x2", 4, snr_db=snr, **settings).step(response))
        heard = response.movedim(-1, 1) @ decoder.precoder.repeat_interleave(24, 1)
        capacity = (
            torch.linalg.det(torch.eye(4) + heard.mH @ heard * 10 ** (snr / 10)).real.log2().mean(1)
        )
        sent = decoder.rank * torch.tensor(EFFICIENCIES)[decoder.cqi]
        assert ((0.3 * capacity < sent) & (sent < capacity)).all()
        found.append(decoder.rank.float().mean())
    assert found[0] < 2.5 and found[1] >= 3


def test_the_commands_write_and_read_the_standards_parts(run, refused, tmp_path):
    response, reports, out = users(2, 2).transpose(1, 2), tmp_path / "r.npz", tmp_path / "w.npz"
    np.save(tmp_path / "h.npy", response.repeat_interleave(3, -1).numpy())
    config = (
        "--array",
        "1x8x2",
        "--codec",
        "etype2-4",
        "--rank",
        2,
        "--subband-size",
        4,
        "--first-block",
        2,
    )
    flags = (
        "encode",
        tmp_path / "h.npy",
        "--axes",
        "batch,slot,receive,antenna,subcarrier",
        "--as-stored",
    )
    run(*flags, *config, "--out", reports)
    run("decode", reports, "--out", out)
    sent, found = np.load(reports), dict(np.load(out))
    assert found["precoder"].shape == (2, 2, 7, 16, 2) and (found["rank"] == 2).all()
    ideal = user_layers(response.repeat_interleave(3, -1), tc.BandwidthPart(24, 4, 2), 1)[:, :, 0]
    assert tc.sgcs(torch.from_numpy(found["direction"]), ideal).mean() > 0.6
    parts = [sent["part1"][1, 1], sent["part2"][1, 1, : sent["part2_length"][1, 1]]]
    part1, part2 = ("".join(map(str, x)) for x in parts)
    foreign = ("decode", "--part1", part1, *config, "--blocks", 24, "--out", out)
    assert f"cqi: {found['cqi'][1, 1]}" in run(*foreign, "--part2", part2).out
    close(np.load(out)["precoder"], found["precoder"][1, 1])
    assert "no valid report" in refused(*foreign, "--part2", part2[:-1])


def test_fresh_reports_meet_their_cqi_and_stale_ones_do_not():
    response = plane_waves(32, 1, 16, 96, delays=(0.3, 1.1)).view(8, 1, 4, 16, 96)
    response = torch.cat([response, response.roll(1, 0)], 1)  # another channel in the second slot
    options = {
        "array": "1x8x2",
        "subbands": 4,
        "bits": 400,
        "speed_bits": 400,
        "trials": 8,
        "snr": 10,
    }
    rows = tc.compare_codecs(
        response, "etype2", rank="auto", metrics="shannon_rate", **options
    ).rows()
    fresh, _, stale, *_ = rows
    assert fresh["block_errors"] < 0.1 and stale["block_errors"] > 0.8
    assert 0.5 < fresh["throughput"] / fresh["shannon_rate"] < 0.9
    assert stale["throughput"] < 0.2 * fresh["throughput"]


def test_a_longer_period_spends_fewer_bits_a_second_on_older_reports():
    paths = users(8, 1, 2)[:, :, 0]
    response = paths[:, :1] + torch.exp(0.4j * torch.arange(12))[:, None, None] * paths[:, 1:]
    options = {"array": "1x8x2", "subbands": 4, "bits": 200, "trials": 8, "warm_up": 8, "ahead": 0}
    results = tc.compare_codecs(response, "etype2", periods=[5, 20], echo_overheads=[], **options)
    every, held, predicted, *_ = results.rows()
    assert held["kbit_per_s"] == every["kbit_per_s"] / 4 == every["feedback_bits"] / 20
    assert held["sgcs"] + 0.03 < predicted["sgcs"] < every["sgcs"]
    assert results.plot(curve="period").get_xlabel() == "Report period (ms)"


def test_only_the_default_budgets_grow_with_the_rank():
    options = {"array": "1x4x2", "subbands": 3, "trials": 8, "slots": 1, "rank": 2}

    def most_bits(**typed):
        rows = tc.compare_codecs(users(8, 2)[..., :8, :], "predictive", **options, **typed).rows()
        return max(row["feedback_bits"] for row in rows if row["codec"] == "predictive")

    assert most_bits() - most_bits(bits=[62, 111, 168, 279]) == pytest.approx(279, abs=4)
    with pytest.raises(tc.InputError, match="the echo"):
        most_bits(echo_overheads=[0.05, 0.1])
