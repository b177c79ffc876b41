import warnings
from functools import partial

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from problems import close, plane_waves, problem, rng
from torch.autograd import gradcheck

import torchcsi as tc
from torchcsi.sensing.implicit import ImplicitRegression
from torchcsi.sensing.pattern import soft_mask

EVERYTHING = ("placement", "symbols", "power")


@pytest.fixture(params=["random-phase", "cyclic-shift"])
def tiny(request):
    p = problem(14, 2, size=16, antennas=2, taps=5, dtype=torch.complex128, symbols=request.param)
    p.y = torch.randn(2, 14, generator=rng(), dtype=torch.complex128).requires_grad_()
    p.symbols = p.theta.pilots.symbols.clone().requires_grad_()
    p.of = lambda c: tc.PilotOperator(tc.Pilots(p.theta.pilots.subcarriers, c, 16), 5)
    return p


def test_gradcheck_of_the_operator(tiny):
    h = tiny.h.requires_grad_()
    assert gradcheck(lambda h, c: tiny.of(c)(h), (h, tiny.symbols))
    assert gradcheck(lambda y, c: tiny.of(c).adjoint(y), (tiny.y, tiny.symbols))
    assert gradcheck(lambda h, c: tiny.of(c).gram(h), (h, tiny.symbols))


def test_gradcheck_of_the_solver(tiny):
    support = torch.tensor([[1, 0, 1, 1, 0], [0, 1, 0, 0, 0]]).bool()
    ridge = torch.rand(2, 5, generator=rng(), dtype=torch.float64).add(0.1).requires_grad_()

    def solve(y, c, ridge):
        return ImplicitRegression(y, tiny.of(c), 0).solve(support, ridge)

    assert gradcheck(solve, (tiny.y, tiny.symbols, ridge))


def test_gradcheck_of_the_unrolled_estimator(tiny):
    unrolled = tc.UnrolledSCoSaMP(depth=2, temperature=0.7, ridge=0.1, tolerance=0)
    inputs = (tiny.y, tiny.symbols)
    assert gradcheck(lambda y, c: unrolled(y, tiny.of(c), 2).channel, inputs, fast_mode=True)


@pytest.mark.parametrize("first", [tc.SCoSaMP(), tc.CoSaMP(sparsity=4)])
def test_a_pursuit_leaves_its_result_and_the_operator_fit_for_autograd(tiny, first):
    found = first(tiny.y.detach(), tiny.theta)
    assert not any(x.is_inference() for x in vars(found).values() if x is not None)
    unrolled = tc.UnrolledSCoSaMP(depth=2, temperature=0.7, ridge=0.1, tolerance=0)
    assert gradcheck(lambda y: unrolled(y, tiny.theta, 2).channel, (tiny.y,), fast_mode=True)


def test_gradcheck_of_the_mask():
    logits = torch.randn(9, generator=rng(), dtype=torch.float64).requires_grad_()
    assert soft_mask(logits, 4, 0.5).sum().item() == pytest.approx(4)
    assert gradcheck(lambda x: soft_mask(x, 4, 0.5), (logits,))


def test_cold_unrolled_is_the_classical_estimator():
    p = problem(160, dtype=torch.complex128)
    classical = tc.SCoSaMP(sparsity=p.k, tolerance=0)(p.y, p.theta)
    cold = tc.UnrolledSCoSaMP(3, temperature=1e-4, tolerance=0)(p.y, p.theta, p.k)
    assert torch.equal(cold.support, classical.support)
    close(cold.channel, classical.channel, 1e-6)
    warm = tc.UnrolledSCoSaMP(3, temperature=2.0)(p.y, p.theta, p.k)
    assert tc.nmse_db(warm.channel, classical.channel) > -30


def test_the_graph_does_not_grow_with_solver_steps():
    def saved(tolerance):
        p, sizes = problem(), []
        with torch.autograd.graph.saved_tensors_hooks(lambda x: sizes.append(x.numel()), id):
            tc.UnrolledSCoSaMP(tolerance=tolerance)(p.y.requires_grad_(), p.theta, 3)
        return sum(sizes)

    assert saved(0) == saved(0.1) > 0


@pytest.mark.parametrize("nested", [False, True])
def test_gradients_reach_every_parameter_through_the_scheme(nested):
    p = problem(20, batch=4, slots=3, size=64, antennas=4, taps=8)
    pattern = tc.LearnablePilots(
        64, 20, 4, generator=rng(), learn=EVERYTHING, num_initial=32 if nested else None
    )
    first, later = (tc.PilotOperator(pilots, 8) for pilots in pattern(1.0))
    estimator = partial(tc.UnrolledSCoSaMP(ridge=0.1), sparsity=2)
    link = tc.Link.draw((4, 3, 64), 0.1, generator=rng())
    operators, scheme = ((first, later), tc.differential) if nested else ((later,), tc.joint)
    (scheme(estimator, p.h, *operators, link).estimate.channel - p.h).norm().backward()
    for parameter in pattern.parameters():
        assert 0 < parameter.grad.norm() < torch.inf


