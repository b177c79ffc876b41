"""Train your own network, and the pilot symbols with it, through the feedback link."""

import torch
from torch import nn

import torchcsi as tc


class TapGate(nn.Module):
    """Scales each tap of the matched filter by what a small network makes of its energy."""

    def __init__(self):
        super().__init__()
        self.gate = nn.Sequential(nn.Linear(1, 8), nn.Tanh(), nn.Linear(8, 1), nn.Sigmoid())

    def forward(self, y, theta):
        taps = theta.adjoint(y) / theta.num_pilots
        energy = taps.abs().square().mean(-2)
        level = (energy / energy.mean(-1, keepdim=True)).log()
        return tc.Estimate(taps * self.gate(level[..., None]).mT)


torch.manual_seed(0)
rng = torch.Generator().manual_seed(0)
model, network = tc.MarkovChannel(num_antennas=4, num_taps=16), TapGate()
pattern = tc.LearnablePilots(64, 32, 4, generator=rng, symbols="random-phase", learn=["symbols"])
optimiser = torch.optim.Adam([*network.parameters(), *pattern.parameters()], lr=0.03)
scores = []
for _ in range(100):
    h = model.sample(64, 1, generator=rng)
    link = tc.Link.draw((64, 1, 32), tc.noise_variance(20, 4, 1.6), generator=rng)
    found = tc.joint(network, h, tc.PilotOperator(pattern()[1], 16), link).estimate.channel
    optimiser.zero_grad()
    (found - h).abs().square().mean().backward()
    optimiser.step()
    scores.append(tc.nmse_db(found, h))
print(f"NMSE went from {scores[0]:.1f} to {scores[-1]:.1f} dB")
assert scores[-1] < scores[0] - 3
