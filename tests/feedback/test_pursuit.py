"""The pursuit codec: its bits, its exact arithmetic, its quality and its file of weights."""

import hashlib
import math
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from second_device import DEVICE, second_device
from torch.utils._python_dispatch import TorchDispatchMode

import torchcsi as tc
from torchcsi.channels.array import as_array
from torchcsi.checks import InputError
from torchcsi.feedback.codec import Payload
from torchcsi.feedback.pursuit import arithmetic
from torchcsi.feedback.pursuit.basis import starting_basis, tracked
from torchcsi.feedback.pursuit.codec import PursuitCodec
from torchcsi.feedback.pursuit.geometry import Geometry
from torchcsi.feedback.pursuit.payload import FIRST, LATER, LayerFormat
from torchcsi.feedback.pursuit.search import search_round, stage_table
from torchcsi.feedback.pursuit.weights import FORMAT, SHIPPED, load_weights, save_weights
from torchcsi.feedback.pursuit.words import rank_atoms, step_of
from torchcsi.feedback.state import map_state

# What every release and machine must decode from `stored_reports`, with the shipped weights.
SHIPPED_ID = "20ada7bb46ade406"
STORED_DIGEST = "c1f9a8cd66a44794"


def moving_layers(array, subbands, users, slots, rank, seed=0):
    """Eigenvectors [users, slots, rank, S, M] of twelve plane waves in three clusters."""
    panel = as_array(array)
    random = np.random.default_rng(seed)

    def clustered(between, within):
        centres = between * random.normal(size=(users, 3, 1))
        return (centres + within * random.normal(size=(users, 3, 4))).reshape(users, 12, 1)

    position = np.arange(panel.rows * panel.columns)
    steering = np.exp(1j * clustered(0.7, 0.1) * (position // panel.rows))
    steering = steering * np.exp(1j * clustered(0.3, 0.05) * (position % panel.rows))
    ramps = np.exp(-1j * abs(clustered(0.4, 0.02)) * np.arange(2 * subbands))
    turning = np.exp(1j * clustered(0.1, 0.03) * np.arange(slots))
    gains = random.normal(size=(users, 12, 4, panel.polarisations, 2)) @ [1, 1j]
    response = np.einsum("uwrp,uwk,uwn,uwt->utrpkn", gains, steering, ramps, turning, optimize=True)
    response = torch.from_numpy(response.astype(np.complex64)).flatten(3, 4)
    return tc.subband_directions(response, subbands, rank=rank)


def sgcs_by_slot(codec, array, layers, bits):
    """[slots], through an `Encoder` and a `Decoder`."""
    _, _, rank, subbands, _ = layers.shape
    encoder = tc.Encoder(codec, array, subbands, rank * bits, rank=rank)
    decoder = tc.Decoder(codec, array, subbands, rank * bits, rank=rank)
    scores = []
    for wanted in layers.unbind(1):
        decoder.step(encoder.encode(wanted))
        assert (decoder.part2_length <= rank * bits).all()
        scores.append((decoder.layers[:, 0].conj() * wanted).sum(-1).abs().square().mean())
    return torch.stack(scores)


def assert_same_state(one, other):
    def check(first, second):
        assert torch.equal(first, second)

    map_state(check, one, other)


def stored_reports(codec, ranks=(1, 2, 2, 4, 3, 2), users=2):
    """Arbitrary payloads that depend on no library's random numbers."""
    for slot, rank in enumerate(ranks):
        count = users * rank * codec.bits
        stream = hashlib.shake_128(f"report {slot}".encode()).digest(count)
        bits = torch.tensor([byte & 1 for byte in stream], dtype=torch.uint8)
        yield Payload(bits.view(users, -1), rank=rank)


def stored_digest():
    digest = hashlib.sha256()
    for array, subbands, bits in (("2x8x2", 13, 111), ("1x6x1", 5, 40)):
        codec = PursuitCodec(as_array(array), subbands, bits)
        state = codec.start(2)
        for payload in stored_reports(codec):
            directions, state = codec.decode(payload, state)
            whole = torch.view_as_real(directions.contiguous()) * 2**36
            digest.update(whole.long().numpy().astype("<i8").tobytes())
    return digest.hexdigest()[:16]


@given(st.integers(32, 700), st.sampled_from([(FIRST, 0), (FIRST, 10), (FIRST, 14), (LATER, 0)]))
def test_every_string_of_bits_is_a_report_and_no_bit_is_wasted(bits, header):
    kind, beam_bits = header
    layout = LayerFormat(kind, bits, beam_bits)
    for widths in layout.rounds:
        assert 1 <= len(widths) <= kind.longest_round
        assert 4 <= min(widths) <= max(widths) <= kind.stage_bits
    generator = torch.Generator().manual_seed(bits)
    payload = torch.randint(2, (3, bits), generator=generator, dtype=torch.uint8)
    report = layout.unpack(payload)
    assert torch.equal(layout.pack(report), payload)
    level = payload[:, beam_bits : beam_bits + 2].long()
    assert torch.equal(report.level, 2 * level[:, 0] + level[:, 1])


def test_a_later_report_has_full_stages_where_it_can():
    assert LayerFormat(LATER, 62, 0).rounds == [[12, 12], [12, 12, 12]]
    assert LayerFormat(LATER, 111, 0).rounds == [[12, 12, 12], [12, 12, 12], [10, 9, 9, 9]]


def test_no_library_can_round_a_power_of_two_or_a_table_differently():
    def margin(values):
        """How far from a tie the rounding to the grid is, in steps."""
        return abs(values / arithmetic.STEP % 1 - 0.5).min()

    assert margin(2.0 ** (np.arange(-16 * 32, 2 * 32 + 1) / 32)) > 1e-6
    for size in range(1, 257):
        angles = 2 * np.pi * np.arange(size) / size
        assert margin(np.stack([np.cos(angles), np.sin(angles)]) / size**0.5) > 1e-7
    for size in [*range(2, 513, 2), 1024, 2048, 4096]:
        angles = 2 * np.pi * np.arange(size) / size
        assert margin(np.stack([np.cos(angles), np.sin(angles)])) > 1e-7


@given(st.integers(1, 2**48))
def test_roots_and_logarithms_agree_with_whole_number_arithmetic(whole):
    square = torch.tensor([whole * arithmetic.STEP**2], dtype=torch.float64)
    assert arithmetic.root(square).item() == (math.isqrt(4 * whole) + 1) // 2 * arithmetic.STEP
    assert -1e-9 <= math.log2(square.item()) - arithmetic.log2(square).item() < 0.11


def test_the_basis_finds_the_eigenvectors_and_stays_orthonormal():
    geometry = Geometry(as_array("1x8x1"), 5)
    generator = torch.Generator().manual_seed(0)
    report = torch.randn(1, 1, 8, 5, generator=generator, dtype=torch.complex128)
    report = arithmetic.rounded(report * torch.tensor([0.3, 0.1, 0.03, 0.0, 0.0]))
    basis = starting_basis(geometry, 1)
    for _ in range(12):
        basis = tracked(basis, report)
    beams = basis.beams[0].numpy()
    singular_vectors = np.linalg.svd(report[0, 0].numpy())[0]
    assert abs(beams.conj().T @ singular_vectors).diagonal()[:3] == pytest.approx(1, abs=1e-3)
    assert abs(beams.conj().T @ beams - np.eye(8)).max() < 1e-3


@pytest.mark.parametrize("kind", [FIRST, LATER], ids=["first", "later"])
def test_the_search_finds_the_word_that_trying_every_pick_finds(kind):
    network = load_weights().network.of_kind(kind)
    generator = torch.Generator().manual_seed(1)
    log_deviation = arithmetic.rounded(-4 - 2 * torch.rand(1, 300, generator=generator).double())
    ranking = rank_atoms(network, log_deviation, log_deviation + 1)
    residual = 0.05 * torch.randn(1, kind.num_pulses, generator=generator, dtype=torch.complex64)

    picks = torch.arange(2**9)[None, :, None]
    repeated = type(ranking)(*(field[:, None].expand(1, 2**9, -1) for field in ranking))
    steps = step_of(network, repeated, picks, [9])[0]
    best = (residual - steps).abs().square().sum(1).argmin()

    paths = search_round([stage_table(network, 0, 9)], ranking, residual, 3)
    assert paths.picks[0, 0, 0] == best
    assert (paths.steps[0, 0] - steps[best]).abs().max() < 1e-4


def test_the_ends_keep_the_same_state_whatever_the_rank_and_the_batch():
    layers = moving_layers("2x4x2", 6, users=3, slots=5, rank=4)
    codec = PursuitCodec(as_array("2x4x2"), 6, 50)
    at_ue = codec.start(3)
    at_gnb = codec.start(1)
    for slot, rank in enumerate((1, 3, 2, 4, 1)):
        payload, at_ue = codec.encode(layers[:, slot, :rank], at_ue)
        assert payload.bits.shape == (3, rank * 50)
        directions, at_gnb = codec.decode(Payload(payload.bits[1:2], rank=rank), at_gnb)
        assert torch.equal(directions, codec.decoded(at_ue, rank)[1:2])
        assert_same_state(map_state(lambda x: x[1:2], at_ue), at_gnb)


def test_ues_that_lost_different_reports_share_a_batch():
    layers = moving_layers("2x4x2", 6, users=3, slots=5, rank=2)
    settings = {"codec": "pursuit", "array": "2x4x2", "subbands": 6, "bits": 160, "rank": 2}
    encoder = tc.Encoder(**settings)
    decoder = tc.Decoder(**settings)
    losses = torch.tensor([[1, 0, 0], [1, 0, 1], [0, 1, 0], [0, 0, 1], [0, 0, 0]], dtype=torch.bool)
    for wanted, lost in zip(layers.unbind(1), losses, strict=True):
        direction = decoder.step(encoder.encode(wanted), lost)
        assert torch.equal(direction[~lost], encoder.reconstruction[~lost])
        encoder.lost(lost)
    assert tc.sgcs(direction, wanted[:, 0]).min() > 0.85


class OtherLibrary(TorchDispatchMode):
    """Adds in the reverse order, and gets every root and power wrong in the last place."""

    def __init__(self):
        super().__init__()
        self.seen = set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        with self:  # inference mode passes composite operators such as matmul whole
            result = func.decompose(*args, **(kwargs or {}))
        if result is not NotImplemented:
            return result
        name = func.overloadpacket.__name__
        self.seen.add(name)
        if name in ("mm", "bmm", "addmm"):
            args = (*args[:-2], args[-2].flip(-1), args[-1].flip(-2))
        if name == "sum" and len(args) > 1:
            args = (args[0].flip(args[1]), *args[1:])
        result = func(*args, **(kwargs or {}))
        return result * (1 + 2.0**-52) if name in ("sqrt", "exp2", "cos", "sin") else result


def test_stored_reports_decode_to_the_same_bits_with_other_arithmetic():
    assert load_weights().identifier == SHIPPED_ID
    assert stored_digest() == STORED_DIGEST
    with OtherLibrary() as library:
        assert stored_digest() == STORED_DIGEST
    assert library.seen >= {"mm", "bmm", "sum", "sqrt", "exp2"}


def test_stored_reports_decode_to_the_same_bits_without_vector_instructions():
    other = {"ATEN_CPU_CAPABILITY": "default", "MKL_CBWR": "COMPATIBLE", "OMP_NUM_THREADS": "2"}
    folders = [str(Path(__file__).parents[up]) for up in range(3)]
    code = (
        f"import sys; sys.path[:0] = {folders}; import test_pursuit as t; print(t.stored_digest())"
    )
    printed = subprocess.check_output([sys.executable, "-c", code], env=os.environ | other)
    assert printed.decode().strip() == STORED_DIGEST


def test_it_beats_the_predictive_codec_in_first_and_later_reports():
    layers = moving_layers("2x8x2", 13, users=8, slots=8, rank=2)
    ours = sgcs_by_slot("pursuit", "2x8x2", layers, 62)
    rival = sgcs_by_slot("predictive", "2x8x2", layers, 62)
    assert ours[0] > rival[0] + 0.02
    assert ours[-1] > rival[-1] + 0.01
    assert 1 - ours[-1] < (1 - ours[0]) / 4


@pytest.mark.parametrize(
    ("array", "subbands", "bits"),
    [("1x1x1", 1, 32), ("1x1x2", 2, 32), ("3x3x1", 7, 63), ("8x2x2", 19, 300), ("4x16x2", 4, 200)],
)
def test_it_serves_other_panels_and_subbands(array, subbands, bits):
    layers = moving_layers(array, subbands, users=2, slots=3, rank=1)
    assert sgcs_by_slot("pursuit", array, layers, bits)[-1] > 0.8


def test_a_first_slot_without_a_measurement_does_no_lasting_harm():
    layers = moving_layers("2x4x2", 6, users=2, slots=6, rank=1)
    layers[:, 0] = 0
    layers[:, 1, :, 2] = 0
    assert sgcs_by_slot("pursuit", "2x4x2", layers, 111)[-1] > 0.9


def test_its_operator_count_does_not_grow_with_the_batch():
    counts = []
    for users in (2, 5):
        layers = moving_layers("1x4x2", 4, users, slots=2, rank=1)
        codec = PursuitCodec(as_array("1x4x2"), 4, 40)
        with second_device() as tally:
            codec.to(DEVICE)
            state = codec.start(users)
            for wanted in layers.to(DEVICE).unbind(1):
                payload, _ = codec.encode(wanted, state)
                directions, state = codec.decode(payload, state)
        assert directions.device == DEVICE
        counts.append((tally.calls, tally.host_calls, tally.syncs.total()))
    assert counts[0] == counts[1]
    assert counts[0][2] == 4  # each call reads which UEs have reported before


def test_forward_gives_the_decoded_directions_and_a_straight_through_gradient():
    layers = moving_layers("1x4x2", 4, users=2, slots=1, rank=2)[:, 0].requires_grad_()
    codec = PursuitCodec(as_array("1x4x2"), 4, 60)
    output, _ = codec(layers)
    decoded, _ = codec.decode(codec.encode(layers, codec.start(2))[0], codec.start(2))
    assert tc.sgcs(output.detach(), decoded.to(output.dtype)).min() > 1 - 1e-5
    output.real.sum().backward()
    assert torch.equal(layers.grad, torch.ones_like(layers))


def test_sizes_that_it_cannot_serve_are_refused_or_noted():
    with pytest.raises(InputError, match="at least 32 bits per layer, not 30"):
        tc.Encoder("pursuit", "2x8x2", 13, 60, rank=2)
    with pytest.raises(InputError, match="up to 256 ports"):
        tc.Encoder("pursuit", "16x16x2", 13, 60)
    assert "train/codec.py --model pursuit" in tc.Encoder("pursuit", "1x4x2", 4, 400).notes[0]
    assert not tc.Encoder("pursuit", "1x4x2", 4, 400, rank=4).notes


def test_the_shipped_weights_are_small_and_say_how_they_were_made():
    assert SHIPPED.stat().st_size <= 5e6
    metadata = load_weights().metadata
    assert metadata["steps_done"] == metadata["options"]["steps"]
    assert SHIPPED_ID in (Path(__file__).parents[2] / "docs/pursuit.md").read_text()


class Explosive:
    def __reduce__(self):
        return (pytest.fail, ("a file of weights was unpickled",))


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"later.sharpness": np.int16(7)}, "do not match its checksum"),
        ({"first.gains": None}, "do not match its checksum"),
        ({"format_version": 2}, "format 2, but this torchcsi reads format 1"),
        ({"kind": "torchcsi learned estimator"}, "does not hold weights of the pursuit codec"),
        ({"metadata": "{"}, "metadata is not JSON"),
        ({"first.gains": np.array([Explosive()])}, "is not an .npz file of weights"),
    ],
)
def test_damaged_or_foreign_weights_are_refused(tmp_path, changes, complaint):
    arrays = dict(np.load(SHIPPED)) | changes
    np.savez(tmp_path / "w.npz", **{name: x for name, x in arrays.items() if x is not None})
    with pytest.raises(InputError, match=complaint):
        tc.Decoder("pursuit", "2x8x2", 13, 62, weights=tmp_path / "w.npz")


