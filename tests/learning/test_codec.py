import csv

import numpy as np
import pytest
import torch
from problems import plane_waves, rng

import torchcsi as tc
from torchcsi.feedback.trained import BASELINES, new_codec, save_codec

PANEL = tc.AntennaArray(1, 2, 2)
FILE = ("--axes", "batch,slot,antenna,subcarrier", "--array", "1x2x2", "--subbands", 3)
WITH_MEMORY = '''
import torch
from torch import nn
import torchcsi as tc

class Delta(tc.Codec, nn.Module):
    """Sends the signs of the first subband's change, with a learned step."""

    def __init__(self, array, subbands, bits):
        super().__init__(array, subbands, 2 * array.num_ports)
        self.quantiser = tc.ScalarQuantiser(1)
        self.gain = nn.Parameter(torch.tensor([0.01, 0.01, 0.01]))

    def start(self, users):
        return torch.zeros(users, self.bits)

    def change(self, direction, state):
        first = direction[:, 0] * direction[:, 0, :1].sgn().conj()
        return torch.view_as_real(first).flatten(1) - state

    def add(self, step, state):
        state = state + self.gain.sum() * step
        direction = torch.view_as_complex(state.view(len(state), 1, -1, 2))
        return direction.expand(-1, self.subbands, -1), state

    def forward(self, direction, state):
        return self.add(self.quantiser(self.change(direction, state)), state)

    def encode(self, direction, state):
        bits = self.quantiser.encode(self.change(direction, state))
        return bits, self.decode(bits, state)[1]

    def decode(self, bits, state):
        return self.add(self.quantiser.decode(bits), state)
'''


def first_row(folder):
    with (folder / "comparison.csv").open() as file:
        return next(csv.DictReader(file))


@pytest.mark.parametrize("model", BASELINES)
def test_a_baselines_bits_carry_what_it_was_trained_through(model, tmp_path):
    codec = new_codec(BASELINES[model], PANEL, 3, 21).eval()
    direction = tc.subband_directions(plane_waves(5, 1, 4, 36)[:, 0], 3)
    save_codec(codec, 21, tmp_path / "w.npz", {})
    ends = [
        end(model, PANEL, 3, 21, weights=tmp_path / "w.npz") for end in (tc.Encoder, tc.Decoder)
    ]
    phases = torch.randn(5, 3, 1, generator=rng(), dtype=torch.complex64).sgn()
    bits = ends[0].encode(direction * phases)
    assert bits.shape == (5, 20)
    assert tc.sgcs(ends[1].step(bits), codec(direction)[0]).min() > 0.9999


def test_wrong_weights_are_refused_with_their_cause(tmp_path):
    path = tmp_path / "w.npz"
    save_codec(new_codec(BASELINES["csinet"], PANEL, 3, 20), 20, path, {})
    for arguments, cause in (
        (("transformer", PANEL, 3), "weights of CsiNet, not of Transformer"),
        (("csinet", PANEL, 4), "is for 1x2x2 and 3 subbands"),
    ):
        with pytest.raises(tc.InputError, match=cause):
            tc.Encoder(*arguments, weights=path)
    with pytest.raises(tc.InputError, match="train/codec.py --model csinet"):
        tc.Encoder("csinet", PANEL, 3)
    arrays = dict(np.load(path))
    arrays["quantiser.levels"][0] += 1
    np.savez(path, **arrays)
    with pytest.raises(tc.InputError, match="checksum"):
        tc.load_codec(path)


def test_training_raises_the_sgcs_and_the_weights_join_a_comparison(run, tmp_path):
    pytest.importorskip("lightning")
    response = plane_waves(200, 1, 4, 36, delays=(0.5,))
    tc.CsiDataset.write(tmp_path / "d", response, array="1x2x2", subbands=3)
    flags = ("--model", "csinet", "--bits", 32, "--dataset", tmp_path / "d", "--batch-size", 32)
    run("codec", *flags, "--steps", 60, "--learning-rate", 0.02, "--out", tmp_path)
    row = first_row(tmp_path)
    assert float(row["sgcs"]) > 0.8  # untrained, it has a quarter
    # One 3x3 convolution of two maps with its normalisation, a dense layer, and the four levels.
    assert int(row["ue_parameters"]) == (2 * 2 * 9 + 2) + 4 + (24 * 16 + 16) + 4
    assert int(row["ue_flops"]) == 2 * (2 * 2 * 9 * 12 + 24 * 16)
    assert list(tmp_path.glob("events.out.tfevents*"))

    options = {"array": "1x2x2", "subbands": 3, "echo_overheads": [], "snr": 60, "trials": 8}
    name = f"csinet@{tmp_path}/weights.npz"
    own, _ = tc.compare_codecs(response[-8:], [name], **options).rows()
    assert own["feedback_bits"] == 32
    assert own["sgcs"] == pytest.approx(float(row["sgcs"]), abs=0.1)


def test_an_own_codec_with_memory_is_trained_through_time(run, tmp_path):
    pytest.importorskip("lightning")
    (tmp_path / "mine.py").write_text(WITH_MEMORY)
    np.save(tmp_path / "h.npy", plane_waves(40, 6, 4, 36, delays=(0.5,)).numpy())
    model = f"{tmp_path}/mine.py:Delta"
    flags = ("--channels", tmp_path / "h.npy", *FILE, "--as-stored", "--batch-size", 8)
    printed = run("codec", "--model", model, *flags, "--steps", 20, "--out", tmp_path / "run")
    assert "6 reports each" in printed.out
    # With a single slot the step's size would not matter, and so would not move.
    assert tc.load_codec(tmp_path / "run/weights.npz", model).gain.sum() > 0.05
    with pytest.raises(tc.InputError, match="pass its class"):
        tc.load_codec(tmp_path / "run/weights.npz")


def test_the_pursuit_codec_is_trained_further_and_compared(run, tmp_path):
    pytest.importorskip("lightning")
    tc.CsiDataset.write(tmp_path / "d", plane_waves(20, 2, 8, 36), array="1x4x2", subbands=3)
    flags = ("--model", "pursuit", "--weights", "shipped", "--mix", "sparse", "--most-bits", 44)
    flags += ("--steps", 2, "--batch-size", 2, "--validation-trials", 1, "--learning-rate", 1e-4)
    run("codec", *flags, "--dataset", tmp_path / "d", "--bits", 44, "--out", tmp_path)
    row = first_row(tmp_path)
    assert float(row["sgcs_gap"]) > 0
    assert int(row["ue_flops"]) > int(row["gnb_flops"]) > 0
    assert int(row["gnb_parameters"]) > 0
