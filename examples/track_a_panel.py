"""Stream slots from a 2x4x2 panel through the off-grid estimator, and watch its error fall."""

import torch

import torchcsi as tc

rng = torch.Generator().manual_seed(0)
column, row = torch.arange(8)[:, None] // 2, torch.arange(8)[:, None] % 2
across, up = 4 * torch.rand(2, 1, 5, generator=rng) - 2
gains = torch.randn(2, 1, 5, generator=rng, dtype=torch.complex64) / 5**0.5
gains = (gains * torch.exp(1j * (across * column + up * row))).view(1, 1, 16, 5)
channel = tc.multipath_response(gains, 3e-6 * torch.rand(1, 5, generator=rng), 256, 15e3)[:, 0]

estimator, state, scores = tc.AngleDelay(array="2x4x2"), None, []
for slot in range(4):
    theta = tc.PilotOperator(tc.random_pilots(256, 48, 16, generator=rng), num_taps=16)
    y = tc.add_noise(theta.sample(channel), tc.noise_variance(20, 16, 1), generator=rng)
    estimate, state = estimator.step(y, theta, state)
    scores.append(tc.nmse_db(estimate.response, channel))
    print(f"slot {slot}: NMSE {scores[-1]:.1f} dB")
assert scores[-1] < scores[0] - 3
