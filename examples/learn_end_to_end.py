"""Learn the pilots, the feedback and the precoder together, for the sum rate of two UEs.

The gNB has 16 ports, but sends only 4 pilots, and each UE answers with 8 bits. The same networks
are trained twice: once behind fixed random pilots, and once with the pilots' symbols learned too.
The idea is that of Sohrabi, Attiah and Yu, IEEE Trans. Wireless Commun., 2021 (arXiv:2007.06512).
"""

import torch
from torch import nn

import torchcsi as tc

PORTS = 16
PILOTS = 4
UES = 2
BITS = 8
SNR_DB = 10
STEPS = 400


def draw_channels(count, rng):
    """[count, UEs, ports, subcarriers]: two paths within 30° of broadside, flat over the band."""
    angles = (torch.rand(count, UES, 1, 2, generator=rng) - 0.5) * torch.pi / 3
    gains = torch.randn(count, UES, 1, 2, generator=rng, dtype=torch.complex64) / 2**0.5
    steering = torch.exp(1j * torch.pi * torch.arange(PORTS)[:, None] * angles.sin())
    return (gains * steering).sum(3, keepdim=True).expand(-1, -1, -1, PILOTS)


def network(inputs, outputs):
    layers = [nn.Linear(inputs, 96), nn.ReLU(), nn.Linear(96, 96), nn.ReLU()]
    return nn.Sequential(*layers, nn.Linear(96, outputs))


class EndToEnd(nn.Module):
    def __init__(self, learn_pilots, rng):
        super().__init__()
        self.pilots = tc.LearnablePilots(
            PILOTS, PILOTS, PORTS, generator=rng, symbols="random-phase", learn=["symbols"]
        )
        self.pilots.requires_grad_(learn_pilots)
        self.ue = nn.Sequential(network(2 * PILOTS, BITS), nn.BatchNorm1d(BITS, affine=False))
        self.quantiser = tc.ScalarQuantiser(bits=1)
        self.gnb = network(UES * BITS, UES * PORTS * 2)

    def forward(self, channel, rng):
        """The sum rate [count] in bit/s/Hz."""
        _, pilots = self.pilots()
        received = tc.PilotOperator(pilots, num_taps=1).sample(channel)
        received = tc.add_noise(received, tc.noise_variance(SNR_DB, PORTS, 1), generator=rng)

        # Each UE sees its own pilots only. The gNB sees the bits of both.
        features = torch.view_as_real(received / PORTS**0.5).reshape(-1, 2 * PILOTS)
        feedback = self.quantiser(self.ue(features)).view(len(channel), -1)
        steer_to = torch.view_as_complex(self.gnb(feedback).view(-1, UES, PORTS, 1, 2))

        # sum_rate precodes by zero forcing on what the gNB gives it, so the gNB sets the precoder.
        return tc.sum_rate(steer_to, channel[..., :1], SNR_DB)


def rates_after_training(learn_pilots):
    """On 2,000 unseen pairs of UEs, which are the same for both systems."""
    torch.manual_seed(0)
    rng = torch.Generator().manual_seed(0)
    system = EndToEnd(learn_pilots, rng)
    optimiser = torch.optim.Adam(system.parameters(), lr=0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, STEPS)
    for _ in range(STEPS):
        loss = -system(draw_channels(256, rng), rng).mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
    rng = torch.Generator().manual_seed(100)
    with torch.no_grad():
        return system.eval()(draw_channels(2000, rng), rng)


fixed = rates_after_training(learn_pilots=False)
learned = rates_after_training(learn_pilots=True)
gain = learned - fixed
half_width = 1.96 * gain.std() / len(gain) ** 0.5
print(f"Sum rate with fixed pilots {fixed.mean():.2f}, with learned ones {learned.mean():.2f}")
print(f"The paired gain is {gain.mean():.2f} ± {half_width:.2f} bit/s/Hz")
