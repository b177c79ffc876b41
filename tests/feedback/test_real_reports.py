"""Reports as real stacks send and log them: on PUCCH, as bytes or numbers, and cut short."""

import dataclasses
import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from problems import close, normal, plane_waves

import torchcsi as tc
from torchcsi.feedback.cqi_tables import CQI_TABLES

FOUR_PORTS = ("--array", "1x2x2", "--rank", "1,2,3,4")
AXES = ("--axes", "batch,slot,receive,antenna,subcarrier", "--as-stored")


def text(bits):
    return "".join(str(int(bit)) for bit in bits)


def test_all_pucch_payloads_of_four_ports_decode_and_pack_back():
    config = tc.ReportConfig("type1", "1x2x2", 1, ranks=(1, 2, 3, 4))
    payloads, precoders = [], []
    for rank, i11, last, cqi in itertools.product((1, 2, 3, 4), range(8), range(4), range(16)):
        if rank > 2 and last > 1:
            continue
        # Rank 1 has i2 in two bits, rank 2 has i13 and i2, and the others a zero and a bit of i2.
        pmi = f"{i11:03b}{last:02b}" if rank <= 2 else f"0{i11:03b}{last:b}"
        payload = f"{rank - 1:02b}{pmi}{cqi:04b}"
        report = config.read(payload)
        expected = {"i11": i11, "i12": 0, "i2": [last]}
        if rank == 2:
            expected |= {"i13": last // 2, "i2": [last % 2]}
        assert (report.rank, report.cqi, report.fields) == (rank, cqi, expected)
        assert [text(part) for part in config.write(report)] == [payload, ""]
        payloads.append([int(bit) for bit in payload])
        precoders.append(torch.nn.functional.pad(report.precoder, (0, 4 - rank)))
    assert len(payloads) == 1536
    decoder = tc.Decoder("type1", "1x2x2", 1, rank="auto", pucch=True)
    decoder.step(torch.tensor(payloads))
    close(decoder.precoder, torch.stack(precoders))
    assert (decoder.payload_bits == 11).all()
    with pytest.raises(tc.InputError, match="padding"):
        config.read("11 1 101 1 1100")


@pytest.mark.parametrize(
    "words",
    [
        ("--payload", "11 0 101 1 1100"),
        ("--payload", "d7 80", "--notation", "hex"),
        ("--payload", "0xD7 0x80", "--notation", "hex"),
        ("--payload", "491", "--notation", "number"),
        ("--part1", "11010111100", "--codec", "type1", "--subbands", 1),
    ],
)
def test_a_modems_report_gives_its_fields(words, run):
    lines = run("decode", *words, *FOUR_PORTS, "--cqi-table", 1).out.splitlines()
    assert {"rank: 4", "i11: 5", "i2: [1]", "cqi: 12"} <= set(lines)
    assert lines[-1].startswith("efficiency: 3.9023")


def test_two_parts_can_be_bytes_or_numbers():
    config = tc.ReportConfig("type1", "1x4x2", 1, ranks=(1, 2))
    for part1, part2 in ((b"\x48", b"\x5c"), (0b10010, 0b111010)):
        assert [text(x) for x in config.write(config.read(part1, part2))] == ["01001", "010111"]
    for part1 in (b"\x49", b"\x48\x00", 32, -1):
        with pytest.raises(tc.InputError, match="part 1 has 5 bits"):
            config.read(part1, "010111")


@pytest.fixture
def stored_channels(tmp_path):
    """A file [3 UEs, 2 slots, 2 antennas, 4 ports, 288 subcarriers], and its flags."""
    response = plane_waves(6, 2, 4, 288, delays=(0.3, 2.1)).unflatten(0, (3, 2)).transpose(1, 2)
    np.save(tmp_path / "h.npy", response.numpy())
    return (tmp_path / "h.npy", *AXES, *FOUR_PORTS, "--codec", "type1")


def test_pucch_reports_go_through_files_in_every_notation(stored_channels, run, tmp_path):
    run("encode", *stored_channels, "--pucch", "--subbands", 1, "--out", tmp_path / "r.npz")
    run("decode", tmp_path / "r.npz", "--out", tmp_path / "w.npz")
    expected = dict(np.load(tmp_path / "w.npz"))
    run("encode", *stored_channels, "--subbands", 1, "--out", tmp_path / "pusch.npz")
    run("decode", tmp_path / "pusch.npz", "--out", tmp_path / "w.npz")
    assert np.array_equal(np.load(tmp_path / "w.npz")["precoder"], expected["precoder"])

    bits = np.load(tmp_path / "r.npz")["bits"]
    assert bits.shape == (3, 2, 11)
    numbers = bits @ 2 ** np.arange(11)
    forms = {"bits": bits, "hex": np.packbits(bits, -1), "number": numbers}
    for notation, payload in forms.items():
        np.savez(tmp_path / f"{notation}.npz", payload=payload)
    lines = "\r\n".join(f"{number} # a comment" for number in numbers.flat)
    (tmp_path / "number.log").write_text(f"\ufeff{lines}\r\n\r\n")
    for name in ("bits.npz", "hex.npz", "number.npz", "number.log"):
        flags = ("--pucch", "--notation", name[:-4], *FOUR_PORTS, "--out", tmp_path / "w.npz")
        run("decode", tmp_path / name, *flags)
        found = np.load(tmp_path / "w.npz")
        assert np.array_equal(found["cqi"].ravel(), expected["cqi"].ravel())
        close(found["precoder"].ravel(), expected["precoder"].ravel())


def test_an_error_in_a_file_names_the_report(refused, tmp_path):
    payload = np.zeros((2, 3, 11), np.uint8)
    payload[1, 2, :3] = 1
    np.savez(tmp_path / "r.npz", payload=payload)
    (tmp_path / "r.txt").write_text("00000000000\n\n0000000000\n")
    flags = ("--pucch", *FOUR_PORTS, "--out", tmp_path / "w.npz")
    assert "report [1, 2]" in refused("decode", tmp_path / "r.npz", *flags)
    assert "line 3" in refused("decode", tmp_path / "r.txt", *flags)
    assert not (tmp_path / "w.npz").exists()


def test_a_wideband_pmi_goes_with_subband_cqis(stored_channels, run, tmp_path):
    form = ("--wideband-pmi", "--subband-cqi", "--subband-size", 4)
    run("encode", *stored_channels, *form, "--out", tmp_path / "r.npz")
    run("decode", tmp_path / "r.npz", "--out", tmp_path / "w.npz")
    sent, expected = np.load(tmp_path / "r.npz"), dict(np.load(tmp_path / "w.npz"))
    assert (sent["part1"].shape[2], sent["part2"].shape[2]) == (2 + 4 + 2 * 6, 5)
    np.savez(tmp_path / "log.npz", part1=sent["part1"], part2=sent["part2"])
    flags = (*form, "--prbs", 24, *FOUR_PORTS, "--codec", "type1", "--out", tmp_path / "w.npz")
    run("decode", tmp_path / "log.npz", *flags)
    found = np.load(tmp_path / "w.npz")
    close(found["precoder"].repeat(6, 2), expected["precoder"])
    assert np.array_equal(found["cqi_offsets"], expected["cqi_offsets"])
    assert found["cqi_offsets"].any()


def test_a_wideband_pmi_is_the_best_codeword_over_all_subbands():
    direction = torch.nn.functional.normalize(normal(8, 5, 4), dim=-1)
    ends = (tc.Encoder, tc.Decoder)
    encoder, decoder = (end("type1", "1x2x2", 5, rank=1, wideband_pmi=True) for end in ends)
    found = tc.sgcs(decoder.step(encoder.encode(direction)), direction)
    beams = [np.array([1, np.exp(2j * np.pi * m / 8)]) for m in range(8)]
    words = np.array([np.r_[beam, 1j**n * beam] / 2 for beam in beams for n in range(4)])
    close(found, (abs(direction.numpy() @ words.T) ** 2).mean(1).max(1))


@given(
    st.sampled_from(["etype2-2", "etype2-6", "doppler-7", "port-selection-4", "port-selection-6"]),
    st.integers(1, 4),
    st.integers(9, 30),
)
def test_without_group2_the_coefficients_of_high_priority_remain(codec, rank, subbands):
    family, number = codec.rsplit("-", 1)
    intervals = 4 if family == "doppler" else 1
    config = tc.ReportConfig(family, "2x4x2", subbands, int(number), (rank,), intervals=intervals)
    encoder = tc.Encoder(codec, "2x4x2", subbands, rank=rank, intervals=intervals)
    bits = encoder.encode(normal(1, intervals, rank, subbands, 16, seed=subbands))[0]
    whole = config.read(*bits.tensor_split([encoder.part1_bits]))
    part1, part2 = config.write(whole)

    total = sum(whole.fields["i17"])
    kept = max(0, -(-total // 2) - rank)
    has_bitmap = not (family == "port-selection" and rank <= 2 and all(whole.fields["i17"]))
    group2 = 7 * (total - rank - kept) + has_bitmap * (total // 2)
    short = config.read(part1, part2[:-group2])
    assert short.lacks_group2 and not whole.lacks_group2
    assert short.fields["i25"] == whole.fields["i25"][:kept]
    assert np.array_equal(config.write(short)[1], part2[:-group2])
    assert short.indices.bitmap.sum() == kept + rank
    bitmap = short.indices.bitmap
    close(config.format.layers(short.indices), thinned_layers(config, whole.indices, bitmap))
    as_bytes = config.read(np.packbits(part1).tobytes(), np.packbits(part2[:-group2]).tobytes())
    assert torch.equal(as_bytes.precoder, short.precoder)


def thinned_layers(config, pmi, bitmap):
    """The whole report's layers with only the coefficients in `bitmap`."""
    assert not (bitmap & ~pmi.bitmap).any()
    return config.format.layers(pmi._replace(bitmap=bitmap))


def test_shortened_reports_are_named_as_such(run, refused):
    flags = ("--part1", "0 1001", "--codec", "type1", "--array", "1x4x2", "--rank", "1,2")
    flags += ("--subbands", 3)
    printed = run("decode", *flags, "--part2", "0101 01 11")
    assert "Group 2 of part 2 was left out" in printed.err and "i2: [1, 3]" in printed.out
    config = tc.ReportConfig("type1", "1x4x2", 3, ranks=(1, 2))
    assert config.read("0 1001", "0101 01 11").indices.i2 == [1, 1, 3]
    assert "only its group 0" in refused("decode", *flags, "--part2", "0101")
    assert "needs 10, or 8 without group 2" in refused("decode", *flags, "--part2", "0101 01 1")


def test_padding_in_place_of_group2_is_noticed_or_told_by_its_length(run, tmp_path):
    encoder = tc.Encoder("etype2-6", "1x4x2", 13, rank=1)
    config = tc.ReportConfig("etype2", "1x4x2", 13, 6)
    delays = torch.exp(2j * torch.pi * torch.arange(13)[:, None] * torch.arange(-1, 1) / 13)
    bits = encoder.encode((delays @ normal(2, 8).to(delays))[None])[0].numpy()
    part1, part2 = np.split(bits, [encoder.part1_bits])
    length = sum(
        config.format.group_lengths(1, sum(config.read(part1, part2).fields["i17"]) - 1)[:2]
    )
    part2[length:] = 0
    flags = ("--codec", "etype2-6", "--array", "1x4x2", "--rank", 1, "--subbands", 13)
    for more, note in (({}, "is all zeros"), ({"part2_length": length}, "was left out")):
        np.savez(tmp_path / "r.npz", part1=part1, part2=part2, **more)
        assert note in run("decode", tmp_path / "r.npz", *flags, "--out", tmp_path / "w.npz").err


def reported(gains, snr_db, subcarriers=288, **settings):
    """The decoder after a report of a channel along one beam, with `gains` in its subbands."""
    gains = torch.tensor(gains).repeat_interleave(subcarriers // len(gains))
    response = (gains / 2 + 0j).expand(len(snr_db), 1, 4, -1)
    arguments = ("type1", "1x2x2", 6)
    decoder = tc.Decoder(*arguments, rank=1, **settings)
    decoder.step(tc.Encoder(*arguments, rank=1, **settings).step(response, snr_db=snr_db))
    return decoder


@pytest.mark.parametrize("subcarriers", [288, 3276])
@pytest.mark.parametrize("table", [1, 2])
def test_every_cqi_is_reached_a_little_above_shannons_limit(table, subcarriers):
    pytest.importorskip("sionna")
    snr_db = torch.arange(-15, 60, 0.25)
    cqi = reported([1.0], snr_db, subcarriers, cqi_table=table).cqi
    assert (cqi.diff() >= 0).all() and cqi.unique().tolist() == list(range(16))
    first_db = snr_db[torch.searchsorted(cqi, torch.arange(1, 16))]
    gap_db = first_db - 10 * (2 ** torch.tensor(CQI_TABLES[table].efficiencies[1:]) - 1).log10()
    assert gap_db.min() > 0.3 and gap_db.max() < 4.5


@pytest.mark.parametrize("table", [1, 2])
def test_the_cqi_tables_agree_with_sionnas_mcs_tables(table):
    pytest.importorskip("sionna")
    from torchcsi.feedback.bler import mcs_table

    efficiencies, mcs = CQI_TABLES[table]
    close(mcs_table(number=table).efficiency[list(mcs[2:])], np.array(efficiencies[2:]))


def test_a_subbands_cqi_is_sent_as_its_offset(monkeypatch):
    monkeypatch.setattr("torchcsi.feedback.quality.has_link_abstraction", lambda: False)
    # Without Sionna's tables a rate is 0.75·log2(1 + SINR). These are CQI 8, 9, 10, 12, 7 and 2.
    rates = np.array([3.5, 4.0, 4.6, 5.6, 2.8, 0.5])
    decoder = reported(np.sqrt(2 ** (rates / 0.75) - 1), torch.zeros(1), subband_cqi=True)
    assert decoder.cqi.tolist() == [8]  # their mean is 3.5
    assert decoder.cqi_offsets.tolist() == [[0, 1, 2, 2, 3, 3]]


@pytest.mark.parametrize(("array", "codec"), [("1x3x1", "type1"), ("3x3x1", "etype2-4")])
def test_a_precoder_has_unit_power_on_an_odd_array(array, codec):
    encoder, decoder = (end(codec, array, 5, rank=2) for end in (tc.Encoder, tc.Decoder))
    bits = encoder.encode(normal(1, 2, 5, encoder.array.num_ports))
    decoder.step(bits)
    close(decoder.precoder.norm(dim=2), np.full((1, 5, 2), 0.5**0.5))
    codebook, _, number = codec.partition("-")
    config = tc.ReportConfig(codebook, array, 5, int(number) if number else None, ranks=(2,))
    report = config.read(*bits[0].tensor_split([encoder.part1_bits]))
    close(report.precoder, decoder.precoder[0])


@pytest.mark.parametrize("codec", ["etype2", "predictive"])
def test_later_slots_change_neither_the_pmi_nor_the_cqi(codec, run, tmp_path):
    response = plane_waves(6, 4, 8, 48).unflatten(0, (3, 2)).transpose(1, 2)
    response = response * torch.tensor([1, 1, 9.7, 30]).view(4, 1, 1, 1)
    flags = (*AXES, "--array", "1x4x2", "--subbands", 4, "--codec", codec, "--rank", "1,2")
    sent = []
    for slots in (2, 4):
        np.save(tmp_path / "h.npy", response[:, :slots].numpy())
        run("encode", tmp_path / "h.npy", *flags, "--snr", 5, "--out", tmp_path / "r.npz")
        sent.append(dict(np.load(tmp_path / "r.npz")))
    for name in ("part1", "part2"):
        assert np.array_equal(sent[0][name], sent[1][name][:, :2])


def test_the_snr_of_a_file_holds_at_each_ues_mean_power_so_far(run, tmp_path):
    gains = np.array([[0, 1e-6, 3e-6], [5, 5, 0.5]])
    np.save(tmp_path / "h.npy", gains[..., None, None, None] * np.ones((1, 4, 288), complex))
    flags = (*AXES, "--array", "1x2x2", "--subbands", 6, "--codec", "type1", "--rank", 1)
    run("encode", tmp_path / "h.npy", *flags, "--snr", 9, "--out", tmp_path / "r.npz")
    run("decode", tmp_path / "r.npz", "--out", tmp_path / "w.npz")
    over_mean = torch.tensor([1, 9 / 5, 1, 0.25 / (50.25 / 3)])
    expected = reported([2.0], 9 + 10 * over_mean.log10()).cqi
    assert np.load(tmp_path / "w.npz")["cqi"][:, 1:].ravel().tolist() == expected.tolist()


@pytest.mark.parametrize(
    "words",
    [
        "--subbands 1 --precoders-a-subband 0",
        "--subbands 1 --precoders-per-subband -1 --subband-cqi",
        "--subband-size 4 --blocks 24 --first-block " + "9" * 20,
        "--subband-size 0 --prbs 24",
        "--subband-size 4 --prbs " + "9" * 400,
        "--subbands " + "9" * 400,
        "--subbands 0",
        "--subbands 1 --intervals 0",
        "--subbands 1 --notation hex --part2 5",
        "--subbands 1 --notation number --part2 " + "9" * 5000,
        "--subbands 1 --pucch",
        "--subbands 1 --codec predictive",
    ],
    ids=lambda words: words[:50],
)
def test_bad_flags_of_decode_get_one_line(words, refused):
    report = "--part1 0100 --part2 010111 --codec type1 --rank 1 --array 1x4x2"
    assert refused("decode", *report.split(), *words.split())


def test_settings_answer_to_both_of_their_names():
    part = tc.BandwidthPart(prbs=51, subband_size=4, first_prb=3, precoders_per_subband=2)
    assert part == tc.BandwidthPart(blocks=51, subband_size=4, first_block=3, precoders_a_subband=2)
    assert (part.prbs, part.first_prb, part.precoders_per_subband) == (51, 3, 2)
    assert dataclasses.replace(part, first_prb=1) == dataclasses.replace(part, first_block=1)
    config = tc.ReportConfig("etype2", "2x8x2", 26, 3, precoders_per_subband=2)
    assert config == tc.ReportConfig("etype2", "2x8x2", 26, 3, precoders_a_subband=2)
