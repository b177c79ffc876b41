import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from problems import close, rng
from scipy.cluster.vq import vq

import torchcsi as tc


@given(st.integers(1, 6), st.integers(1, 4), st.integers(0, 99))
def test_the_bits_carry_exactly_what_forward_gives(bits, dimension, seed):
    values = 2 * torch.randn(5, 3 * dimension, generator=rng(seed))
    scalar = tc.ScalarQuantiser(bits)
    scalar.levels.data = torch.randn(2**bits, generator=rng(seed + 1))
    vector = tc.VectorQuantiser(dimension, bits, generator=rng(seed))
    for quantiser, codebook in ((scalar, scalar.levels[:, None]), (vector, vector.codebook)):
        codebook = codebook.detach().numpy()
        sent = quantiser.encode(values)
        assert sent.shape == (5, bits * 3 * dimension // codebook.shape[1])
        assert torch.equal(quantiser.decode(sent), quantiser(values))
        nearest, _ = vq(values.numpy().reshape(-1, codebook.shape[1]), codebook)
        close(quantiser(values).detach(), codebook[nearest].reshape(values.shape), 1e-6)


def test_training_finds_the_levels_of_max_1960():
    values = torch.randn(20000, generator=rng())
    scalar = tc.ScalarQuantiser(2)
    vector = tc.VectorQuantiser(1, 2, generator=rng())
    optimiser = torch.optim.SGD([scalar.levels, vector.codebook], lr=1.5)
    for _ in range(80):
        optimiser.zero_grad()
        ((scalar(values) - values).square().mean() + vector.loss(values)).backward()
        optimiser.step()
    for levels in (scalar.levels, vector.codebook[:, 0]):
        close(np.sort(levels.detach()), [-1.510, -0.4528, 0.4528, 1.510], 0.03)


def test_the_gradient_passes_straight_through():
    values = torch.randn(4, 6, generator=rng(), requires_grad=True)
    for quantiser in (tc.ScalarQuantiser(1), tc.VectorQuantiser(3, 2, generator=rng())):
        (gradient,) = torch.autograd.grad(quantiser(values), values, values.detach())
        assert torch.equal(gradient, values)


def test_complex_values_and_broken_vectors_are_refused():
    with pytest.raises(tc.InputError, match="view_as_real"):
        tc.ScalarQuantiser(2)(torch.ones(3) * 1j)
    with pytest.raises(tc.InputError, match="no whole number of vectors"):
        tc.VectorQuantiser(2, 2, generator=rng())(torch.ones(3))
