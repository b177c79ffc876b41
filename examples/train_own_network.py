"""Train your own network, and the pilot symbols with it, through the feedback link."""

import torch
from torch import nn

import torchcsi as tc

PORTS = 4
TAPS = 16
SUBCARRIERS = 64
PILOTS = 32
UES = 64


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
model = tc.MarkovChannel(num_antennas=PORTS, num_taps=TAPS)
# A tenth of the model's taps are active, each with a power of one.
noise_var = tc.noise_variance(snr_db=20, num_antennas=PORTS, channel_power=TAPS / 10)

network = TapGate()
pattern = tc.LearnablePilots(
    SUBCARRIERS, PILOTS, PORTS, generator=rng, symbols="random-phase", learn=["symbols"]
)
optimiser = torch.optim.Adam([*network.parameters(), *pattern.parameters()], lr=0.03)
scores = []
for _ in range(100):
    h = model.sample(batch_size=UES, num_slots=1, generator=rng)
    link = tc.Link.draw((UES, 1, PILOTS), noise_var, generator=rng)
    _, pilots = pattern()  # the first result is for the differential scheme
    estimate = tc.joint(network, h, tc.PilotOperator(pilots, TAPS), link).estimate.channel
    loss = (estimate - h).abs().square().mean()
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()
    scores.append(tc.nmse_db(estimate, h))
print(f"NMSE went from {scores[0]:.1f} to {scores[-1]:.1f} dB")
assert scores[-1] < scores[0] - 3
