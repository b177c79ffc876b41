"""Small seeded problems, and independent dense formulas."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import torch

from torchcsi import MarkovChannel, PilotOperator, add_noise, noise_variance, random_pilots
from torchcsi.sensing.operator import transmit

ROOT = Path(__file__).parent.parent
SMALL = ("--num-subcarriers", 128, "--num-antennas", 8, "--num-taps", 16)
PAPER = {"size": 2048, "antennas": 32, "taps": 64}


def rng(seed=0):
    return torch.Generator().manual_seed(seed)


def normal(*shape, seed=0):
    return torch.randn(shape, generator=rng(seed), dtype=torch.complex128)


def problem(
    count=128,
    batch=16,
    slots=1,
    snr=20,
    seed=0,
    size=256,
    antennas=8,
    taps=32,
    rho=None,
    fresh=False,
    dtype=torch.complex64,
    **pilots,
):
    generator = rng(seed)
    model = MarkovChannel(num_antennas=antennas, num_taps=taps, rho=rho)
    h = model.sample(batch, slots, generator=generator, dtype=dtype)
    theta = [
        PilotOperator(
            random_pilots(size, count, antennas, generator=generator, dtype=dtype, **pilots), taps
        )
        for _ in range(slots if fresh else 1)
    ]
    theta = theta if fresh else theta[0]
    noise_var = noise_variance(snr, antennas, 0.1 * taps)
    y = add_noise(transmit(h, theta), noise_var, generator=generator)
    support = (h != 0).any(-2)
    return SimpleNamespace(
        h=h, theta=theta, y=y, noise_var=noise_var, support=support, k=support.sum(-1), model=model
    )


def plane_waves(batch=2, slots=1, antennas=8, size=256, seed=0, delays=(-1.4, 0.3, 4.6, 9.2)):
    """Responses [B, T, M, N] of unit power, from paths between the taps that turn slowly."""
    random = np.random.default_rng(seed)
    angle, phase, spin = random.uniform(-np.pi, np.pi, (3, batch, len(delays), 1, 1, 1))
    t, m, k = np.ogrid[:slots, :antennas, :size]
    delay = np.reshape(delays, (-1, 1, 1, 1))
    paths = np.exp(1j * (phase + 0.01 * spin * t + angle * m - 2 * np.pi * k * delay / size))
    return torch.from_numpy(paths.sum(1) / len(delays) ** 0.5).to(torch.complex64)


def sounded(response, count, taps=16, snr=20, seed=0):
    antennas, size = response.shape[-2:]
    theta = PilotOperator(random_pilots(size, count, antennas, generator=rng(seed)), taps)
    noise_var = noise_variance(snr, antennas, 1)
    return add_noise(theta.sample(response), noise_var, generator=rng(seed + 1)), theta


def dense_theta(theta):
    """Equations (1) and (2): [C_1·F_Ω, ..., C_M·F_Ω]."""
    pilots = theta.pilots
    fourier = np.fft.fft(np.eye(pilots.num_subcarriers, theta.num_taps), axis=0)
    rows = fourier[pilots.subcarriers.numpy()]
    return np.hstack([np.diag(c) @ rows for c in pilots.symbols.detach().numpy().T])


def measurement_arrays(y, theta):
    return {
        "y": y.numpy(),
        "subcarriers": theta.pilots.subcarriers.numpy(),
        "pilots": theta.pilots.symbols.numpy(),
        "num_subcarriers": theta.num_subcarriers,
        "num_taps": theta.num_taps,
    }


def close(actual, expected, tolerance=1e-4):
    """Relative to the norm of the whole expected array."""
    actual, expected = np.asarray(actual), np.asarray(expected)
    assert actual.shape == expected.shape
    assert np.linalg.norm(actual - expected) <= tolerance * np.linalg.norm(expected)