def test_weights_of_another_network_are_refused_although_their_checksum_is_right(tmp_path):
    arrays = FORMAT.read(SHIPPED).arrays
    FORMAT.write(tmp_path / "w.npz", arrays | {"first.gains": arrays["later.gains"]}, {})
    with pytest.raises(InputError, match=r"'first\.gains' must be int16 of shape"):
        load_weights(tmp_path / "w.npz")


def test_a_truncated_or_missing_file_of_weights_is_refused(tmp_path):
    (tmp_path / "w.npz").write_bytes(SHIPPED.read_bytes()[:100_000])
    with pytest.raises(InputError, match="is damaged"):
        load_weights(tmp_path / "w.npz")
    with pytest.raises(InputError, match="not a file"):
        load_weights(tmp_path / "missing.npz")


def test_a_file_of_reports_is_decoded_only_with_its_own_weights(tmp_path, run, refused):
    network = load_weights().network
    network.first.gains.mul_(1.01)
    weights = tmp_path / "other.npz"
    save_weights(network, weights, {})
    np.save(tmp_path / "h.npy", moving_layers("1x4x2", 8, 2, 2, rank=1)[:, :, 0].numpy())
    flags = "--axes batch,slot,subcarrier,antenna --array 1x4x2 --subbands 4 --codec pursuit"
    reports = tmp_path / "reports.npz"
    run("encode", tmp_path / "h.npy", *flags.split(), "--weights", weights, "--out", reports)
    message = refused("decode", reports, "--out", tmp_path / "w.npz")
    assert load_weights(weights).identifier in message
    run("decode", reports, "--weights", weights, "--out", tmp_path / "w.npz")
