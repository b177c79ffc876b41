import numpy as np
import pytest
import torch
from problems import close, plane_waves, rng, sounded

import torchcsi as tc
from torchcsi.channels.shape import likeliest_array
from torchcsi.estimators.offgrid.atoms import Atoms
from torchcsi.estimators.offgrid.filter import posterior_for
from torchcsi.estimators.offgrid.grid import Grid
from torchcsi.estimators.offgrid.halves import BandHalves
from torchcsi.estimators.offgrid.history import History
from torchcsi.estimators.offgrid.motion import time_kernel
from torchcsi.estimators.offgrid.powers import Prior


def panel(users=2, rows=4, columns=4, paths=6, size=256, late=0, antennas=1):
    """[users·antennas, 1, 2·rows·columns, N]; polarisations and antennas have their own gains."""
    random = np.random.default_rng(0)
    column, row = np.divmod(np.arange(rows * columns)[:, None], rows)
    across, up = random.uniform(-2.5, 2.5, (2, users, 1, 1, 1, paths))
    gains = np.exp(2j * np.pi * random.random((users, antennas, 2, 1, paths))) / paths**0.5
    delays = late + random.uniform(0, 12, (users, 1, 1, paths, 1))
    band = np.exp(-2j * np.pi * delays * np.arange(size) / size)
    response = gains * np.exp(1j * (across * column + up * row)) @ band
    return torch.from_numpy(response.reshape(users * antennas, 1, -1, size)).to(torch.complex64)


@pytest.mark.parametrize("fresh", [False, True])
def test_the_posterior_is_the_dense_one(fresh):
    y = torch.randn(3, 1, 1, 5, generator=rng(), dtype=torch.complex128)
    grid, history = Grid(tc.AntennaArray(2, 2, 2), 8, y), None
    for t in range(3):
        pilots = tc.random_pilots(8, 5, 8, generator=rng(t * fresh), dtype=y.dtype)
        slot = History.of(y[t], pilots.subcarriers, pilots.symbols)
        history = slot if history is None else history.followed_by(slot, 16)
    power = torch.rand(1, 16, 6, generator=rng(), dtype=torch.float64)
    kernel, posterior = time_kernel(power.new_tensor([0.5]), 3), posterior_for(grid, history)
    posterior.assume(power, power.new_tensor([0.3]), history.live)
    posterior.factor(kernel)

    atoms = dense_atoms(grid, posterior.subcarriers, posterior.symbols, 6)
    time = kernel[0][posterior.slot][:, posterior.slot].numpy()
    inverse = np.linalg.inv(
        atoms * np.tile(power.flatten(), 2) @ atoms.conj().T * time + 0.3 * np.eye(15)
    )
    values = history.y[..., posterior.order]
    alpha = posterior.solve(values)
    close(alpha.flatten(), inverse @ values.flatten().numpy(), 1e-8)
    expected = (atoms.conj() * (inverse * time @ atoms)).real.sum(0).reshape(2, -1).sum(0)
    close(posterior.evidence(alpha).expected.flatten(), expected, 1e-8)
    slope = kernel - torch.eye(3)
    along = atoms * np.tile(power.flatten(), 2) @ atoms.conj().T * (time - (time == 1))
    moved = along @ alpha.flatten().numpy()
    score = np.vdot(alpha.flatten().numpy(), moved) - np.trace(inverse @ along)
    close(
        posterior.newton_step(alpha, slope), [(score / np.vdot(moved, inverse @ moved)).real], 1e-8
    )


@pytest.mark.parametrize("kind", [tc.AngleDelay, tc.LearnedEstimator])
@pytest.mark.parametrize("late", [0, 150])
def test_the_panels_shape_helps_wherever_the_delays_lie(kind, late):
    response = panel(late=late)
    y, theta = sounded(response, 96)
    right, line = (tc.nmse_db(kind(array=x)(y, theta).response, response) for x in ("4x4x2", None))
    assert right < min(line - 3, -15)
    assert str(likeliest_array(response[:, 0])) == "4x4x2"


def test_the_learned_estimator_does_not_lean_on_the_hinted_window():
    response = panel(users=4, paths=12, size=512)
    estimator = tc.LearnedEstimator(array="4x4x2")
    errors = [tc.nmse_db(estimator(*sounded(response, 150, x)).response, response) for x in (8, 64)]
    assert max(errors) < -13


def test_a_strong_late_path_does_not_push_the_early_ones_out_of_the_window():
    early = panel(users=3, rows=2, paths=12, size=1024)
    response = early + 0.8 * panel(users=3, rows=2, paths=1, size=1024, late=35)
    y, theta = sounded(response, 160)
    assert tc.nmse_db(tc.AngleDelay(array="2x4x2")(y, theta).response, response) < -14


