"""Streams 1,000 slots through the tracker, and prints its error, its own estimate and its size."""

import torch

import torchcsi as tc

USERS, SLOTS, WINDOW = 8, 1000, 200

for rho in (0.99975, 0.9911):
    rng = torch.Generator().manual_seed(100)
    h = tc.MarkovChannel(rho=rho).sample(USERS, SLOTS, generator=rng)
    theta = tc.PilotOperator(tc.random_pilots(2048, 410, 32, generator=rng), 64)
    tracker, state = tc.Tracker(), None
    for start in range(0, SLOTS, WINDOW):
        truth, found, reported = h[:, start : start + WINDOW], [], 0.0
        for slot in truth.unbind(1):
            y = tc.add_noise(theta(slot), tc.noise_variance(20, 32, 6.4), generator=rng)
            estimate, state = tracker.step(y, theta, state)
            assert estimate.error_var is not None
            found.append(estimate.channel)
            reported += float(estimate.error_var.sum())
        assert state is not None
        taps = torch.stack(found, 1)
        size = sum(field.nbytes for field in state if isinstance(field, torch.Tensor))
        print(
            f"ρ = {rho}, slots {start + 1}-{start + WINDOW}: {tc.nmse_db(taps, truth):.1f} dB, "
            f"reported/real error {reported / (taps - truth).norm() ** 2:.2f}, "
            f"state {size / USERS / 1024:.1f} KiB a user"
        )
