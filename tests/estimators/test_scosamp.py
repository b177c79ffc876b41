import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from problems import PAPER, close, dense_theta, problem

from torchcsi import InputError, OracleLMMSE, SCoSaMP, nmse_db
from torchcsi.benchmark.meters import synchronisations
from torchcsi.benchmark.peers import numpy_scosamp


@pytest.fixture(scope="module")
def paper():
    return problem(819, 48, seed=11, **PAPER)


@pytest.mark.parametrize("gain", [1, 1e-12, 1e12])
def test_blind_recovery_is_near_oracle_lmmse(paper, gain):
    bound = OracleLMMSE(paper.support.float(), paper.noise_var)(paper.y, paper.theta)
    found = SCoSaMP()(paper.y * gain, paper.theta)
    assert nmse_db(found.channel, paper.h * gain) < nmse_db(bound.channel, paper.h) + 0.3


def test_reported_noise_and_error_are_calibrated(paper):
    found = SCoSaMP()(paper.y, paper.theta)
    assert found.noise_var.mean() == pytest.approx(paper.noise_var, rel=0.05)
    assert found.error_var.sum() == pytest.approx(
        float((found.channel - paper.h).norm() ** 2), rel=0.15
    )


@pytest.mark.parametrize("told", [False, True])
def test_back_ends_agree(paper, told):
    sparsity, y, h = paper.k[:12] if told else None, paper.y[:12], paper.h[:12]
    fast, reference = (
        nmse_db(SCoSaMP(sparsity=sparsity, backend=name)(y, paper.theta).channel, h)
        for name in ("fast", "lstsq")
    )
    assert fast == pytest.approx(reference, abs=0.1)


@pytest.mark.parametrize("backend", ["fast", "lstsq"])
@pytest.mark.parametrize("score", ["sum", "energy"])
def test_one_iteration_is_algorithm_1(backend, score):
    p = problem(batch=1, seed=2, dtype=torch.complex128)
    matrix, y = dense_theta(p.theta), p.y.flatten().numpy()

    def best(x, count):
        x = x.reshape(8, 32)
        z = abs(x.sum(0)) if score == "sum" else (abs(x) ** 2).sum(0)
        return np.tile(z >= np.sort(z)[-count], 8)

    b = np.linalg.pinv(matrix * best(matrix.conj().T @ y, 6)) @ y
    options = {"score": score, "refit": False, "max_iterations": 1, "tolerance": 0}
    found = SCoSaMP(sparsity=3, backend=backend, **options)(p.y, p.theta)
    close(found.channel.flatten(), b * best(b, 3), 1e-6)


def test_refit_matches_a_numpy_loop():
    p = problem(batch=6, count=160, dtype=torch.complex128)
    found = SCoSaMP(sparsity=p.k, tolerance=0)(p.y, p.theta).channel[:, 0]
    pairs = zip(p.y[:, 0].numpy(), p.k[:, 0].tolist(), strict=True)
    close(found, [numpy_scosamp(y, dense_theta(p.theta), k, 32) for y, k in pairs], 1e-6)


@given(st.integers(0, 1000), st.sampled_from(["random-phase", "cyclic-shift"]))
def test_a_sample_does_not_depend_on_its_neighbours(seed, symbols):
    p = problem(batch=5, seed=seed, symbols=symbols, placement="balanced")
    y = p.y * torch.tensor([1, 1e6, 0, 1e-9, 1])[:, None, None]
    close(SCoSaMP()(y, p.theta).channel[3], SCoSaMP()(y[3], p.theta).channel, 1e-3)


@pytest.mark.parametrize("backend", ["fast", "lstsq"])
@pytest.mark.parametrize("sparsity", [None, 32])
@pytest.mark.parametrize("pilots", [{}, {"symbols": "cyclic-shift", "placement": "even"}])
def test_wide_and_singular_systems_stay_finite(backend, sparsity, pilots):
    p = problem(count=16, batch=4, **pilots)
    found = SCoSaMP(sparsity=sparsity, backend=backend)(p.y, p.theta)
    assert nmse_db(found.channel, p.h) < 6


def test_bad_input_is_named():
    p = problem()
    for y, cause in ((p.y * torch.nan, "NaN"), (p.y[..., 1:], "shape"), (p.y.real, "complex")):
        with pytest.raises(InputError, match=cause):
            SCoSaMP()(y, p.theta)
    with pytest.raises(InputError, match="sparsity"):
        SCoSaMP(sparsity=33)(p.y, p.theta)


def test_one_channel_waits_for_the_device_at_most_twenty_times():
    p = problem(count=819, batch=8, **PAPER)
    SCoSaMP()(p.y, p.theta)
    assert max(synchronisations(lambda y=y: SCoSaMP()(y, p.theta)) for y in p.y) <= 20
