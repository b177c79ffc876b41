import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from problems import close, dense_theta, normal, rng

from torchcsi import InputError, PilotOperator, Pilots, random_pilots

SYMBOLS = ["random-phase", "cyclic-shift"]


@given(st.data(), st.integers(1, 40), st.integers(1, 5), st.sampled_from(SYMBOLS))
def test_operator_is_the_dense_theta(data, size, antennas, symbols):
    count, taps = data.draw(st.integers(1, size)), data.draw(st.integers(1, size))
    pilots = random_pilots(
        size, count, antennas, generator=rng(size), symbols=symbols, dtype=torch.complex128
    )
    theta = PilotOperator(pilots, taps)
    matrix, h, y = dense_theta(theta), normal(3, antennas, taps), normal(3, count)
    sent = h.flatten(1).numpy() @ matrix.T
    close(theta.dense(), matrix, 1e-10)
    close(theta(h), sent, 1e-10)
    close(theta.sample(torch.fft.fft(h, size)), sent, 1e-10)
    close(theta.adjoint(y).flatten(1), y.numpy() @ matrix.conj(), 1e-10)
    close(theta.gram(h).flatten(1), sent @ matrix.conj(), 1e-10)
    gram = theta.beam_gram
    close(gram.to_antennas(gram.correlate(y)), theta.adjoint(y), 1e-10)


@given(st.integers(1, 50), st.integers(0, 7), st.sampled_from(["random", "even", "balanced"]))
def test_placement_is_distinct_guarded_and_nested(count, guard, placement):
    options = {"generator": rng(count), "placement": placement, "guard": (guard, 3)}
    inner = random_pilots(80, count, 4, **options)
    outer = random_pilots(80, count + 20, 4, containing=inner, **options)
    index = outer.subcarriers.tolist()
    assert len(set(index)) == count + 20
    assert guard <= min(index) <= max(index) < 77
    assert torch.equal(outer.symbols[:count], inner.symbols)
    close(outer.symbols.abs(), np.ones((count + 20, 4)))


def test_balanced_even_and_cyclic_mean_what_they_say():
    pilots = random_pilots(
        2048, 410, 32, generator=rng(), symbols="cyclic-shift", placement="balanced"
    )
    assert set(torch.bincount(pilots.subcarriers % 32).tolist()) == {12, 13}
    turns = np.outer(pilots.subcarriers, np.arange(32)) * 64 / 2048
    close(pilots.symbols, np.exp(-2j * np.pi * turns))
    even = random_pilots(100, 25, 2, generator=rng(), placement="even")
    assert even.subcarriers.tolist() == list(range(0, 100, 4))


@pytest.mark.parametrize(
    ("index", "value", "cause"),
    [([0, 8], 1, "range"), ([0], 1, "match"), ([0, 1], np.nan, "NaN")],
)
def test_bad_pilots_are_refused(index, value, cause):
    with pytest.raises(InputError, match=cause):
        Pilots(torch.tensor(index), torch.full((2, 3), complex(value)), 8)


def test_a_large_batch_goes_through_the_non_uniform_fft_to_the_same_pilots():
    theta = PilotOperator(random_pilots(512, 400, 3, generator=rng()), 40)
    h = normal(5, 4, 3, 40).cfloat()
    assert theta.antenna_gram.sample(h.flatten(0, 1).mT) is not None
    close(theta(h), h.flatten(2).numpy() @ dense_theta(theta).T, 1e-5)
