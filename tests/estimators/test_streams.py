"""More pilots and more slots must help, whichever form of the estimator they lead to."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from problems import close, plane_waves, rng, sounded
from second_device import DEVICE, second_device

import torchcsi as tc
from torchcsi.benchmark.kinds import clusters
from torchcsi.estimators.offgrid import history
from torchcsi.estimators.offgrid.exact import Repeated, Stacked
from torchcsi.estimators.offgrid.grid import Grid
from torchcsi.estimators.offgrid.history import History
from torchcsi.estimators.offgrid.iterative import Effort, Iterative
from torchcsi.estimators.offgrid.motion import Oscillator, time_kernel

ARRAY = tc.AntennaArray(1, 4, 2)
SIZE = 256


@pytest.fixture
def small_limits(monkeypatch):
    """Iteration from 129 pilots on, and the Kalman filter from 50."""
    monkeypatch.setattr(history, "LIMITS", replace(history.LIMITS, factored_pilots=128))


def still(users, slots):
    return clusters(4, 4, 8)(users, ARRAY, SIZE, rng(3)).expand(-1, slots, -1, -1)


def turning(doppler, slots, users=4):
    """Six paths whose Doppler shifts are those of `doppler` radians per slot, from all sides."""
    paths = plane_waves(6 * users, delays=(0,))[:, 0].view(users, 6, 8, SIZE)
    delays = 12 * torch.rand(users, 6, 1, 1, generator=rng(1))
    paths = paths * torch.exp(-2j * np.pi * delays * torch.arange(SIZE) / SIZE) / 6**0.5
    shifts = doppler * torch.cos((torch.arange(6) + 0.5) * np.pi / 6)
    phases = torch.exp(1j * shifts * torch.arange(slots)[:, None])
    return torch.einsum("tp,bpmn->btmn", phases, paths)


def slots_of(response, count, fresh=True):
    """Each slot's y and operator. Fewer pilots are the first ones of more, with the same noise."""
    for slot, channel in enumerate(response.unbind(1)):
        pilots = tc.random_pilots(SIZE, SIZE, 8, generator=rng(slot * fresh))
        y = tc.add_noise(
            tc.PilotOperator(pilots, 16).sample(channel), 0.08, generator=rng(50 + slot)
        )
        order = torch.randperm(SIZE, generator=rng(slot * fresh))[:count]
        chosen = tc.Pilots(pilots.subcarriers[order], pilots.symbols[order], SIZE)
        yield y[:, order], tc.PilotOperator(chosen, 16)


def stream(response, count, fresh=True, array=ARRAY, lost=()):
    """The NMSE of each slot in dB, the last estimate, and the last state."""
    estimator = tc.LearnedEstimator(array=array)
    errors = []
    state = None
    for slot, (y, theta) in enumerate(slots_of(response, count, fresh)):
        found, state = estimator.step(y * (slot not in lost), theta, state)
        errors.append(tc.nmse_db(found.response, response[:, slot]))
    return np.array(errors), found, state


@pytest.mark.parametrize(
    ("fresh", "fewer"),
    [(True, 42), (True, 49), (True, 128), (False, 128)],
    ids=["a slot less is kept", "Kalman filter", "iteration", "iteration on the same pilots"],
)
def test_one_more_pilot_does_no_harm_where_the_form_changes(small_limits, fresh, fewer):
    response = still(4, 8)
    before, after = (stream(response, count, fresh)[0] for count in (fewer, fewer + 1))
    assert after[0] < before[0] + 0.3
    assert after[-1] < before[-1] + 0.3
    assert after[-1] < after[0] - 4


def test_a_long_stream_never_gets_worse(small_limits):
    by_ten_slots = stream(turning(0.05, 40), 128, array="1x8x1")[0].reshape(4, 10).mean(1)
    assert np.diff(by_ten_slots).max() < 0.2


def test_a_burst_of_pilots_is_not_forgotten(small_limits):
    response = still(4, 4)
    estimator = tc.LearnedEstimator(array=ARRAY)
    first, state = estimator.step(*next(slots_of(response, 256)))
    for y, theta in slots_of(response, 24, fresh=False):
        found, state = estimator.step(y, theta, state)
    # So few pilots cannot prove that the UE stands still, so the filter forgets a little.
    at_first = tc.nmse_db(first.response, response[:, 0])
    assert tc.nmse_db(found.response, response[:, 0]) < at_first + 0.5


