"""A small version of the suite of channel kinds, and what makes the engine safe on them."""

import numpy as np
import pytest
import torch
from problems import close, plane_waves, rng, sounded

import torchcsi as tc
from torchcsi.benchmark.kinds import SYNTHETIC, ChannelKind, beamformed_pilots, clusters
from torchcsi.estimators.offgrid import history, powers
from torchcsi.estimators.offgrid.exact import Stacked
from torchcsi.estimators.offgrid.grid import Grid
from torchcsi.estimators.offgrid.iterative import Iterative
from torchcsi.sensing.reference_signals import csi_rs


def errors(kind, users=6):
    """The default estimator's NMSE in dB: the mean, the worst user's, and as it reports it."""
    response, y, pilots = kind.problem(users, rng(7))
    found, _ = tc.Auto(array=kind.array).diagnose(y, tc.PilotOperator(pilots, kind.num_taps))
    estimate = found.frequency_response(kind.num_subcarriers)
    reported = 10 * (found.error_var.sum() / response.abs().square().mean(-1).sum()).log10()
    worst = max(map(tc.nmse_db, estimate, response))
    return tc.nmse_db(estimate, response), worst, float(reported)


@pytest.mark.parametrize(
    ("name", "level"),
    [
        ("1 path", -24),
        ("2 paths, 4 ports, 10 dB", -14),
        ("3 paths", -25.5),
        ("8 paths, 30 dB", -26),
        ("clusters, early", -19),
        ("clusters, late", -19),
        ("uncalibrated", -21.5),
        ("SRS comb", -15.5),
    ],
)
def test_the_default_is_right_on_each_kind_and_knows_its_error(name, level):
    mean, worst, reported = errors(SYNTHETIC[name])
    assert mean < level and worst < level + 5
    assert reported == pytest.approx(mean, abs=2.5)


@pytest.mark.parametrize(("group", "density"), [(2, 1), (4, 0.5), (8, 1)])
def test_csi_rs_beats_despreading_wherever_the_timing_lies(group, density):
    def pattern(size, ports, generator):
        return csi_rs(size, ports, generator=generator, group=group, density=density)

    kind = ChannelKind(clusters(6, 8, 2), "1x4x2", 288, pattern, num_taps=12, late=-1.5)
    assert errors(kind, 3)[0] < -23  # despreading gives -20 at the pilots, and less between them


def test_the_error_counts_the_beams_that_no_pilot_lights():
    mean, _, reported = errors(
        ChannelKind(clusters(12, 4, 6), "1x16x1", 1024, beamformed_pilots), 12
    )
    assert mean > -7 and reported == pytest.approx(mean, abs=3)


def test_the_reported_error_holds_on_pilots_that_are_barely_enough():
    mean, _, reported = errors(ChannelKind(clusters(12, 8, 20), "2x4x2", 1024, 64, num_taps=32), 16)
    assert reported == pytest.approx(mean, abs=1.5)


def one_slot(form):
    y, theta = sounded(plane_waves(2), 96)
    slot = history.History.of(y, theta.pilots.subcarriers, theta.pilots.symbols)
    posterior = form(Grid(tc.AntennaArray(1, 8), 256, y), slot)
    power = 1e-2 * torch.rand(2, 16, 24, generator=rng()) ** 8
    posterior.assume_one_slot(power, torch.full((2,), 0.5))
    return posterior, slot.y


def test_iteration_gives_the_gains_of_the_exact_solve():
    gains = [x.gains(x.solve(y)) for x, y in map(one_slot, (Iterative, Stacked))]
    close(*gains, 2e-2)


def test_a_step_that_makes_the_pilots_less_likely_is_not_kept():
    posterior, y = one_slot(Stacked)
    before = posterior.likelihood(y).cost
    learner = powers.PowerLearner(posterior.grid, posterior.atoms.energy)
    start = powers.Prior(posterior.power, posterior.noise, torch.zeros(2, dtype=torch.bool))
    inside = torch.ones(2, 1, 24, dtype=torch.bool)

    def after_one_step(rule):
        return learner.learn(posterior, y, start, inside, rule=rule, rounds=1, learns_noise=False)

    wrecked = after_one_step(powers.StepRule(shrink=15))
    assert torch.equal(wrecked.prior.power, start.power) and torch.equal(wrecked.cost, before)
    assert (after_one_step(powers.StepRule()).cost < before).all()


def test_a_lone_peak_far_from_the_paths_does_not_take_the_window():
    response = plane_waves(4, delays=np.linspace(0, 12, 10))
    far = 0.45 * plane_waves(4, seed=3, delays=(130,))
    y, theta = sounded(response + far, 128)
    assert tc.nmse_db(tc.AngleDelay()(y, theta).response, response + far) < -12


def test_learned_powers_serve_as_the_prior_of_another_call():
    response = plane_waves(3, delays=(40.3, 44.6, 49.2))
    y, theta = sounded(response, 128)
    _, state = tc.AngleDelay().step(y[:, 0], theta)
    assert state.powers.sum(1).argmax(1).sub(90).abs().max() < 11  # in half taps
    y, theta = sounded(response, 16, seed=5)
    told, cold = (tc.AngleDelay().step(y[:, 0], theta, powers=x)[0] for x in (state.powers, None))
    assert (
        tc.nmse_db(told.response, response[:, 0]) < -10 < tc.nmse_db(cold.response, response[:, 0])
    )
    with pytest.raises(tc.InputError, match=r"powers must be a real tensor \[3, 16, 512\]"):
        tc.AngleDelay().step(y[:, 0], theta, powers=state.powers[:, :8])
