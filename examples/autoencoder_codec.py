"""Train a small autoencoder with a quantiser on drawn channels, and compare it with eType II.

The comparison counts its bits: the base station's copy decodes from them alone. It needs the
extra 'sionna'. Every user of a CDL profile has the same angles and delays, which a network can
learn; on UMa, where each has its own, one this small falls behind.
"""

import torch
from torch import nn

import torchcsi as tc

ARRAY, SUBBANDS, BITS = tc.AntennaArray(1, 4, 2), 6, 32
BAND = {"array": "1x4x2", "num_subcarriers": 144}


class Autoencoder(nn.Module, tc.Codec):
    """One bit for each latent value: its sign."""

    def __init__(self):
        nn.Module.__init__(self)
        tc.Codec.__init__(self, ARRAY, SUBBANDS, BITS)
        size = 2 * SUBBANDS * ARRAY.num_ports
        self.encoder = nn.Sequential(nn.Linear(size, 128), nn.GELU(), nn.Linear(128, BITS))
        self.decoder = nn.Sequential(nn.Linear(BITS, 128), nn.GELU(), nn.Linear(128, size))

    def latent(self, direction):
        # Each subband's phase is free, so it is fixed before the network sees it.
        aligned = direction * direction[..., :1].sgn().conj()
        return self.encoder(3 * torch.view_as_real(aligned).flatten(1)).tanh()

    def directions(self, signs):
        return torch.view_as_complex(self.decoder(signs).view(len(signs), SUBBANDS, -1, 2))

    def forward(self, direction):
        latent = self.latent(direction)
        return self.directions(latent + (latent.sign() - latent).detach())  # straight through

    def encode(self, direction, state):
        return self.latent(direction) > 0, state

    def decode(self, bits, state):
        return self.directions(2.0 * bits - 1), state


torch.manual_seed(0)
rng = torch.Generator().manual_seed(0)
channels = tc.draw_channels("cdl-c", 128, 32, generator=rng, speed=30, slot_seconds=0.02, **BAND)
training = tc.subband_directions(channels, SUBBANDS).flatten(0, 1)

codec = Autoencoder()
optimiser = torch.optim.Adam(codec.parameters(), lr=3e-3)
for _ in range(600):
    batch = training[torch.randint(len(training), (256,), generator=rng)]
    optimiser.zero_grad()
    (1 - tc.sgcs(codec(batch), batch).mean()).backward()
    optimiser.step()

options = {"subbands": SUBBANDS, "speeds": [3], "slots": 1, "echo_overheads": [], "seed": 100}
results = tc.compare_codecs("cdl-c", ["etype2", codec], bits=[BITS], trials=64, **options, **BAND)
print(results)
