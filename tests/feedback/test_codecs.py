import json
import os
import subprocess
import sys

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from problems import close, plane_waves, rng

import torchcsi as tc

AXES = ("--axes", "batch,slot,antenna,subcarrier", "--array", "2x4x2", "--subbands", 6)


def walking(slots):
    return plane_waves(2, slots, 16, 96, delays=(0.3, 1.1, 2.6, 3.2, 4.4, 5.1))


def test_directions_are_the_dominant_eigenvectors():
    parts = walking(1).view(2, 16, 6, 16).transpose(1, 2).numpy()
    expected = np.linalg.eigh(parts @ parts.conj().swapaxes(2, 3))[1][..., -1]
    found = tc.subband_directions(walking(1)[:, 0] * 1e-12, 6)
    close(tc.sgcs(found, torch.from_numpy(expected)), np.ones(2), 1e-3)


def test_a_large_panels_directions_are_too_and_have_a_real_peak():
    response = plane_waves(2, 1, 64, 96, delays=(0.3, 1.1, 2.6, 3.2, 4.4, 5.1))[:, 0]
    response[1, :, :16] = 0
    parts = response.view(2, 64, 6, 16).transpose(1, 2).numpy()
    expected = np.linalg.eigh(parts @ parts.conj().swapaxes(2, 3))[1][..., -1]
    found = tc.subband_directions(response * 1e-12, 6)
    close(tc.sgcs(found, torch.from_numpy(expected)), [1, 5 / 6], 1e-3)
    close(found[0].real.amax(1), found[0].abs().amax(1), 1e-3)
    close(found.norm(dim=2), [[1] * 6, [0] + [1] * 5])


def test_etype2_has_the_standards_bit_counts():
    found = [tc.Encoder(f"etype2-{n}", "2x8x2", 13).bits for n in range(1, 9)]
    assert found == [62, 91, 111, 168, 225, 279, 243, 328]


@given(
    st.integers(5, 37),
    st.sampled_from(["type1", "etype2-1", "etype2-5", "etype2-6"]),
    st.integers(0, 7),
)
def test_a_codeword_of_the_standard_comes_back_whole(subbands, codec, beam):
    line = np.exp(2j * np.pi * beam * np.arange(4) / 16)
    turns = np.exp(2j * np.pi * np.random.default_rng(beam).random((1, subbands, 1)))
    direction = torch.from_numpy(turns * np.r_[line, 1j * line] / 8**0.5)
    settings = (codec, "1x4x2", subbands, 2000)
    assert (
        tc.sgcs(tc.Decoder(*settings).step(tc.Encoder(*settings).encode(direction)), direction)
        > 0.99
    )


def test_the_codec_stays_in_step_through_losses_and_beats_etype2():
    response, scores = walking(20), {}
    lost = torch.rand(20, 2, generator=rng()) < 0.15
    for codec in ("etype2", "predictive"):
        encoder, decoder = tc.Encoder(codec, "2x4x2", 6, 50), tc.Decoder(codec, "2x4x2", 6, 50)
        for slot, gone in zip(response.unbind(1), lost, strict=True):
            found = decoder.step(encoder.step(slot) * ~gone[:, None], gone)
            encoder.lost(gone)
            assert torch.equal(found[~gone], encoder.reconstruction[~gone])
        scores[codec] = tc.sgcs(found, tc.subband_directions(slot, 6)).mean()
    assert scores["predictive"] > scores["etype2"] + 0.1


def test_another_process_decodes_a_file_and_altered_ones_are_refused(run, refused, tmp_path):
    response, reports, out = walking(40), tmp_path / "reports.npz", tmp_path / "w.npz"
    response[1, :3] = 0
    np.save(tmp_path / "h.npy", response.numpy())
    flags = ("encode", tmp_path / "h.npy", *AXES, "--ahead", 1, "--out", reports)
    assert "needs at least" in refused(*flags, "--bits", 10)
    run(*flags, "--bits", 60)
    command = [sys.executable, "-m", "torchcsi", "decode", reports, "--out", out]
    subprocess.run(command, check=True, timeout=200, env=os.environ | {"OMP_NUM_THREADS": "3"})
    decoder, found = tc.Decoder("predictive", "2x4x2", 6, 60), np.load(out)["direction"]
    for t in range(40):
        direction = decoder.step(torch.from_numpy(np.load(reports)["bits"][:, t]))
        close(found[:, t], direction, 1e-6)
    assert tc.sgcs(direction, tc.subband_directions(response[:, -1], 6)).min() > 0.8
    stored = dict(np.load(reports))
    stored["bits"][0, 5, 7] ^= 1
    np.savez(reports, **stored)
    assert "altered" in refused("decode", reports, "--out", out)


def test_a_users_codec_joins_the_comparison(run, tmp_path):
    np.save(tmp_path / "h.npy", plane_waves(8, 4, 16, 96, delays=(0.3, 1.1, 2.6)).numpy())
    (tmp_path / "own.py").write_text("def exact(directions, bits):\n    return directions")
    flags = ("--codecs", "type1", f"{tmp_path}/own.py:exact", "--slots", 4, "--warm-up", 1)
    flags += ("--bits", 60, "--trials", 8, "--echo-overheads", 0.3, "--processes", 1)
    run("feedback", "--channels", tmp_path / "h.npy", *AXES, *flags, "--out", tmp_path)
    type1, own, echo, *_ = json.loads((tmp_path / "feedback.json").read_text())["results"]
    assert type1["sgcs"] < 0.8 < own["sgcs"] == pytest.approx(1, abs=0.03)
    assert echo["bits"] == 2 * 3 * 29
    assert (tmp_path / "feedback_rate.png").exists()


def test_with_refresh_the_ends_meet_again_after_a_loss_that_nobody_announced():
    ends = (tc.Encoder, tc.Decoder)
    encoder, decoder = (end("predictive", "2x4x2", 6, 60, refresh=4) for end in ends)
    agree = []
    for t, slot in enumerate(walking(6).unbind(1)):
        found = decoder.step(encoder.step(slot), torch.tensor([t == 3] * 2))
        agree.append(torch.equal(found, encoder.reconstruction))
    assert agree == [True, True, True, False, True, True]


def test_a_budget_too_small_for_each_layer_says_that_they_share_it():
    with pytest.raises(tc.InputError, match="2 layers share the 120 bits"):
        tc.Encoder("predictive", "2x8x2", 13, 120, rank=2)
