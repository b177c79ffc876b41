"""The predictive codec's parts, against closed forms and NumPy."""

import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchcsi as tc
from torchcsi.feedback.predictive import tables
from torchcsi.feedback.predictive.codec import PredictiveCodec
from torchcsi.feedback.predictive.fixed_point import BASIS_NORM, DIRECTION_NORM, scaled
from torchcsi.feedback.predictive.model import DOPPLER, FULL_HOLD, Model, forecast
from torchcsi.feedback.predictive.range_coder import RangeDecoder, range_encode

ARRAY = tc.AntennaArray(1, 4, 2)


def two_paths(slot):
    """Directions [1, 6 subbands, 8 ports] of two orthogonal paths with their own Doppler."""
    beams = np.exp(2j * np.pi * np.outer([0.1, 0.35], np.arange(8))) / 8**0.5
    delays = np.exp(2j * np.pi * np.outer(np.arange(6), [0, 1]) / 6)
    gains = np.array([0.8, 0.6]) * np.exp(1j * np.array([0.2, -0.9]) * slot)
    return ((delays * gains) @ beams)[None]


def past_of(model, slots):
    past = model.start(1)
    for slot in range(slots):
        directions = scaled(two_paths(slot), DIRECTION_NORM)
        past = model.after(past, directions, np.zeros_like(directions))
    return past


def test_the_doppler_mode_foretells_the_next_report_and_the_hold_repeats_the_last():
    model = Model(ARRAY, 6)
    past = past_of(model, 12)
    predictions = forecast(past).predictions
    for mode, slot in ((DOPPLER, 12), (FULL_HOLD, 11)):
        found = model.synthesise(predictions[:, mode], past.basis) / DIRECTION_NORM
        assert np.linalg.norm(found - two_paths(slot), axis=2).max() < 0.05


def test_the_basis_becomes_the_covariances_eigenvectors():
    past = past_of(Model(ARRAY, 6), 12)
    basis = past.basis[0] / BASIS_NORM
    assert abs(basis.conj().T @ basis - np.eye(8)).max() < 0.01
    eigenvectors = np.linalg.eigh(past.covariance[0])[1][:, ::-1]
    assert abs((eigenvectors.conj() * basis).sum(0))[:2].min() > 0.99


def test_the_state_holds_only_whole_numbers():
    codec = PredictiveCodec(ARRAY, 6, 60)
    state = codec.start(1)
    for slot in range(4):
        _, state = codec.encode(torch.from_numpy(two_paths(slot)), state)
    assert all(np.array_equal(field, np.rint(field)) for field in state)


@given(st.lists(st.tuples(st.integers(0, 84), st.integers(0, 62)), max_size=40))
def test_the_range_coder_needs_no_more_than_the_symbols_information(pairs):
    information = sum(tables.VALUES.bits[row, symbol] for row, symbol in pairs)
    symbols = [(tables.VALUES.cumulative[row], symbol) for row, symbol in pairs]
    decoder = RangeDecoder(range_encode(symbols, int(np.ceil(information + 1e-3))))
    assert [decoder.take(table) for table, _ in symbols] == [symbol for _, symbol in symbols]
