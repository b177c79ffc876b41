"""The closed loop's parts, each against a closed form or a dense computation."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from problems import close, normal, rng
from scipy.special import j0

import torchcsi as tc
from torchcsi.feedback.loop import aiming
from torchcsi.feedback.loop.dynamics import yule_walker
from torchcsi.feedback.loop.eigenbeams import Eigenbeams
from torchcsi.feedback.loop.kalman import ChannelBelief
from torchcsi.feedback.loop.modes import Modes, PathDopplers, doppler_modes, pulse_pair
from torchcsi.feedback.loop.receiver import estimate_timing
from torchcsi.feedback.loop.report import ReportFormat
from torchcsi.feedback.loop.space import BeamDelaySpace, Eigenbasis


def test_a_report_holds_the_signs_of_sums_turned_by_the_reference():
    y = normal(3, 121)
    turned = y[:, :112].view(3, 28, 4).sum(2) * y[:, 112:120].sum(1, keepdim=True).conj()
    report = tc.loop_report(y)
    assert report.shape == (3, 62)
    assert torch.equal(report[:, :56].bool(), torch.view_as_real(turned).flatten(1) > 0)
    assert torch.equal(report, tc.loop_report(y * 3e8j))


@given(st.integers(10, 200), st.floats(-14, 0))
def test_the_level_is_read_to_half_a_cell(bits, octaves):
    report_format = ReportFormat(bits)
    y = torch.full((report_format.num_pilots,), 2 ** (octaves / 2) / 4, dtype=torch.complex64)
    y[-9:] = 1 / 8
    level = report_format.read(tc.loop_report(y, bits)).level
    assert abs(level.log2() - octaves) < (0.26 if bits % 2 else 0.51)


def aimed_pilots():
    """What a UE hears [121] if the values cancel to -20 dB, and on which of 624 subcarriers."""
    values = normal(28, 4)
    values = values - 0.9 * values.mean(1, keepdim=True)
    y = torch.cat([values.flatten(), torch.ones(8), torch.zeros(1)])
    return y, torch.randperm(624, generator=rng())[:121]


@given(st.floats(-2.8, 2.8))
def test_the_ue_finds_its_timing_error(delay):
    y, subcarriers = aimed_pilots()
    late = y * torch.exp(-2j * torch.pi * delay * subcarriers / 624)
    found = estimate_timing(late, subcarriers, 624, ReportFormat(62))
    assert found == pytest.approx(delay, abs=0.03)


def test_the_combiner_matches_the_ues_antennas():
    y, _ = aimed_pilots()
    antennas = torch.tensor([1, 1j, -2, 2j]).to(y)  # without a conjugate, these cancel
    combiner = tc.AntennaCombiner()
    combiner(0 * antennas[:, None] * y)  # a slot in which nothing is heard leaves no trace
    assert not combiner.weights.any()
    combined = combiner(antennas[:, None] * y)
    close(combined.abs(), antennas.norm() * y.abs())
    assert torch.equal(tc.loop_report(combined), tc.loop_report(y))


def test_the_combiner_averages_the_slots_whatever_their_gains():
    slots = normal(5, 2, 3, 20)
    combiner = tc.AntennaCombiner()
    for y, gain in zip(slots, (1, 1e-20, 1e20j, 3, 1), strict=True):
        combined = combiner(gain * y)
    for ue in range(2):
        covariance = 0
        weights = None
        for y in slots[:, ue].numpy():
            covariance = 0.85 * covariance + y @ y.conj().T / np.linalg.norm(y) ** 2
            weights = (
                np.linalg.eigh(covariance)[1][:, -1] if weights is None else covariance @ weights
            )
        close(combined[ue].abs(), abs(weights.conj() @ y) / np.linalg.norm(weights), 1e-4)


def test_the_combiner_moves_smoothly_to_an_antenna_that_takes_the_lead():
    combiner = tc.AntennaCombiner()
    shares = []
    for slot in range(40):
        combiner(normal(2, 121, seed=slot) * torch.tensor([[1], [0.7 if slot < 5 else 1.4]]))
        shares.append(combiner.weights[1].abs().square().item())
    assert shares[4] < 0.1 and shares[-1] > 0.9
    assert np.diff(shares).max() < 0.3


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (normal(121), "antennas, pilots"),
        (normal(2, 4, 121).real, "complex"),
        (normal(2, 3, 121), r"\[2, 4\]"),
        (normal(2, 4, 121) * torch.nan, "NaN"),
    ],
)
def test_the_combiner_refuses_bad_input_and_keeps_its_memory(y, message):
    combiner = tc.AntennaCombiner()
    combiner(normal(2, 4, 121))
    before = combiner.covariance.clone()
    with pytest.raises(tc.InputError, match=message):
        combiner(y)
    assert torch.equal(combiner.covariance, before)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"subcarriers": torch.arange(121)}, "or neither"),
        ({"subcarriers": torch.arange(120), "num_subcarriers": 624}, "121 whole numbers"),
        ({"subcarriers": torch.arange(121), "num_subcarriers": 120}, "from 0 to 119"),
        ({"subcarriers": torch.ones(121), "num_subcarriers": 624}, "whole numbers"),
    ],
)
def test_a_report_refuses_bad_input(options, message):
    with pytest.raises(tc.InputError, match=message):
        tc.loop_report(normal(121), **options)


def test_a_ue_that_hears_nothing_still_reports():
    timing = {"subcarriers": torch.arange(121), "num_subcarriers": 624}
    report = tc.loop_report(tc.AntennaCombiner()(0 * normal(2, 121)), **timing)
    assert report.shape == (62,) and report.max() <= 1


def test_a_values_beam_cancels_the_predictions_and_gathers_the_rest_of_the_error():
    errors = normal(1, 1, 8, 4)
    predicted = normal(1, 1, 3, 8, 4, seed=1)
    beam = aiming.value_symbols(errors, predicted, torch.zeros(1, 3)).mT.flatten().numpy()
    rows = predicted.reshape(3, 32).numpy()
    error = errors.flatten().numpy()
    unpredicted = error - rows.T @ np.linalg.lstsq(rows.T, error)[0]
    assert np.abs(rows @ beam).max() < 1e-3
    assert error @ beam == pytest.approx(32**0.5 * np.linalg.norm(unpredicted), rel=1e-3)


def test_ues_whose_predictions_differ_only_by_phase_and_error_share_their_beams():
    channel = normal(8, 4)
    errors = 0.1 * normal(3, 8, 4, seed=1)
    predicted = (channel + errors) * torch.tensor([1, -1, 1j])[:, None, None]
    error_share = torch.full((1, 3), 0.01)
    reference = aiming.reference_symbols(predicted[None], error_share)[0].T
    assert (channel * reference).sum().abs() > 0.9 * channel.norm() * reference.norm()

    # Exact zero forcing would leave nothing of the difference between two UEs' errors.
    difference = errors[0] - errors[1]
    aim = difference + 0.1 * normal(8, 4, seed=2)
    beam = aiming.value_symbols(aim[None, None], predicted[None, None], error_share)[0, 0].T
    assert (difference * beam).sum().abs() > 0.1 * difference.norm() * beam.norm()


@pytest.mark.parametrize("carrier_ratio", [0.5, 0.91, 1.2])
def test_a_doppler_shift_grows_with_the_carrier(carrier_ratio):
    shifts = torch.tensor([-0.6, 0.0, 0.6])
    gains = torch.exp(1j * carrier_ratio * shifts * torch.arange(5)[:, None])[:, None]
    pairs = torch.stack([gains[1:], gains[:-1]], 1)
    found = pulse_pair(torch.arange(3), pairs, torch.tensor(0.0), carrier_ratio)
    assert found.shift.tolist() == pytest.approx(shifts.tolist(), abs=1e-4)


def test_a_doppler_spread_grows_with_the_carrier():
    pairs = normal(2000, 2, 1, 1).cfloat()
    pairs[:, 0] = 0.9 * pairs[:, 1] + 0.19**0.5 * pairs[:, 0]
    pairs = pairs.permute(3, 1, 0, 2)  # one pair of slots, seen on many polarisations
    low, high = (pulse_pair(torch.arange(1), pairs, torch.tensor(0.0), x).spread for x in (0.5, 1))
    assert low / high == pytest.approx(2, rel=0.05)


@given(st.floats(0.05, 2), st.floats(-2, 2), st.floats(0, 0.9))
def test_the_autoregression_solves_the_yule_walker_equations(doppler, shift, share):
    own = share * np.exp(1j * shift * np.arange(3))
    model = yule_walker(torch.tensor(own)[None, :, None], torch.tensor([doppler]).double())
    rho = (own + (1 - share) * j0(np.float32(doppler) * np.arange(3.0))) / 1.0002
    expected = np.linalg.solve([[1, rho[1].conj()], [rho[1], 1]], rho[1:])
    assert [model.a1.item(), model.a2.item()] == pytest.approx(expected, abs=1e-3)


def test_the_filter_predicts_turning_waves_and_knows_its_error():
    waves = normal(3, 12).cfloat()
    shifts = torch.tensor([-1.0, 0.2, 0.9])
    _, values, basis = torch.linalg.svd(waves, full_matrices=False)
    dopplers = PathDopplers(torch.arange(3), shifts, torch.zeros(3))
    modes = doppler_modes(Eigenbasis(values.square(), basis), waves, dopplers)
    modes = Modes(*(field[None] for field in modes))
    belief = ChannelBelief.prior(
        modes, torch.zeros(1, 1, 12), torch.tensor([0.5]), torch.ones(1, 1, 1) + 0j
    )
    for slot in range(3):
        rows = normal(2, 12, seed=slot + 1).cfloat()
        measured = rows @ (torch.exp(1j * shifts * slot) @ waves)
        forecast = belief.forecast(rows[None, :, None])
        belief = belief.updated(forecast, measured[None], torch.full((1, 2), 1e-2)).predicted()
    assert tc.nmse_db(belief.mean, (torch.exp(3j * shifts) @ waves)[None, None]) < -12
    dense = belief.basis[0].T @ belief.covariance[0, :3, :3] @ belief.basis[0].conj()
    assert belief.error.item() == pytest.approx(dense.trace().real.item(), rel=1e-3)


def test_the_filter_keeps_the_covariance_between_polarisations_and_learns_it():
    strengths = torch.tensor([[0.3, 0.15, 0.05]])
    modes = Modes(torch.eye(3, 12)[None] + 0j, strengths, torch.zeros(1, 3, 3) + 0j)
    polarisation = torch.tensor([[1.2, 0.7j], [-0.7j, 0.8]])
    belief = ChannelBelief.prior(
        modes, torch.zeros(1, 1, 12), torch.tensor([0.5]), polarisation[None]
    )
    stationary = np.kron(polarisation.numpy(), np.diag(strengths[0].numpy()))
    for _ in range(20):
        close(belief.covariance[0, :6, :6], stationary, 1e-3)
        belief = belief.predicted()

    # The second slant hears what the first does, a quarter turn later, and that is known exactly.
    gains = torch.tensor([[1, 2, -1, 1j, 2j, -1j] * 2])
    known = belief._replace(gains=gains, covariance=0 * belief.covariance)
    expected = np.array([[1, -1j / 1.1], [1j / 1.1, 1]])
    close(known.with_learned_polarisation().polarisation[0], expected)


def test_the_eigenbasis_is_that_of_the_dense_covariance():
    space = BeamDelaySpace(tc.AntennaArray(1, 4), 64)
    powers = torch.zeros_like(space.periodogram(torch.zeros(1, 1, 96) * 1j)[0])
    places = torch.randperm(powers.numel(), generator=rng())[:20]
    powers.view(-1)[places] = 1
    others = normal(2, 96).cfloat()
    vectors = torch.cat([space.wave_coefficients(places), others])
    found = space.eigenbasis(powers, others)
    covariance = (found.vectors.T * found.values) @ found.vectors.conj()
    close(covariance, vectors.T @ vectors.conj(), 1e-3)


def test_eigenbeams_hold_the_downlinks_waves_and_can_keep_their_ports():
    def waves(ratio, gains):
        turns = ratio * torch.tensor([0.2, -0.3]) * torch.arange(8)[:, None, None]
        turns = turns + torch.tensor([2.3, 7.0]) * torch.arange(64)[:, None] / 64
        return (torch.exp(-2j * torch.pi * turns) * torch.tensor(gains)).sum(2)[None]

    beams = Eigenbeams("1x8x1", 64, 1)
    ports = []
    for gains in ([1, 0.7], [0.5, 1]):
        beams.sound(waves(0.8, gains), torch.arange(64), 0.8)
        beams.refit(2, keep_ports=True)
        ports.append(beams.response(torch.eye(2)[None] + 0j)[0].flatten(1))
    downlink = waves(1, [1j, -1]).flatten()
    assert (ports[1].conj() @ downlink).norm() > 0.95 * downlink.norm() * 512**0.5
    assert torch.linalg.vecdot(*ports).real.min() > 0.9 * 512