@pytest.mark.parametrize(("snr", "paths", "loss"), [(0, 3, 0.5), (30, 20, 2.5)])
def test_not_being_told_the_noise_costs_little(snr, paths, loss):
    response = panel(users=8, paths=paths)  # 20 are barely resolved, and look like noise
    y, theta = sounded(response, 160, snr=snr)
    blind, told = (
        tc.nmse_db(tc.AngleDelay(array="4x4x2", noise_var=x)(y, theta).response, response)
        for x in (None, tc.noise_variance(snr, 32, 1))
    )
    assert blind < told + loss and told < -6


def test_a_users_antennas_gain_from_sharing_powers():
    response = panel(1, antennas=4)
    y, theta = sounded(response, 48)
    apart = tc.AngleDelay(array="4x4x2")(y, theta).response
    shared = tc.AngleDelay(array="4x4x2", user_antennas=4)(y, theta).response
    assert tc.nmse_db(shared, response) < tc.nmse_db(apart, response) - 1


def test_packets_with_their_own_phase_and_timing_still_combine_and_the_state_saves(tmp_path):
    turns = torch.rand(2, 5, 1, 1, generator=rng()) * (1 + torch.arange(256) / 256)
    response = plane_waves(2) * torch.exp(6.3j * turns)
    y, theta = sounded(response, 96, snr=10)
    whole, state = tc.AngleDelay()(y, theta).response, None
    assert tc.nmse_db(whole[:, 4], response[:, 4]) < tc.nmse_db(whole[:, 0], response[:, 0]) - 3
    for slot in y.unbind(1):
        found, state = tc.AngleDelay().step(slot, theta, state)
        tc.save_tracker_state(state, tmp_path / "state.npz")
        state = tc.load_tracker_state(tmp_path / "state.npz")
    close(found.response, whole[:, 4], 1e-3)


def test_a_channel_that_fades_between_slots_still_gains_from_its_powers():
    paths = plane_waves(8, antennas=8, size=128, delays=(0,))[:, 0]
    paths = paths * torch.exp(
        -2j * np.pi * torch.arange(8)[:, None, None] * torch.arange(128) / 150
    )
    gains = torch.randn(4, 6, 8, generator=rng(), dtype=paths.dtype) / 8**0.5
    response = torch.einsum("btp,pmn->btmn", gains, paths)
    y, theta = sounded(response, 32)
    alone = tc.AngleDelay()(y[:, 3:, None], theta).response[:, :, 0]
    tracked = tc.AngleDelay()(y, theta).response[:, 3:]
    assert tc.nmse_db(tracked, response[:, 3:]) < tc.nmse_db(alone, response[:, 3:])


def test_one_tap_on_an_uncalibrated_array_is_found_from_few_pilots():
    gains = torch.randn(4, 1, 48, 1, generator=rng(), dtype=torch.complex64)
    response = gains.expand(-1, 3, -1, 96)
    theta = [
        tc.PilotOperator(tc.random_pilots(96, 32, 48, generator=rng(t)), 24) for t in (1, 2, 3)
    ]
    y = torch.stack([x.sample(response[:, 0]) for x in theta], 1)
    found = tc.AngleDelay()(tc.add_noise(y, 0.48, generator=rng(9)), theta).response
    assert tc.nmse_db(found[:, 2], response[:, 2]) < -12


def test_in_doubt_an_undescribed_array_is_not_trusted_to_show_angles():
    response = torch.randn(24, 1, 64, 1, generator=rng(), dtype=torch.complex64)
    y, theta = sounded(response.expand(-1, -1, -1, 100), 40, 25)
    _, state = tc.AngleDelay().step(y[:, 0], theta)
    assert state.belief.flat.sum() >= 20


def test_a_mixture_beats_one_covariance_on_users_of_several_kinds():
    modes = plane_waves(24, antennas=4, size=64).view(8, 3, -1)
    gains = torch.randn(8, 24, 3, generator=rng(), dtype=torch.complex64) / 3**0.5
    response = (gains @ modes).view(8, 24, 4, 64)[..., :1, :] * torch.exp(
        0.8j * torch.arange(8)[:, None, None, None] * torch.arange(4)[:, None]
    )
    y, theta = sounded(response[:, :2], 12)
    training = response[:, 2:].transpose(0, 1)
    one, mixed = (
        kind(training)(y, theta).response for kind in (tc.CovarianceLMMSE, tc.MixtureLMMSE)
    )
    assert tc.nmse_db(mixed, response[:, :2]) < tc.nmse_db(one, response[:, :2]) - 3


def test_the_learned_estimators_gradient_is_right():
    y, theta = sounded(panel(1, 2, 2, size=32).cdouble(), 16)
    estimator = tc.LearnedEstimator(array="2x2x2").double().train()
    step = 1e-6 * torch.randn(y.shape, generator=rng(), dtype=y.dtype)

    def loss(values):
        return estimator(values, theta).response.abs().square().sum()

    (gradient,) = torch.autograd.grad(loss(y.requires_grad_()), y)
    change = (loss(y + step) - loss(y - step)).item() / 2
    assert (gradient.conj() * step).real.sum().item() == pytest.approx(change, rel=1e-3)


