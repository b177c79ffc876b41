import numpy as np
import pytest
import torch
from problems import PAPER, close, dense_theta, plane_waves, problem, rng, sounded

from torchcsi import OMP, CoSaMP, CovarianceLMMSE, OracleKalman, SCoSaMP, WhiteKalman, nmse_db
from torchcsi.benchmark.peers import pylops_omp


def test_omp_matches_pylops():
    pytest.importorskip("pylops")
    p = problem(batch=3, dtype=torch.complex128)
    pairs = zip(p.y[:, 0].numpy(), p.k[:, 0].tolist(), strict=True)
    expected = [pylops_omp(y, dense_theta(p.theta), k, 32) for y, k in pairs]
    close(OMP(sparsity=8 * p.k)(p.y, p.theta).channel[:, 0], expected, 1e-6)


def test_omp_stays_finite_with_as_many_steps_as_pilots():
    p = problem(count=410, batch=6, **PAPER)
    found = OMP(sparsity=410)(p.y, p.theta).channel
    assert nmse_db(p.theta(found), p.y) < -35
    assert nmse_db(found, p.h) < 3


def test_omp_finds_faint_coefficients_without_noise():
    p = problem(batch=4)
    h = p.h * torch.logspace(0, -4, 8)[:, None]
    assert nmse_db(OMP(sparsity=8 * p.k)(p.theta(h), p.theta).channel, h) < -90


def test_joint_omp_beats_omp_when_users_share_support():
    p = problem(count=64, batch=24, seed=4)
    amplitudes = torch.randn(24, 4, 8, 32, generator=rng(), dtype=torch.complex64)
    h = amplitudes * (torch.rand(24, 1, 1, 32, generator=rng(1)).argsort(-1) < 3)
    y = p.theta(h) + 0.3 * torch.randn(24, 4, 64, generator=rng(2), dtype=h.dtype)
    alone = OMP(sparsity=24)(y, p.theta)
    together = OMP(sparsity=24, num_users=4, common_sparsity=24)(y, p.theta)
    assert nmse_db(together.channel, h) < nmse_db(alone.channel, h) - 5


def test_cosamp_recovers_scattered_coefficients_which_scosamp_cannot():
    theta = problem().theta
    h = torch.randn(6, 8, 32, generator=rng(), dtype=torch.complex64)
    h = h * (torch.rand(6, 256, generator=rng()).argsort(-1) < 24).view(6, 8, 32)
    assert nmse_db(CoSaMP(sparsity=24)(theta(h), theta).channel, h) < -40
    assert nmse_db(SCoSaMP(sparsity=3)(theta(h), theta).channel, h) > -10


@pytest.mark.parametrize("fresh", [False, True])
def test_oracle_kalman_is_the_textbook_filter(fresh):
    p = problem(24, 3, 8, size=64, antennas=2, rho=0.95, fresh=fresh, dtype=torch.complex128)
    support = torch.rand(3, 8, 32, generator=rng()) < 0.3
    found = OracleKalman(support, 0.95, p.noise_var)(p.y, p.theta).channel
    for user in range(3):
        mean, covariance = np.zeros(64), np.eye(64)
        for t in range(8):
            on = np.tile(support[user, t], 2)
            a = dense_theta(p.theta[t] if fresh else p.theta) * on
            mean, covariance = 0.95 * mean, 0.95**2 * covariance + (1 - 0.95**2) * np.eye(64)
            spread = a @ covariance @ a.conj().T + p.noise_var * np.eye(24)
            gain = covariance @ a.conj().T @ np.linalg.inv(spread)
            mean = mean + gain @ (p.y[user, t].numpy() - a @ mean)
            covariance = covariance - gain @ a @ covariance
            close(found[user, t].flatten(), mean * on, 1e-8)


def test_white_kalman_starts_as_lmmse_and_gains_from_fresh_pilots():
    p = problem(batch=8, slots=4, fresh=True)
    found = WhiteKalman(tap_power=0.1, correlation=0.84, noise_var=p.noise_var)(p.y, p.theta)
    a = dense_theta(p.theta[0])
    weights = np.linalg.solve(a @ a.conj().T + 10 * p.noise_var * np.eye(128), p.y[:, 0].numpy().T)
    close(found.channel[:, 0].flatten(1), (a.conj().T @ weights).T, 0.08)
    assert nmse_db(found.channel[:, 3], p.h[:, 3]) < nmse_db(found.channel[:, 0], p.h[:, 0]) - 1


def test_learned_lmmse_nears_the_one_with_the_true_covariance():
    modes = plane_waves(6)[:, 0].flatten(1)
    gains = torch.randn(332, 6, generator=rng(), dtype=torch.complex64) / 6**0.5
    response = (gains @ modes).view(-1, 8, 256)
    y, theta = sounded(response[:32], 24)
    seen = theta.sample(modes.view(6, 8, 256)).numpy().T
    best = np.linalg.solve(seen.conj().T @ seen + 6 * 0.08 * np.eye(6), seen.conj().T @ y.numpy().T)
    bound = nmse_db((torch.from_numpy(best.T) @ modes.cdouble()).view(-1, 8, 256), response[:32])
    found = CovarianceLMMSE(response[32:] * 1e-9)(y, theta)
    assert nmse_db(found.response, response[:32]) < bound + 3