@given(st.integers(1, 30), st.integers(0, 20), st.integers(0, 5))
def test_a_hard_design_is_nested_guarded_and_of_unit_power(count, extra, guard):
    options = {"learn": EVERYTHING, "guard": (guard, 4), "num_initial": count + extra}
    pattern = tc.LearnablePilots(64, count, 4, generator=rng(), **options).requires_grad_(False)
    for parameter in pattern.parameters():
        parameter += torch.randn(parameter.shape, generator=rng(count))
    first, later = pattern()
    tc.Design(later, first)
    assert (len(first), len(later)) == (count + extra, count)
    assert guard <= first.subcarriers.min() <= first.subcarriers.max() < 60
    sent = torch.cat([first.symbols, later.symbols, later.symbols])
    assert sent.abs().square().mean() == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize("scheme", ["joint", "conventional", "differential"])
def test_gradcheck_from_the_channel_and_the_pilots_to_the_rate(scheme):
    pilots = tc.random_pilots(16, 12, 2, generator=rng())
    link = tc.Link.draw((2, 2, 12), 0.05, generator=rng())
    unrolled = tc.UnrolledSCoSaMP(depth=1, temperature=0.7, ridge=0.1, tolerance=0)
    estimator = partial(unrolled, sparsity=2)

    def rate(gains, delays, symbols):
        response = tc.multipath_response(gains, 1e-6 * delays, 16, 15e3)
        theta = tc.PilotOperator(tc.Pilots(pilots.subcarriers, symbols, 16), 4)
        operators = [theta] if scheme == "joint" else [theta, theta]
        acquired = getattr(tc, scheme)(estimator, response, *operators, link, in_frequency=True)
        known = acquired.estimate.frequency_response(16)
        return tc.sum_rate(known.transpose(0, 1), response.transpose(0, 1), 10)

    gains = torch.randn(2, 2, 2, 2, generator=rng(), dtype=torch.complex128)
    delays = 8 * torch.rand(2, 2, generator=rng(), dtype=torch.float64)
    inputs = [x.requires_grad_() for x in (gains, delays, pilots.symbols.to(torch.complex128))]
    assert gradcheck(rate, inputs, fast_mode=True)


@pytest.mark.parametrize("rank", [1, 2])
def test_gradcheck_of_the_eigenvectors_that_are_scored(rank):
    """Two antennas and two subcarriers leave four of the eight eigenvalues at zero."""
    response = torch.randn(2, 8, 4, generator=rng(), dtype=torch.complex128).requires_grad_()
    reported = torch.randn(rank, 2, 8, generator=rng(1), dtype=torch.complex128)

    def score(response):
        return tc.sgcs(reported, tc.subband_directions(response, 2, rank=rank))

    assert gradcheck(score, (response,), fast_mode=True)


@pytest.mark.parametrize("scheme", ["joint", "conventional", "differential"])
@pytest.mark.parametrize("learned", [False, True])
def test_a_ue_without_a_signal_leaves_the_gradient_finite(scheme, learned):
    pilots = tc.random_pilots(32, 16, 2, generator=rng())
    symbols = pilots.symbols.clone().requires_grad_()
    theta = tc.PilotOperator(tc.Pilots(pilots.subcarriers, symbols, 32), 8)
    response = plane_waves(2, 2, 2, 32, delays=(1, 3)) * torch.tensor([1, 0]).view(2, 1, 1, 1)
    link = tc.Link.draw((2, 2, 16), 0, generator=rng(), bits=4)
    estimator = partial(tc.UnrolledSCoSaMP(ridge=0.01), sparsity=2)
    if learned:
        estimator = tc.LearnedEstimator().train()
    operators = [theta] if scheme == "joint" else [theta, theta]
    acquired = getattr(tc, scheme)(estimator, response, *operators, link, in_frequency=True)
    known = acquired.estimate.frequency_response(32)
    rate = tc.sum_rate(known.transpose(0, 1), response.transpose(0, 1), 10).sum()
    for rank in (1, 2):
        layers = tc.subband_directions(known, 2, rank=rank)
        rate = rate + tc.sgcs(layers, torch.ones_like(layers)).sum()
    rate.backward()
    assert 0 < symbols.grad.norm() < float("inf")


def test_a_step_without_a_gradient_says_so_only_when_one_is_asked_for():
    p = problem(16, 2, 2, size=32, antennas=4, taps=4)
    response = plane_waves(2, 1, 4, 32)[:, 0]
    learnable = tc.Pilots(p.theta.pilots.subcarriers, p.theta.pilots.symbols.clone(), 32)
    learnable.symbols.requires_grad_()
    steps = [
        (lambda y: tc.SCoSaMP()(y, p.theta), p.y),
        (lambda y: tc.Tracker()(y, p.theta), p.y),
        (lambda y: tc.LearnedEstimator()(y[:, :1], p.theta), p.y),
        (lambda h: tc.Encoder("type1", "1x2x2", 2).step(h), response),
        (lambda h: tc.ChannelPredictor("1x2x2", 1).step(h), response),
        (lambda y: tc.loop_report(y, 62), torch.ones(121) * 1j),
    ]
    for step, values in steps:
        asking = values.clone().requires_grad_()
        with pytest.warns(UserWarning, match="has no gradient"):
            step(asking)
        with warnings.catch_warnings(action="error"), torch.no_grad():
            step(asking)
    with pytest.warns(UserWarning, match="UnrolledSCoSaMP"):
        tc.LeastSquares()(p.y, tc.PilotOperator(learnable, 4))
