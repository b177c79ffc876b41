import numpy as np
import pytest
import torch
from problems import PAPER, close, problem, rng

import torchcsi
from torchcsi import InputError, OracleKalman, SCoSaMP, Tracker, nmse_db


def stream(y, theta, state=None):
    for slot in y.unbind(1):
        estimate, state = Tracker().step(slot, theta, state)
    return estimate, state


@pytest.mark.parametrize(("rho", "fresh"), [(0.99975, False), (0.9911, False), (0.99975, True)])
def test_it_is_near_the_bound_at_20_percent(rho, fresh):
    p = problem(410, 8, 12, seed=21, rho=rho, fresh=fresh, **PAPER)
    bound = nmse_db(OracleKalman(p.support, rho, p.noise_var)(p.y, p.theta).channel, p.h)
    assert bound - 0.1 < nmse_db(Tracker()(p.y, p.theta).channel, p.h) < bound + 1.5


@pytest.mark.parametrize(("snr", "rho"), [(0, 0.79), (30, 0.79), (0, 0.99975)])
def test_it_is_not_worse_than_per_slot_recovery(snr, rho):
    p = problem(410, 8, 8, snr, seed=22, rho=rho, **PAPER)
    alone = nmse_db(SCoSaMP()(p.y, p.theta).channel, p.h)
    assert nmse_db(Tracker()(p.y, p.theta).channel, p.h) < alone + 0.5


def test_it_learns_the_model_and_neither_drifts_nor_grows():
    p = problem(batch=8, slots=300, rho=0.99)
    found = Tracker()(p.y, p.theta)
    error = (found.channel - p.h).abs().square().sum((0, 2, 3))
    early, late = (
        nmse_db(found.channel[:, s], p.h[:, s]) for s in (slice(20, 120), slice(200, None))
    )
    assert late == pytest.approx(early, abs=1)
    assert 0.5 < found.error_var[:, 200:].sum() / error[200:].sum() < 2
    young, old = stream(p.y[:, :2], p.theta)[1], stream(p.y, p.theta)[1]
    assert old.mean.shape == young.mean.shape
    assert old.noise_var.mean() == pytest.approx(p.noise_var, rel=0.1)
    assert old.correlation.mean() == pytest.approx(0.99, abs=0.005)
    assert old.death_probability.mean() == pytest.approx(0.16, abs=0.03)
    assert old.birth_probability.mean() == pytest.approx(0.0178, abs=0.005)


def test_given_parameters_are_used():
    p = problem(batch=8, slots=6)
    right = Tracker(noise_var=p.noise_var, correlation=0.99975)(p.y, p.theta)
    forgetful = Tracker(noise_var=p.noise_var, correlation=0.0)(p.y, p.theta)
    assert right.noise_var.mean() == pytest.approx(p.noise_var, rel=0.01)
    assert nmse_db(right.channel, p.h) < nmse_db(forgetful.channel, p.h) - 2


def test_it_recovers_from_a_lost_slot_and_from_another_channel():
    p = problem(batch=12, slots=10)
    p.y[:, 3] = 0
    p.y[:, 7:], p.h[:, 7:] = p.y[:, 7:].roll(1, 0), p.h[:, 7:].roll(1, 0)
    found, alone = Tracker()(p.y, p.theta).channel, SCoSaMP()(p.y, p.theta).channel
    assert nmse_db(found[:, 3], p.h[:, 3]) < -2
    for t in (4, 7, 8):
        assert nmse_db(found[:, t], p.h[:, t]) < nmse_db(alone[:, t], p.h[:, t]) + 1


def test_streaming_is_causal_and_survives_a_save(tmp_path):
    p = problem(batch=3, slots=6)
    whole = Tracker()(p.y, p.theta).channel
    estimate, state = stream(p.y[:, :3], p.theta)
    close(estimate.channel, whole[:, 2], 1e-6)
    torchcsi.save_tracker_state(state, tmp_path / "state.npz")
    restored = torchcsi.load_tracker_state(tmp_path / "state.npz")
    close(stream(p.y[:, 3:], p.theta, restored)[0].channel, whole[:, 5], 1e-5)
    with pytest.raises(InputError, match="the state is"):
        stream(p.y[:2], p.theta, restored)
    np.savez(tmp_path / "bad.npz", **{**np.load(tmp_path / "state.npz"), "power": np.ones(2)})
    with pytest.raises(InputError, match="power"):
        torchcsi.load_tracker_state(tmp_path / "bad.npz")


def test_a_step_leaves_its_state_unchanged():
    p = problem(batch=3, slots=3)
    state = stream(p.y[:, :2], p.theta)[1]
    first, second = (stream(p.y[:, 2:], p.theta, state)[0].channel for _ in range(2))
    assert torch.equal(first, second)


@pytest.mark.parametrize("fresh", [False, True])
def test_too_few_pilots_are_not_taken_for_enough_when_they_repeat(fresh):
    h = torch.zeros(6, 1, 32, 64, dtype=torch.complex64)
    h[..., ::8] = torch.randn(6, 1, 32, 8, generator=rng(), dtype=h.dtype)
    draws = (torchcsi.random_pilots(2048, 205, 32, generator=rng(t * fresh)) for t in range(5))
    theta = [torchcsi.PilotOperator(pilots, 64) for pilots in draws]
    y = torchcsi.add_noise(torch.cat([x(h) for x in theta], 1), 0.256, generator=rng(9))
    found = Tracker()(y, theta)
    error = (found.channel - h)[:, 2:].abs().square().sum()
    assert 0.5 < found.error_var[:, 2:].sum() / error < 2
