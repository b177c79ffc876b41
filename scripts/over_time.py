"""SGCS slot by slot for 40 UMa UEs: from a cold start, and after the rays change.

It draws docs/cold_start.png. It also tries the predictor on a receiver whose every slot has its own
gain, phase and timing. It needs the extra 'sionna'.
"""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import torchcsi as tc
from torchcsi.channels.multipath import delayed
from torchcsi.metrics.intervals import mean_interval
from torchcsi.results.plots import COLOURS, add_legend, draw_curve, new_figure
from torchcsi.tensors import seeded

CHANGE = 30  # the slot after which the rays are replaced
rng = seeded(100)


def draw(users: int, slots: int, km_per_hour: float = 3) -> Tensor:
    options: dict[str, Any] = {"array": "2x8x2", "num_subcarriers": 624, "slot_seconds": 5e-3}
    return tc.draw_channels("uma", users, slots, generator=rng, speed=km_per_hour / 3.6, **options)


def codec(name: str, bits: int, seen: Tensor, truth: Tensor, ahead: int = 0) -> Tensor:
    """The SGCS [users, slots]. UEs see every subcarrier at 20 dB SNR."""
    encoder = tc.Encoder(name, "2x8x2", 13, bits, ahead=ahead)
    decoder = tc.Decoder(name, "2x8x2", 13, bits)
    scores = []
    for slot in range(seen.shape[1] - ahead):
        found = decoder.step(encoder.step(tc.add_noise(seen[:, slot], 0.01, generator=rng)))
        scores.append(tc.sgcs(found, tc.subband_directions(truth[:, slot + ahead], 13)))
    return torch.stack(scores, 1)


def plot_cold_start() -> None:
    channels = draw(40, CHANGE + 20)
    channels[:, CHANGE:] = channels[:, CHANGE:].roll(1, 0)
    curves = {
        "Predictive codec, 62 bits": codec("predictive", 62, channels, channels),
        "eType II, 279 bits": codec("etype2", 279, channels, channels),
    }
    figure, (axes,) = new_figure(f"UMa, 2x8x2, 3 km/h; the rays are replaced after slot {CHANGE}")
    for colour, (label, scores) in zip(COLOURS, curves.items(), strict=False):
        by_slot = [mean_interval(slot.double().numpy()) for slot in scores.T]
        draw_curve(axes, range(1, len(by_slot) + 1), by_slot, label, color=colour)
    axes.set(xlabel="Slot", ylabel="SGCS", ylim=(0.4, 1))
    add_legend(figure, axes)
    figure.savefig(Path(__file__).parent.parent / "docs/cold_start.png", dpi=130)


def try_an_unsteady_receiver() -> None:
    channels = draw(16, 30, km_per_hour=30)
    gain, phase, timing = 2 * torch.rand(3, *channels.shape[:2], 1, generator=rng) - 1
    unsteady = delayed(channels, timing) * (2**gain * torch.exp(1j * torch.pi * phase))[..., None]
    loss = codec("etype2", 279, channels, channels, 1) - codec("etype2", 279, unsteady, channels, 1)
    cost = mean_interval(loss[:, 15:].mean(1).double().numpy())
    print(f"Offsets at 30 km/h, one slot ahead, cost {cost.text(3)}")


plot_cold_start()
try_an_unsteady_receiver()
