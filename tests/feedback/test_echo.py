import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from problems import close, plane_waves, problem, rng

import torchcsi as tc
from torchcsi.estimators.registry import ESTIMATORS
from torchcsi.feedback.echo.overhead import split_overhead
from torchcsi.feedback.echo.quantiser import gaussian_step


def link_for(p, noise_var=None, **options):
    noise_var = p.noise_var if noise_var is None else noise_var
    return tc.Link.draw(p.y.shape, noise_var, generator=rng(9), **options)


def nested(p, count):
    return p.theta, tc.PilotOperator(p.theta.pilots[:count], p.theta.num_taps)


def test_each_direction_adds_half_the_noise():
    link, silence = tc.Link.draw((200, 2, 100), 3.0, generator=rng()), torch.zeros(200, 2, 100) * 1j
    assert link.down(silence).var() == pytest.approx(1.5, rel=0.03)
    assert link.up(link.down(silence)).var() == pytest.approx(3.0, rel=0.03)


def test_quantiser_has_the_steps_of_max_1960():
    found = [gaussian_step(bits) for bits in (1, 2, 3, 4)]
    close(found, [(1.596, 0.3634), (0.9957, 0.1188), (0.5860, 0.03744), (0.3352, 0.01154)], 1e-3)


@pytest.mark.parametrize("bits", [1, 3, 6])
def test_digital_feedback_uses_its_bits_and_adds_the_stated_noise(bits):
    sent = 1e-12 * torch.randn(1, 1, 50000, generator=rng(), dtype=torch.complex64)
    link = tc.Link.draw(sent.shape, 0, generator=rng(), bits=bits)
    received = link.up(sent)
    assert len(torch.view_as_real(received).unique()) == 2**bits
    assert ((received - sent) * 1e12).var() == pytest.approx(link.echo_noise_var(1), rel=0.1)


def test_joint_and_conventional_ls_errors_are_the_closed_form():
    p = problem(256, 64, size=256, antennas=1, taps=16)
    link, expected = link_for(p), 16 * p.noise_var / 256
    for acquired in (
        tc.joint(tc.LeastSquares(), p.h, p.theta, link),
        tc.conventional(tc.LeastSquares(), p.h, p.theta, p.theta, link),
    ):
        error = (acquired.estimate.channel - p.h).abs().square().sum((1, 2, 3)).mean()
        assert error == pytest.approx(expected, rel=0.15)


def test_differential_adds_up_changes_and_starts_again():
    p = problem(160, 6, 7, rho=1)
    acquired = tc.differential(tc.SCoSaMP(), p.h, *nested(p, 96), link_for(p, 1e-6))
    assert acquired.num_pilots[0].tolist() == [160, 96, 96, 160, 96, 96, 160]
    assert tc.nmse_db(acquired.estimate.channel, p.h) < -40

    def blind(y, theta):
        return tc.Estimate(torch.zeros_like(p.h))

    held = tc.differential(tc.SCoSaMP(), p.h, *nested(p, 96), link_for(p), change_estimator=blind)
    assert torch.equal(held.estimate.channel[:, 5], held.estimate.channel[:, 3])


def test_adaptive_scheme_starts_again_after_a_bad_slot():
    p = problem(200, 1, 7, seed=1)
    h = torch.zeros_like(p.h)
    h[..., 2] = 1
    h[:, 3:, :, 10:22] = 1j
    acquired = tc.differential(tc.SCoSaMP(), h, *nested(p, 32), link_for(p), period=9, threshold=4)
    assert acquired.num_pilots[0].tolist() == [200, 32, 32, 32, 200, 32, 32]
    assert tc.nmse_db(acquired.estimate.channel[:, 4:], h[:, 4:]) < -15


def test_pilots_that_are_not_nested_are_refused():
    p = problem(slots=3)
    with pytest.raises(tc.InputError, match="must start with"):
        tc.differential(tc.SCoSaMP(), p.h, p.theta, problem(64, seed=1).theta, link_for(p))


@given(st.integers(2, 2048), st.integers(1, 8))
def test_a_split_keeps_the_overhead(count, period):
    first, later = split_overhead(count, period, 2048, None)
    assert first + (period - 1) * later == period * count
    assert 1 <= later <= first <= 2048


def test_a_split_that_does_not_fit_is_refused():
    assert split_overhead(820, 3, 2048, 2) == (1230, 615)
    with pytest.raises(tc.InputError, match="cannot be split"):
        split_overhead(1434, 3, 2048, 2)


def test_rate_is_the_dense_formula():
    known, real = torch.randn(2, 3, 6, 1, generator=rng(), dtype=torch.complex128)
    h, g = known[..., 0].numpy(), real[..., 0].numpy()
    beams = np.linalg.solve(h.conj().T @ h + 0.3 * np.eye(6), h.conj().T)
    power = abs(g @ (beams / np.linalg.norm(beams, axis=0))) ** 2 * 10 / 3
    sinr = power.diagonal() / (power.sum(1) - power.diagonal() + 1)
    assert tc.sum_rate(known, real, 10) == pytest.approx(np.log2(1 + sinr).sum())
    assert tc.sum_rate(0 * known, real, 10) == 0


def test_differential_keeps_an_estimate_that_lies_between_the_taps():
    h = plane_waves(2, 4, 8, 96, delays=(-0.4, 1.5, 2.6))
    theta = tc.PilotOperator(tc.random_pilots(96, 48, 8, generator=rng()), 8)
    link = tc.Link.draw((2, 4, 48), 0.01, generator=rng())
    estimator = tc.AngleDelay(array="1x4x2")
    joint = tc.joint(estimator, h, theta, link, in_frequency=True)
    every_slot = tc.differential(estimator, h, theta, theta, link, period=1, in_frequency=True)
    close(every_slot.estimate.response, joint.estimate.response)
    for threshold in (None, 3):
        acquired = tc.differential(
            estimator, h, theta, theta, link, threshold=threshold, in_frequency=True
        )
        assert tc.nmse_db(acquired.estimate.frequency_response(96), h) < -20


@pytest.mark.parametrize("name", sorted(ESTIMATORS))
def test_every_estimator_runs_under_the_differential_scheme(name):

    sizes = {"num_subcarriers": 64, "array": "1x2x1", "num_taps": 6, "trials": 4, "slots": 2}
    options = {"snrs": 30, "overhead": 0.6, "score_slots": "all", **sizes}
    if name == "oracle-paths":
        pytest.importorskip("sionna")
        channel = "cdl-c"
    else:
        channel = "paper"
        options["activity"] = 0.5
    (row,) = tc.sweep(channel, f"{name}@differential", period=2, **options).rows()
    # The paper's algorithm as printed does not work, and K = 2 is too few for some changes.
    limit = {"algorithm-1-printed": 0, "s-cosamp-fixed": -6}.get(name, -10)
    assert row["nmse_db"] < limit


def test_the_quantiser_passes_gradients_straight_through():
    sent = torch.randn(1, 1, 50, generator=rng(), dtype=torch.complex64, requires_grad=True)
    link = tc.Link.draw(sent.shape, 0, generator=rng(), bits=2)
    received = link.up(sent)
    assert torch.equal(received, link.up(sent.detach()))
    received.backward(torch.full_like(received, 1 + 2j))
    close(sent.grad, torch.full_like(received, 1 + 2j).detach())