def test_weights_of_another_kind_are_refused(tmp_path):
    np.savez(tmp_path / "other.npz", x=np.ones(3))
    (tmp_path / "cut.npz").write_bytes(b"PK\x03\x04")
    for name, cause in (("other", "does not hold weights"), ("cut", "corrupt")):
        with pytest.raises(tc.InputError, match=cause):
            tc.LearnedEstimator(tmp_path / f"{name}.npz")


def test_saved_weights_load_again(tmp_path):
    drawn = tc.LearnedEstimator(generator=rng())
    drawn.save(tmp_path / "w.npz", {"note": "untrained"})
    for name, value in tc.LearnedEstimator(tmp_path / "w.npz").state_dict().items():
        assert torch.equal(value, drawn.state_dict()[name])


def dense_atoms(grid, subcarriers, symbols, num_delays):
    """Φ [pilots, polarisations·angles·delays] of a 2x2x2 panel."""
    line = np.exp(-2j * np.pi * np.outer(range(2), range(4)) / 4)
    beams = symbols.numpy() @ np.kron(np.eye(2), np.kron(line, line))
    ramps = np.exp(-2j * np.pi * np.outer(subcarriers, range(num_delays)) / grid.num_delays)
    return (beams[:, :, None] * ramps[:, None]).reshape(len(beams), -1)


@pytest.mark.parametrize(("count", "num_delays"), [(20, 9), (250, 140)], ids=["dft", "fft"])
def test_products_with_the_atoms_are_the_dense_ones(count, num_delays):
    pilots = tc.random_pilots(256, count, 8, generator=rng(), dtype=torch.complex128)
    grid = Grid(tc.AntennaArray(2, 2, 2), 256, pilots.symbols)
    atoms = Atoms(grid, pilots.subcarriers, pilots.symbols)
    dense = dense_atoms(grid, pilots.subcarriers, pilots.symbols, num_delays)
    gains = torch.randn(2, 16, num_delays, generator=rng(), dtype=torch.complex128)
    y = torch.randn(count, generator=rng(), dtype=torch.complex128)
    atoms.correlate(y, 4)  # a shorter window before must not matter
    close(atoms.receive(gains), dense @ gains.flatten().numpy(), 1e-8)
    close(atoms.correlate(y, num_delays).flatten(), dense.conj().T @ y.numpy(), 1e-8)

    every_port = torch.eye(8).repeat(256, 1)
    in_band = dense_atoms(grid, np.arange(256).repeat(8), every_port, num_delays)
    power = np.linalg.norm(in_band @ gains.flatten().numpy()) ** 2 / 256
    assert grid.band_power(gains).item() == pytest.approx(power)


def test_the_halves_solve_with_the_two_diagonal_blocks_of_the_covariance():
    pilots = tc.random_pilots(128, 101, 8, generator=rng(), dtype=torch.complex128)
    y = torch.randn(1, 1, 101, generator=rng(), dtype=torch.complex128)
    grid = Grid(tc.AntennaArray(2, 2, 2), 128, y)
    whole = posterior_for(grid, History.of(y, pilots.subcarriers, pilots.symbols))
    power = 1e-3 * torch.rand(1, 16, 24, generator=rng(), dtype=torch.float64)
    prior = Prior(power, power.new_tensor([0.3]), torch.tensor([False]))

    dense = dense_atoms(grid, whole.subcarriers, whole.symbols, 24)
    is_lower = np.arange(101) < 51
    same_half = is_lower[:, None] == is_lower
    covariance = dense * np.tile(power.flatten(), 2) @ dense.conj().T * same_half
    inverse = np.linalg.inv(covariance + 0.3 * np.eye(101))
    alpha = inverse @ y.flatten().numpy()
    halves = BandHalves(whole)
    close(halves.solve(y, prior.power, prior.noise).flatten(), alpha, 1e-8)

    scaled, evidence = halves.evidence(y, prior, rescales=True)
    scale = np.vdot(y.flatten().numpy(), alpha).real / 101
    assert scaled.noise.item() == pytest.approx(0.3 * scale)
    found = sum(abs(dense.conj().T @ (alpha * half)) ** 2 for half in (is_lower, ~is_lower))
    close(evidence.found.flatten(), found.reshape(2, -1).sum(0) / scale**2, 1e-8)
    # These two are the mean field's, and so only near the exact ones.
    expected = (dense.conj() * (inverse @ dense)).real.sum() / scale
    assert evidence.expected.sum().item() == pytest.approx(expected, rel=0.15)
    assert evidence.expected_noise.item() == pytest.approx(inverse.trace().real / scale, rel=0.1)


def test_many_pilots_find_a_weak_path_beyond_the_lean_window():
    early = panel(users=3, rows=2, paths=4, size=1024)
    response = early + 0.15 * panel(users=3, rows=2, paths=1, size=1024, late=75)
    y, theta = sounded(response, 320, 16)
    # Without that path, the error would be above -16.5 dB.
    assert tc.nmse_db(tc.LearnedEstimator(array="2x4x2")(y, theta).response, response) < -23
