"""Stream slots from a 2x4x2 panel through the angle-delay estimator, and watch its error fall."""

import torch

import torchcsi as tc

PORTS = 16
PATHS = 5
SUBCARRIERS = 256
PILOTS = 48

rng = torch.Generator().manual_seed(0)

# The 8 ports of each polarisation are numbered down the 2 rows first, then along the 4 columns.
port = torch.arange(8)[:, None]
column = port // 2
row = port % 2

# A path is a plane wave: its phase advances by a fixed step, in radians, per column and per row.
per_column, per_row = 4 * torch.rand(2, 1, PATHS, generator=rng) - 2
steering = torch.exp(1j * (per_column * column + per_row * row))
per_polarisation = torch.randn(2, 1, PATHS, generator=rng, dtype=torch.complex64) / PATHS**0.5
gains = (per_polarisation * steering).view(1, 1, PORTS, PATHS)  # one UE and one slot
delays = 3e-6 * torch.rand(1, PATHS, generator=rng)
channel = tc.multipath_response(gains, delays, SUBCARRIERS, 15e3)[:, 0]

estimator = tc.AngleDelay(array="2x4x2")
noise_var = tc.noise_variance(snr_db=20, num_antennas=PORTS, channel_power=1)
state = None
scores = []
for slot in range(4):
    # The channel stands still, and each slot's new pilots tell more about it.
    pilots = tc.random_pilots(SUBCARRIERS, PILOTS, PORTS, generator=rng)
    theta = tc.PilotOperator(pilots, num_taps=16)
    y = tc.add_noise(theta.sample(channel), noise_var, generator=rng)
    estimate, state = estimator.step(y, theta, state)
    scores.append(tc.nmse_db(estimate.response, channel))
    print(f"slot {slot}: NMSE {scores[-1]:.1f} dB")
assert scores[-1] < scores[0] - 3
