"""Codecs of a user's own: states, lengths, joint layers, modules, weights and devices."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from problems import close, normal, plane_waves, rng
from second_device import DEVICE, second_device
from torch import nn

import torchcsi as tc
from torchcsi.feedback.csi import measured_layers, unquantised_csi
from torchcsi.feedback.registry import CODECS, CodecSpec
from torchcsi.unused import NoEffectWarning

SETTINGS = ("1x2x2", 3)


def signs(direction):
    """[..., 3 subbands, 4 ports] to [..., 8] bits, of the first subband."""
    return (torch.view_as_real(direction[..., 0, :]).flatten(-2) > 0).to(torch.uint8)


def from_signs(bits):
    first = torch.view_as_complex(bits.unflatten(-1, (1, 4, 2)) - 0.5)
    return first.expand(*bits.shape[:-1], 3, 4)


def channels(users=6, slots=1):
    """[users, slots, 2 antennas, 4 ports, 36 subcarriers]."""
    return normal(users, slots, 2, 4, 1).to(torch.complex64).expand(-1, -1, -1, -1, 36)


class Pair(NamedTuple):
    last: torch.Tensor
    nothing: None


@dataclass(frozen=True)
class Record:
    last: torch.Tensor


# Each form of state, with how to wrap a tensor in it and how to get that back.
STATES = {
    "tensor": (lambda x: x, lambda state: state),
    "array": (lambda x: x.numpy(), torch.from_numpy),
    "tuple": (lambda x: (x, x.numpy()), lambda state: state[0]),
    "dict": (lambda x: {"last": x}, lambda state: state["last"]),
    "named tuple": (lambda x: Pair(x, None), lambda state: state.last),
    "nested": (lambda x: [{"a": Record(x)}, ()], lambda state: state[0]["a"].last),
}


class Flips(tc.Codec):
    """Sends which signs have changed, so the ends agree only if their states do."""

    form = "tensor"

    def __init__(self, array, subbands, bits):
        super().__init__(array, subbands, 8)

    def start(self, users):
        return STATES[self.form][0](torch.zeros(users, 8, dtype=torch.uint8))

    def encode(self, direction, state):
        wrap, unwrap = STATES[self.form]
        return signs(direction) ^ unwrap(state), wrap(signs(direction))

    def decode(self, bits, state):
        wrap, unwrap = STATES[self.form]
        return from_signs(bits ^ unwrap(state)), wrap(bits ^ unwrap(state))


@pytest.mark.parametrize("form", STATES)
def test_any_state_stays_in_step_through_losses_and_changes_of_rank(form):
    codec = type("Own", (Flips,), {"form": form})
    encoder = tc.Encoder(codec, *SETTINGS, rank=(1, 2))
    decoder = tc.Decoder(codec, *SETTINGS, rank=(1, 2))
    assert encoder.has_memory
    generator, ranks = rng(), set()
    for response in channels(slots=6).unbind(1):
        lost = torch.rand(6, generator=generator) < 0.3
        snr_db = 40 * torch.rand(6, generator=generator) - 10
        decoder.step(encoder.step(response, snr_db=snr_db), lost)
        encoder.lost(lost)
        in_use = torch.arange(2) < decoder.rank[:, None]
        expected = from_signs(signs(tc.subband_directions(response, 3, rank=2))) / 2**0.5
        close(decoder.layers[~lost, 0], (expected * in_use[..., None, None])[~lost])
        ranks |= set(decoder.rank[~lost].tolist())
    assert ranks == {1, 2}


@pytest.mark.parametrize(
    ("start", "after", "cause"),
    [
        (lambda users: 0, None, "cannot hold a value of type int"),
        (lambda users: torch.zeros(2, users, 5), None, "on its first axis"),
        (lambda users: None, torch.zeros(3), "keep the structure"),
        (lambda users: {"a": torch.zeros(users)}, {"b": torch.zeros(3)}, "keep the structure"),
    ],
)
def test_a_state_that_cannot_be_undone_for_one_ue_is_refused(start, after, cause):
    class Own(Flips):
        def start(self, users):
            return start(users)

        def encode(self, direction, state):
            return signs(direction), after

    with pytest.raises(tc.InputError, match=cause):
        tc.Encoder(Own, *SETTINGS).encode(normal(3, 3, 4))


class Truncated(tc.Codec):
    """Its first two signs choose among three lengths. It tries to smuggle the others through."""

    LENGTHS = (2, 5, 8)

    def payload_lengths(self, rank):
        return self.LENGTHS

    def encode(self, direction, state):
        return tc.Payload(signs(direction), signs(direction)[:, :2].sum(1)), state

    def decode(self, payload, state):
        assert torch.equal(payload.size, payload.bits[:, :2].sum(1))
        return from_signs(payload.bits), state


@given(st.sampled_from([None, 1, 2, 3]), st.integers(0, 100))
def test_varying_lengths_are_counted_and_nothing_passes_beyond_them(rank, seed):
    layers = normal(5, rank or 1, 3, 4, seed=seed)
    encoder = tc.Encoder(Truncated, *SETTINGS, rank=rank)
    decoder = tc.Decoder(Truncated, *SETTINGS, rank=rank)
    decoder.step(encoder.encode(layers))
    lengths = 2 + 3 * signs(layers)[..., :2].sum(-1)
    sent = signs(layers) * (torch.arange(8) < lengths[..., None])
    close(decoder.layers[:, 0], from_signs(sent) / 2**0.5)
    size_bits = int(np.ceil(np.log2(3 ** (rank or 1))))
    assert encoder.part1_bits == size_bits + (4 if rank else 0)
    assert torch.equal(decoder.payload_bits, encoder.part1_bits + lengths.sum(1))
    assert torch.equal(encoder.payload_bits, decoder.payload_bits)


class Joint(tc.Codec, nn.Module):
    """Codes its layers together, with a buffer and a state that must follow the device."""

    joint_layers = True

    def __init__(self, array, subbands, bits, weights=None):
        super().__init__(array, subbands, bits)
        self.weights_id = "shipped" if weights is None else weights.read_text()
        self.register_buffer("gain", torch.ones(()).repeat(4))
        self.dropout = nn.Dropout(0.9)

    def start(self, users):
        return {"reports": torch.zeros(users)}

    def payload_lengths(self, rank):
        return (min(8 * rank, self.bits),)

    def encode(self, direction, state):
        bits = signs(direction * self.dropout(self.gain)).flatten(1)
        return tc.Payload(bits), {"reports": state["reports"] + 1}

    def decode(self, payload, state):
        bits = payload.bits[:, : 8 * payload.rank].unflatten(1, (payload.rank, 8))
        return from_signs(bits) * self.gain, {"reports": state["reports"] + 1}


@pytest.fixture
def registered(monkeypatch):
    spec = CodecSpec("Joint", lambda *x, **more: Joint(*x, **more), takes_weights=True)
    monkeypatch.setitem(CODECS, "joint", spec)


@pytest.mark.parametrize("codec", [Joint, Joint(tc.AntennaArray(1, 2, 2), 3, 16), "joint"])
def test_joint_layers_get_the_whole_budget_and_a_module_runs_in_eval_mode(codec, registered):
    response = channels()[:, 0]
    encoder = tc.Encoder(codec, *SETTINGS, 16, rank=(1, 2))
    decoder = tc.Decoder(codec, *SETTINGS, 16, rank=(1, 2))
    decoder.step(encoder.step(response, snr_db=torch.tensor([-10.0, 40.0]).repeat(3)))
    assert decoder.rank.tolist() == [1, 2] * 3
    assert decoder.payload_bits.tolist() == [5 + 8, 5 + 16] * 3
    expected = from_signs(signs(tc.subband_directions(response, 3, rank=2))) / 2**0.5
    close(decoder.layers[1::2, 0], expected[1::2])
    assert not decoder.layers[::2, 0, 1].any()
    with pytest.raises(tc.InputError, match="needs 16 bits, more than 15"):
        tc.Encoder(Flips, *SETTINGS, 15, rank=2)


def test_a_module_that_was_set_up_first_keeps_its_layers_and_has_no_gradient_by_itself():
    class Own(Flips, nn.Module):
        def __init__(self):
            nn.Module.__init__(self)
            self.layer = nn.Linear(2, 2)
            Flips.__init__(self, tc.AntennaArray(1, 2, 2), 3, 8)

    assert len(list(Own().parameters())) == 2
    with pytest.raises(tc.InputError, match="Own has no gradient"):
        Own()(normal(1, 3, 4))


def test_a_file_of_reports_names_its_weights(registered, run, refused, tmp_path):
    np.save(tmp_path / "h.npy", plane_waves(2, 2, 4, 36).numpy())
    (tmp_path / "mine").write_text("abc123")
    flags = ("--axes", "batch,slot,antenna,subcarrier", "--array", "1x2x2", "--subbands", 3)
    encode = ("encode", tmp_path / "h.npy", *flags, "--out", tmp_path / "r.npz")
    run(*encode, "--codec", "joint", "--weights", tmp_path / "mine")
    decode = ("decode", tmp_path / "r.npz", "--out", tmp_path / "w.npz")
    assert "need the weights abc123, not shipped" in refused(*decode)
    run(*decode, "--weights", tmp_path / "mine")
    assert "no trained weights" in refused(*encode, "--weights", tmp_path / "mine")


def run_link(codec, response, device):
    """The bits and the precoders of a link with losses, several ranks and subband CQIs."""
    encoder = tc.Encoder(codec, *SETTINGS, rank=(1, 2), subband_cqi=True)
    decoder = tc.Decoder(codec, *SETTINGS, rank=(1, 2), subband_cqi=True)
    users = torch.arange(len(response))
    for slot, channel in enumerate(response.to(device).unbind(1)):
        lost = (users % 3 == slot).to(device)
        bits = encoder.step(channel, snr_db=(users % 2 * 50.0 - 10).to(device))
        encoder.lost(lost)
        decoder.step(bits, lost)
    return bits, decoder.precoder, decoder.cqi, encoder.reconstruction


@pytest.mark.parametrize("codec", [Joint, Flips, Truncated, "type1", "etype2", "predictive"])
def test_both_ends_follow_the_inputs_device(codec):
    expected = run_link(codec, channels(slots=2), "cpu")
    with second_device():
        for found, on_cpu in zip(run_link(codec, channels(slots=2), DEVICE), expected, strict=True):
            assert found.device == DEVICE
            close(found.cpu(), on_cpu)


def test_the_work_for_a_pytorch_codec_does_not_grow_with_the_ues():
    calls = []
    for users in (6, 6, 24):  # the first run also loads the BLER tables
        response = channels(slots=2).repeat(users // 6, 1, 1, 1, 1)
        with second_device() as tally:
            run_link(Joint, response, DEVICE)
        calls.append((tally.calls, tally.host_calls, tally.syncs.total()))
    assert calls[1] == calls[2]


def test_the_commands_run_on_a_second_device(registered, run, tmp_path, monkeypatch):
    np.save(tmp_path / "h.npy", channels(2, 4).numpy())
    flags = ("--axes", "batch,slot,receive,antenna,subcarrier", "--array", "1x2x2", "--as-stored")
    flags += ("--subbands", 3, "--codec", "joint", "--rank", "1,2", "--ahead", 1)

    def precoders():
        run("encode", tmp_path / "h.npy", *flags, "--out", tmp_path / "r.npz")
        run("decode", tmp_path / "r.npz", "--out", tmp_path / "w.npz")
        return np.load(tmp_path / "w.npz")["precoder"]

    expected = precoders()
    monkeypatch.setattr("torchcsi.devices.choose_device", lambda name: DEVICE)
    with second_device() as tally:
        close(precoders(), expected)
    assert tally.calls > 0


def test_the_eigenvectors_of_each_rank_are_numpys():
    response = normal(2, 3, 4, 12)
    rows = response.unflatten(3, (2, 6)).permute(0, 3, 2, 1, 4).flatten(3).numpy()
    expected = np.linalg.svd(rows)[0][..., :3].transpose(0, 3, 1, 2)  # [UE, layer, subband, port]
    found = tc.subband_directions(response, 2, rank=3)
    close(tc.sgcs(found, torch.from_numpy(expected)), np.ones((2, 3)))
    with pytest.raises(tc.InputError, match="rank 4 needs 4 antennas"):
        tc.subband_directions(response, 2, rank=4)


def test_an_snr_per_ue_gives_what_each_ue_would_report_alone():
    response, snr_db = channels()[:, 0], torch.linspace(-10, 30, 6)
    together = tc.Encoder("type1", *SETTINGS, rank="auto").step(response, snr_db=snr_db)
    for own, snr, bits in zip(response, snr_db, together, strict=True):
        alone = tc.Encoder("type1", *SETTINGS, rank="auto", snr_db=float(snr)).step(own[None])
        assert torch.equal(alone[0], bits)
    with pytest.raises(tc.InputError, match="one for each of the 6 UEs"):
        tc.Encoder("type1", *SETTINGS, rank=1).step(response, snr_db=snr_db[:2])


def test_unquantised_layers_take_a_second_layer_only_if_it_pays():
    response = torch.zeros(2, 2, 4, 36, dtype=torch.complex64)
    response[:, 0, 0] = 1
    response[:, 1, 1] = torch.tensor([[0.9], [0.01]])
    layers = measured_layers(response, 3, (1, 2, 3))[:, None]
    csi = unquantised_csi(layers, response, 3, (1, 2, 3), snr_db=15)
    assert csi.rank.tolist() == [2, 1]
    assert csi.layers[0, 0, 1].any() and not csi.layers[1, 0, 1].any()
    assert csi.cqi[0] < csi.cqi[1]  # two layers share the power


def test_an_unmeasured_slot_repeats_the_last_report_and_a_refused_one_changes_nothing():
    response = channels(2, 2)
    encoder = tc.Encoder("type1", *SETTINGS, rank=(1, 2))
    first = encoder.step(response[:, 0])
    second = encoder.step(response[:, 1] * torch.tensor([0, 1]).view(2, 1, 1, 1))
    assert torch.equal(second[0], first[0]) and not torch.equal(second[1], first[1])

    encoder = tc.Encoder(Flips, *SETTINGS, refresh=2)
    decoder = tc.Decoder(Flips, *SETTINGS, refresh=2)
    for channel in channels(2, 4).unbind(1):
        bits = encoder.step(channel)
        with pytest.raises(tc.InputError, match="lost must be"):
            decoder.step(bits, torch.zeros(3))
        assert torch.equal(decoder.step(bits), encoder.reconstruction)


def test_python_checks_what_the_commands_check():
    for wrong in ({"bits": 80.5}, {"bits": "80"}, {"ahead": 0.5}, {"snr_db": "9"}, {"pucch": True}):
        with pytest.raises(tc.InputError):
            tc.Encoder("etype2", *SETTINGS, **wrong)
    for useless in ({"window": 4}, {"refresh": 4}):
        with pytest.warns(NoEffectWarning):
            tc.Encoder("etype2", *SETTINGS, **useless)


def test_a_slot_with_too_few_antennas_for_the_rank_is_not_remembered():
    channel = channels()[:, 0]
    encoder = tc.Encoder("type1", *SETTINGS, rank=2, ahead=1)
    with pytest.raises(tc.InputError, match="2 antennas per UE"):
        encoder.step(channel[:, :1])
    fresh = tc.Encoder("type1", *SETTINGS, rank=2, ahead=1)
    assert encoder.step(channel).equal(fresh.step(channel))