def test_a_prior_helps_the_iterative_form(small_limits):
    response = still(4, 8)
    powers = stream(response, 256)[2].powers
    y, theta = sounded(response[:, :1], 130, snr=0, seed=9)
    told, cold = (tc.AngleDelay(array=ARRAY).step(y[:, 0], theta, powers=x) for x in (powers, None))
    gain = tc.nmse_db(cold[0].response, response[:, 0]) - tc.nmse_db(
        told[0].response, response[:, 0]
    )
    assert gain > 0.5


@pytest.mark.parametrize("doppler", [0.05, 0.5])
def test_the_kalman_filter_learns_the_doppler_and_knows_its_error(small_limits, doppler):
    response = turning(doppler, 24)
    errors, found, state = stream(response, 128, array="1x8x1", lost=(20,))
    assert state.kalman is not None
    assert state.belief.doppler.median() == pytest.approx(doppler, rel=0.4)
    assert errors[-1] < errors[0] - 1
    reported = 10 * (found.error_var.mean() / 8).log10()
    assert float(reported) == pytest.approx(errors[-1], abs=2)
    # A lost slot gives the prediction, which must beat holding an estimate of the slot before.
    assert errors[20] < tc.nmse_db(
        response[:, 19] + found.response - response[:, -1], response[:, 20]
    )


def test_the_kalman_filter_bears_offsets_and_a_change_of_channel(small_limits):
    response = still(4, 8).clone()
    response[:2, 5:] = plane_waves(2, 3, seed=1, delays=(2.5, 12.1))
    clean = stream(response, 128)[0]
    turns = torch.rand(2, 4, 8, 1, 1, generator=rng())
    offsets = torch.exp(6.3j * (turns[0] + turns[1] * torch.arange(SIZE) / SIZE))
    assert clean.max() < -19
    assert stream(response * offsets, 128)[0][-1] < clean[-1] + 1


def test_the_kalman_filter_takes_in_a_path_outside_its_window(small_limits):
    response = still(2, 10).clone()
    response[:, 3:] += 0.15 * plane_waves(2, seed=2, delays=(-20.3,))
    errors, _, state = stream(response, 200)
    assert (state.belief.start < SIZE - 20).all()
    assert errors[-1] < -26  # without that path it cannot pass -16.5


