import numpy as np
import pytest
import torch
from problems import close, rng

from torchcsi import InputError, MarkovChannel, draw_channels, multipath_response


@pytest.fixture(scope="module")
def draws():
    return MarkovChannel(num_antennas=4, rho=0.9).sample(2000, 4, generator=rng())


def test_antennas_share_the_support(draws):
    assert torch.equal((draws != 0).any(2), (draws != 0).all(2))


def test_support_is_a_steady_markov_chain(draws):
    on = (draws != 0).any(2)
    assert on.float().mean((0, 2)).tolist() == pytest.approx([0.1] * 4, abs=0.004)
    before, after = on[:, :-1], on[:, 1:]
    assert (~after[before]).float().mean() == pytest.approx(0.16, abs=0.006)
    assert after[~before].float().mean() == pytest.approx(0.1 * 0.16 / 0.9, abs=0.001)


def test_amplitudes_are_ar1_of_unit_power(draws):
    assert draws[draws != 0].abs().square().mean() == pytest.approx(1, abs=0.02)
    for lag in (1, 3):
        products = draws[:, lag] * draws[:, 0].conj()
        assert complex(products[products != 0].mean()) == pytest.approx(0.9**lag, abs=0.02)


def test_correlation_follows_the_bessel_function():
    assert MarkovChannel().correlation == pytest.approx(0.99975, abs=1e-5)
    assert MarkovChannel(slot_seconds=3e-3).correlation == pytest.approx(0.9911, abs=1e-4)


def test_draws_leave_the_global_generator_alone():
    state = torch.get_rng_state()
    first, second = (MarkovChannel().sample(2, 2, generator=rng(3)) for _ in range(2))
    assert torch.equal(first, second)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("bad", [{"rho": 1.1}, {"activity": 0}, {"doppler_hz": float("nan")}])
def test_bad_parameters_are_named(bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        MarkovChannel(**bad)


def test_multipath_has_dc_in_the_middle_and_skips_absent_paths():
    gains = torch.tensor([2j, 5]).view(1, 1, 1, 2)
    response = multipath_response(gains, torch.tensor([[1e-6, -1]], dtype=torch.float64), 9, 15e3)
    close(response.flatten(), 2j * np.exp(-2j * np.pi * 1e-6 * 15e3 * np.arange(-4, 5)))


def test_drawn_channels_are_the_models_at_unit_power():
    sizes = {"num_subcarriers": 32, "num_antennas": 2, "num_taps": 8, "activity": 0.5}
    taps = MarkovChannel(num_antennas=2, num_taps=8, activity=0.5).sample(3, 2, generator=rng())
    close(draw_channels("paper", 3, 2, generator=rng(), **sizes), np.fft.fft(taps, 32) / 2)
    users = draw_channels("paper", 3, generator=rng(), user_antennas=4, **sizes)
    assert users.shape == (3, 1, 4, 2, 32)
