import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from problems import close, dense_theta, normal, problem, rng

from torchcsi import LeastSquares, OracleLMMSE, PilotOperator, random_pilots
from torchcsi.solvers.gridding import Gridding
from torchcsi.solvers.lstsq import minimum_norm_lstsq
from torchcsi.solvers.regression import Regression
from torchcsi.solvers.tap_pairs import TapPairs

SYMBOLS = ["random-phase", "cyclic-shift"]


def test_tap_pairs_multiply_like_the_gram_matrix():
    p = problem(dtype=torch.complex128)
    taps = torch.rand(40, 32, generator=rng()).argsort(1)[:, :5].contiguous()
    valid = torch.rand(40, 5, generator=rng(1)) < 0.7
    x, index = normal(40, 5, 8) * valid[..., None], taps[..., None].expand(-1, -1, 8)
    full = x.new_zeros(40, 32, 8).scatter(1, index, x)
    expected = p.theta.gram(full.mT).mT.gather(1, index) * valid[..., None]
    pairs = TapPairs(p.theta.antenna_gram.lags.mT.contiguous(), taps, valid)
    close(pairs.product(x) + x @ p.theta.antenna_gram.lags[0].T, expected, 1e-10)


@given(st.integers(32, 70), st.integers(300, 2000), st.integers(0, 100))
def test_gridding_is_the_dense_adjoint(taps, size, guard):
    pilots = random_pilots(size, 90, 3, generator=rng(size), guard=(guard, 0))
    y, found = normal(4, 90).cfloat(), torch.empty(4, taps, 3, dtype=torch.complex64)
    Gridding(pilots.symbols, pilots.subcarriers.double() / size, taps).correlate(y, found)
    close(found.mT.flatten(1), y.numpy() @ dense_theta(PilotOperator(pilots, taps)).conj(), 1e-6)


@pytest.mark.parametrize("symbols", SYMBOLS)
@pytest.mark.parametrize(("batch", "activity"), [(1, 0.2), (3, 0.2), (70, 0.1), (3, 0.95)])
def test_ridge_solve_is_the_dense_one(symbols, batch, activity):
    p = problem(batch=batch, symbols=symbols, dtype=torch.complex128)
    support = torch.rand(batch, 32, generator=rng()) < activity
    regression = Regression.of(p.theta.beam_gram, p.y[:, 0], 0)
    fit = regression.solve(regression.empty(), support, torch.full((1, 1, 1), 2.0).double())
    found = regression.gram.to_antennas(fit.taps).flatten(1)
    for y, on, x in zip(p.y[:, 0].numpy(), support.numpy(), found, strict=True):
        a = dense_theta(p.theta) * np.tile(on, 8)
        close(x, np.linalg.solve(a.conj().T @ a + 2 * np.eye(256), a.conj().T @ y), 1e-5)


@pytest.mark.parametrize("symbols", SYMBOLS)
def test_oracles_and_ls_are_their_closed_forms(symbols):
    p = problem(batch=1, symbols=symbols, seed=1, dtype=torch.complex128)
    matrix, y = dense_theta(p.theta), p.y.flatten().numpy()
    a = matrix * np.tile(p.support.flatten(), 8)
    lmmse = a.conj().T @ np.linalg.solve(a @ a.conj().T + p.noise_var * np.eye(128), y)
    close(OracleLMMSE(p.support.float(), p.noise_var)(p.y, p.theta).channel.flatten(), lmmse, 5e-3)
    close(LeastSquares(p.support)(p.y, p.theta).channel.flatten(), np.linalg.pinv(a) @ y, 5e-3)
    # A direct solve of a singular system leaves rounding error of 1/64 in its null space.
    close(LeastSquares()(p.y, p.theta).channel.flatten(), np.linalg.pinv(matrix) @ y, 4e-2)


@pytest.mark.parametrize("shape", [(12, 5), (5, 12)])
@pytest.mark.parametrize("deficient", [False, True])
def test_lstsq_gives_the_minimum_norm_solution(shape, deficient):
    matrix, y = normal(2, *shape), normal(2, shape[0], seed=1)
    if deficient:
        matrix[0, :, 1], matrix[0, 1] = matrix[0, :, 0], matrix[0, 0]
        matrix[0, :, 1] = matrix[0, :, 0]
    expected = (np.linalg.pinv(matrix.numpy(), 1e-10) @ y.numpy()[..., None])[..., 0]
    close(minimum_norm_lstsq(matrix, y, 1e-12), expected, 1e-2)