def test_the_kalman_filter_reports_its_error_where_the_band_has_no_pilots(small_limits):
    response = still(4, 3)
    estimator = tc.LearnedEstimator(array=ARRAY)
    state = None
    for slot in range(3):
        pilots = tc.random_pilots(SIZE, 100, 8, generator=rng(slot), guard=(0, SIZE // 2))
        theta = tc.PilotOperator(pilots, 16)
        y = tc.add_noise(theta.sample(response[:, slot]), 0.08, generator=rng(9 + slot))
        found, state = estimator.step(y, theta, state)
    reported = 10 * (found.error_var.mean() / 8).log10()
    # It is a rough figure: few paths extrapolate better than it assumes.
    assert -2 < reported - tc.nmse_db(found.response, response[:, 2]) < 6


def test_a_saved_filter_goes_on_alike_and_an_older_state_starts_one(small_limits, tmp_path):
    response = still(2, 5)
    state = stream(response[:, :4], 100)[2]
    tc.save_tracker_state(state, tmp_path / "state.npz")
    *_, last = slots_of(response, 100)
    estimator = tc.LearnedEstimator(array=ARRAY)

    def estimate(state):
        return estimator.step(*last, state)[0].response

    kept = estimate(state)
    assert torch.equal(estimate(state), kept)
    assert torch.equal(estimate(tc.load_tracker_state(tmp_path / "state.npz")), kept)
    from_history = tc.nmse_db(estimate(state._replace(kalman=None)), response[:, 4])
    assert from_history < tc.nmse_db(estimate(None), response[:, 4]) - 1.5

    damaged = state._replace(kalman=state.kalman._replace(slope=state.kalman.slope[:1]))
    tc.save_tracker_state(damaged, tmp_path / "state.npz")
    with pytest.raises(tc.InputError, match="do not fit together"):
        tc.load_tracker_state(tmp_path / "state.npz")


@pytest.mark.parametrize(("angles", "room"), [(64, 832), (1024, 512)])
def test_the_history_fills_one_factor_whatever_the_pilots_per_slot(angles, room):
    for count in (105, 150, 190):
        kept = None
        for slot in range(10):
            pilots = tc.random_pilots(512, count, 1, generator=rng(slot))
            new = History.of(pilots.symbols.T[None], pilots.subcarriers, pilots.symbols)
            kept = new if kept is None else kept.followed_by(new, angles)
        assert 0.96 * room <= kept.num_pilots <= room
        assert torch.equal(kept.y[0, 0], kept.symbols[:, 0])
        assert not kept.needs_kalman_filter(angles)


@pytest.mark.parametrize("slots", [1, 4])
def test_iteration_and_its_mean_field_agree_with_the_exact_form_on_sharp_powers(slots):
    response = turning(0.3, slots, users=2)
    kept = None
    for y, theta in slots_of(response, 200, fresh=False):
        new = History.of(y[:, None] / 8**0.5, theta.pilots.subcarriers, theta.pilots.symbols)
        kept = new if kept is None else kept.followed_by(new, 16)
    if slots > 1:
        kept.y[1, :, kept.slot == 3] = 0
        kept.live[1, 3] = False
    grid = Grid(tc.AntennaArray(1, 8), SIZE, kept.y)
    power = tc.AngleDelay().step(y, theta)[1].powers[..., :40] / 8
    kernel = time_kernel(torch.full((2,), 0.1), slots)

    def worked_out(posterior):
        posterior.assume(power, torch.full((2,), 0.02), kept.live)
        posterior.factor(kernel)
        alpha = posterior.solve(kept.y)
        step = posterior.newton_step(alpha, (kernel - 1) * (1 - torch.eye(slots)))
        evidence = posterior.evidence(alpha)
        gains = posterior.gains(alpha)
        likelihood = posterior.likelihood(kept.y)
        freedom = (power * evidence.expected).sum((1, 2))
        return grid.to_band(gains), freedom, likelihood.cost - likelihood.misfit, step

    exact = worked_out((Stacked if slots == 1 else Repeated)(grid, kept))
    iterated = worked_out(Iterative(grid, kept, Effort(tolerance=1e-6)))
    close(iterated[0], exact[0], 1e-2)
    close(iterated[1], exact[1], 0.15)
    close(iterated[2], exact[2], 0.04)
    if slots > 1:  # K is too slow, so both must step towards a faster one
        assert (iterated[3] > 0).all() and (exact[3] > 0).all()


def test_the_oscillator_has_jakes_correlation_at_short_lags():
    motion = Oscillator.of(torch.tensor([0.1], dtype=torch.float64))
    for lag in (1, 3, 6):
        correlation = torch.linalg.matrix_power(motion.transition[0], lag)[0, 0]
        jakes = torch.special.bessel_j0(torch.tensor(0.1 * lag))
        assert 1 - correlation == pytest.approx(1 - float(jakes), rel=0.1)
    assert torch.linalg.eigvalsh(motion.process_noise).min() > 0


@pytest.mark.parametrize("fresh", [True, False])
def test_many_pilots_give_the_same_on_another_device(small_limits, fresh, tmp_path):
    estimator = tc.AngleDelay(array=ARRAY, noise_var=8.0)  # so much noise keeps the solves short
    first, (y, theta) = slots_of(still(1, 2), 130, fresh)
    _, state = estimator.step(*first)
    tc.save_tracker_state(state, tmp_path / "state.npz")
    with second_device():
        moved = tc.load_tracker_state(tmp_path / "state.npz", DEVICE)
        found = estimator.step(y.to(DEVICE), theta, moved)[0].response.cpu()
    close(found, estimator.step(y, theta, state)[0].response, 1e-3)


@pytest.mark.parametrize(("fresh", "dtype"), [(True, torch.complex128), (False, torch.complex64)])
def test_ues_without_noise_that_start_late_or_never_share_a_batch(small_limits, fresh, dtype):
    response = 1e-9 * plane_waves(6, 3).to(dtype)
    response[2:4, :1] = 0
    response[4:] = 0
    estimator = tc.LearnedEstimator(array="1x8x1", user_antennas=2)
    state = None
    for slot, (_, theta) in enumerate(slots_of(response.cfloat(), 130, fresh)):
        found, state = estimator.step(theta.sample(response[:, slot]), theta, state)
    assert found.response.dtype == dtype and found.error_var.isfinite().all()
    assert tc.nmse_db(found.response[:4], response[:4, -1]) < -28
    assert not found.response[4:].any()
