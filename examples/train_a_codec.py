"""From a data set to a figure: train a small autoencoder, and compare it with eType II."""

import torch
from torch import nn

import torchcsi as tc

# All UEs of a CDL profile have the same paths, which even a small network can learn.
torch.manual_seed(0)
cell = {"array": "1x4x2", "num_subcarriers": 144, "subbands": 6}
training = tc.CsiDataset.write("datasets/cdl", "cdl-c", train=2048, **cell)

# A direction has 6 subbands x 8 ports x 2 parts, and 16 latent values make 32 bits.
ue = nn.Sequential(nn.Flatten(), nn.Linear(96, 128), nn.GELU(), nn.Linear(128, 16))
gnb = nn.Sequential(nn.Linear(16, 128), nn.GELU(), nn.Linear(128, 96))
codec = tc.Autoencoder("1x4x2", subbands=6, bits=32, ue_network=ue, gnb_network=gnb)
optimiser = torch.optim.Adam(codec.parameters(), lr=3e-3)
for _ in range(20):
    for batch in torch.utils.data.DataLoader(training, batch_size=128, shuffle=True):
        direction = batch["eigenvectors"][:, 0, 0]  # the first slot's first layer
        decoded, _ = codec(direction)
        optimiser.zero_grad()
        (1 - tc.sgcs(decoded, direction).mean()).backward()
        optimiser.step()

link = {"bits": [32, 62], "speeds": [3], "slots": 1, "echo_overheads": [], "trials": 64}
results = tc.compare_codecs("cdl-c", ["etype2", codec], folder="results", **cell, **link)
print(results)  # the figures are in results/
