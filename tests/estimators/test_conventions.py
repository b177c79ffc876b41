"""What holds for every estimator: device, dtype, scale, zeros and batch axes."""

import warnings

import pytest
import torch
from problems import close, plane_waves, problem, rng

import torchcsi as tc

TRAINING = plane_waves(20, antennas=4, size=64)
ESTIMATORS = {
    "s-cosamp": tc.SCoSaMP(),
    "s-cosamp-k": tc.SCoSaMP(sparsity=2),
    "lstsq": tc.SCoSaMP(backend="lstsq"),
    "lstsq-printed": tc.SCoSaMP(sparsity=2, score="sum", refit=False, backend="lstsq"),
    "ls": tc.LeastSquares(),
    "cosamp": tc.CoSaMP(sparsity=6),
    "j-omp": tc.OMP(sparsity=6, num_users=3, common_sparsity=2),
    "tracker": tc.Tracker(),
    "angle-delay": tc.AngleDelay(),
    "learned": tc.LearnedEstimator(array="2x2"),
    "gmm": tc.MixtureLMMSE(TRAINING),
    "auto": lambda y, theta: tc.Auto().diagnose(y, theta)[0],
    "lmmse": tc.CovarianceLMMSE(TRAINING),
    "kalman": tc.WhiteKalman(tap_power=0.1, correlation=0.8, noise_var=0.1),
    "oracle-lmmse": tc.OracleLMMSE(torch.ones(16), 0.1),
    "oracle-kalman": tc.OracleKalman(torch.arange(16) < 4, 0.9, 0.1),
    "unrolled": lambda y, theta: tc.UnrolledSCoSaMP()(y, theta, 2),
}
each_estimator = pytest.mark.parametrize("estimator", ESTIMATORS.values(), ids=ESTIMATORS)
each_symbols = pytest.mark.parametrize("symbols", ["random-phase", "cyclic-shift"])


def small(batch=2, **options):
    return problem(40, batch, 3, size=64, antennas=4, taps=16, seed=1, **options)


@each_estimator
@each_symbols
def test_nothing_is_allocated_off_the_inputs_device(estimator, symbols):
    p, again = small(symbols=symbols), small(symbols=symbols)
    with torch.device("meta"):
        found = estimator(p.y, p.theta)
    assert {x.device.type for x in vars(found).values() if x is not None} == {"cpu"}
    close(found.channel, estimator(again.y, again.theta).channel, 1e-6)


def test_draws_schemes_metrics_and_learning_stay_on_their_device():
    def everything():
        p = small(batch=40, placement="balanced")
        link = tc.Link.draw((40, 3, 40), 0.1, generator=rng(), bits=4)
        later = tc.PilotOperator(p.theta.pilots[:30], 16)
        acquired = (
            tc.joint(tc.SCoSaMP(), p.h, p.theta, link),
            tc.conventional(tc.SCoSaMP(), p.h, p.theta, p.theta, link),
            tc.differential(tc.SCoSaMP(), p.h, p.theta, later, link, threshold=2),
        )
        pattern = tc.LearnablePilots(64, 20, 4, generator=rng(), learn=["placement", "symbols"])
        pattern(0.5)[1].symbols.abs().sum().backward()
        rates = [tc.sum_rate(one.estimate.channel, p.h, 10).mean() for one in acquired]
        return torch.stack([*rates, pattern.logits.grad.norm()])

    with torch.device("meta"):
        found = everything()
    close(found, everything(), 1e-6)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@each_estimator
@each_symbols
def test_cuda_agrees_with_the_cpu(estimator, symbols):
    p = small(symbols=symbols, dtype=torch.complex128)
    found = estimator(p.y.cuda(), p.theta).channel
    assert found.is_cuda
    close(found.cpu(), estimator(p.y, p.theta).channel, 1e-2)


@each_estimator
def test_dtype_and_leading_axes_follow_the_input(estimator):
    p = small(batch=4)
    found = estimator(p.y.cdouble().view(2, 2, 3, 40), p.theta).channel
    assert found.dtype == torch.complex128
    close(found.flatten(0, 1), estimator(p.y, p.theta).channel, 0.05)
    assert estimator(p.y[0], p.theta).channel.shape == (3, 4, 16)


@each_estimator
@each_symbols
def test_the_default_dtype_does_not_matter(estimator, symbols):
    p = small(symbols=symbols)
    torch.set_default_dtype(torch.float64)
    try:
        found = estimator(p.y, p.theta)
    finally:
        torch.set_default_dtype(torch.float32)
    assert found.channel.dtype == torch.complex64
    close(found.channel, estimator(p.y, p.theta).channel, 1e-3)


@each_estimator
def test_gains_of_1e_minus_12_behave_like_gains_of_one(estimator):
    p = small()
    close(estimator(p.y * 1e-12, p.theta).channel * 1e12, estimator(p.y, p.theta).channel, 2e-2)


@each_estimator
def test_zero_in_gives_zero_out(estimator):
    p = small()
    p.y[0] = 0
    for y in (p.y, 0 * p.y):
        with warnings.catch_warnings(action="error"):
            found = estimator(y, p.theta)
        assert not found.channel[0].any()
        assert all(x.isfinite().all() for x in vars(found).values() if x is not None)


@each_estimator
@pytest.mark.parametrize(("count", "antennas", "taps"), [(2, 4, 16), (64, 4, 16)])
def test_extreme_pilot_counts_without_noise_stay_finite(estimator, count, antennas, taps):
    p = problem(count, 3, 3, 200, size=64, antennas=antennas, taps=taps)
    assert estimator(p.y, p.theta).channel.isfinite().all()


@pytest.mark.parametrize("name", [*ESTIMATORS, "learned, training"])
def test_only_the_unrolled_and_the_learned_estimator_pass_gradients(name):
    p = small()
    estimator = ESTIMATORS.get(name) or tc.LearnedEstimator(array="2x2").train()
    found = estimator(p.y.requires_grad_(), p.theta).channel
    assert found.requires_grad == (name in ("unrolled", "learned, training"))
