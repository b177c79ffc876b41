import pytest
import torch
from problems import plane_waves, problem, rng, sounded

from torchcsi import AngleDelay, Auto, RecoveryWarning, SCoSaMP, Tracker, nmse_db


def test_angle_delay_finds_fractional_and_negative_delays_and_gains_from_slots():
    response = plane_waves(3, 6)
    y, theta = sounded(response, 96)
    found = AngleDelay()(y, theta)
    assert nmse_db(SCoSaMP()(y, theta).frequency_response(256), response) > -8
    first = nmse_db(found.response[:, 0], response[:, 0])
    assert first < -17
    assert nmse_db(found.response[:, 3:], response[:, 3:]) < first - 2
    error = (found.response - response).abs().square().mean(-1).sum()
    assert 1 / 3 < found.error_var.sum() / error < 3


def test_angle_delay_loses_little_on_independent_antennas():
    p = problem(count=160, batch=6, antennas=16, taps=16, seed=5)
    found = AngleDelay()(p.y, p.theta).response
    alone = nmse_db(SCoSaMP()(p.y, p.theta).channel, p.h)
    assert nmse_db(found, torch.fft.fft(p.h, 256)) < alone + 2.5


def test_angle_delay_starts_afresh_on_another_channel():
    response = torch.cat([plane_waves(2, 3), plane_waves(2, 1, seed=1, delays=(2.5, 12.1))], 1)
    found = AngleDelay()(*sounded(response, 64)).response
    assert nmse_db(found[:, 3], response[:, 3]) < -17


def test_angle_delay_lets_go_of_a_blocked_path():
    h = torch.zeros(4, 2, 16, 16, dtype=torch.complex64)
    h[..., [2, 7, 11]] = torch.randn(4, 1, 16, 3, generator=rng(), dtype=h.dtype) / 3**0.5
    h[:, 1, :, 7] = 0
    response = torch.fft.fft(h, 256)
    found = AngleDelay()(*sounded(response, 256)).response
    assert nmse_db(found[:, 1], response[:, 1]) < -24


@pytest.mark.parametrize("slots", [1, 4])
def test_auto_chooses_for_each_user(slots):
    p = problem(batch=3, slots=slots, antennas=24, size=512, seed=3)
    on_grid = torch.fft.fft(p.h, 512) / 3.2**0.5
    response = torch.cat([on_grid, plane_waves(2, slots, 24, 512)])
    y, theta = sounded(response, 256, 32)
    found, diagnosis = Auto().diagnose(y, theta)
    assert diagnosis.off_grid.tolist() == [False] * 3 + [True] * 2
    assert not diagnosis.doubtful.any()
    best = nmse_db(Tracker()(y[:3], theta).frequency_response(512), on_grid)
    assert nmse_db(found.response[:3], on_grid) < best + 0.5
    assert nmse_db(found.response[3:], response[3:]) < -22


def test_auto_warns_of_a_channel_that_is_not_sparse():
    response = torch.randn(1, 1, 8, 256, generator=rng(), dtype=torch.complex64)
    with pytest.warns(RecoveryWarning, match="cannot support"):
        found = Auto()(*sounded(response, 96))
    assert found.error_var.sum() > 0.5 * 8


def test_known_noise_is_not_taken_for_a_failure():
    y, theta = sounded(plane_waves(1, 8), 256, snr=5)
    assert Auto().diagnose(y, theta)[1].doubtful.all()
    assert not Auto(noise_var=8 * 10**-0.5).diagnose(y, theta)[1].doubtful.any()
