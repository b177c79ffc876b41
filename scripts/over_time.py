"""SGCS slot by slot for 200 UMa users: from a cold start, and after the rays change.

It draws docs/cold_start.png. It also tries the predictor on a receiver whose every slot has its own
gain, phase and timing, and the loop on users who turn back at once or have a wrong uplink. With the
arguments `long USERS`, it runs the loop for 1,000 slots instead. It needs the extra 'sionna'.
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchcsi as tc
from torchcsi.channels.multipath import delayed
from torchcsi.metrics.intervals import mean_interval
from torchcsi.results.plots import COLOURS, add_legend, draw_curve, new_figure
from torchcsi.tensors import seeded

RATIO, CHANGE, rng = 1.91 / 2.1, 30, seeded(100)


def draw(users: int, slots: int, km_per_hour: float = 3) -> tuple[Tensor, Tensor]:
    options: dict[str, Any] = {"array": "2x8x2", "num_subcarriers": 624, "slot_seconds": 5e-3}
    return tc.draw_channels(
        "uma", users, slots, generator=rng, carrier_ratio=RATIO, speed=km_per_hour / 3.6, **options
    )


def score(direction: Tensor, response: Tensor) -> Tensor:
    return tc.sgcs(direction, tc.subband_directions(response, 13))


def codec(name: str, bits: int, seen: Tensor, truth: Tensor, ahead: int = 0) -> Tensor:
    """Users see every subcarrier at 20 dB SNR."""
    encoder, decoder = (
        tc.Encoder(name, "2x8x2", 13, bits, ahead=ahead),
        tc.Decoder(name, "2x8x2", 13, bits),
    )
    found = [
        decoder.step(encoder.step(tc.add_noise(x, 0.01, generator=rng))) for x in seen.unbind(1)
    ]
    return torch.stack([*map(score, found, truth.unbind(1)[ahead:])], 1)


def loop(downlink: Tensor, uplink: Tensor | None) -> Tensor:
    station, scores = tc.LoopStation("2x8x2", 624, num_groups=len(downlink) // 4), []
    for t, slot in enumerate(downlink.unbind(1)):
        if uplink is not None:
            heard = tc.add_noise(uplink[:, t, :, ::4], 1.0, generator=rng)
            station.sound(heard.unflatten(0, (-1, 4)), torch.arange(0, 624, 4), RATIO)
        pilots: Any = station.pilots(generator=rng)
        y = torch.stack(
            [tc.PilotOperator(p, 1).sample(h) for p, h in zip(pilots, slot.split(4), strict=True)]
        )
        found: Any = station.step(tc.loop_report(tc.add_noise(y, 0.32, generator=rng))).response
        scores.append(score(tc.subband_directions(found.flatten(0, 1), 13), slot))
    return torch.stack(scores, 1)


def interval(scores: Tensor) -> Any:
    """Over the groups of four, which share their pilots."""
    return mean_interval(np.asarray(scores.reshape(len(scores) // 4, -1).mean(1), float))


def through_a_change(users: int) -> dict[str, Tensor]:
    both = draw(users, CHANGE + 20)
    H, U = (torch.cat([x[:, :CHANGE], x.roll(1, 0)[:, CHANGE:]], 1) for x in both)
    return {
        "Closed loop, 62 bits": loop(H, U),
        "The same, no uplink": loop(H, None),
        "Predictive codec, 62 bits": codec("predictive", 62, H, H),
        "eType II, 279 bits": codec("etype2", 279, H, H),
    }


def plot_cold_start() -> None:
    blocks = [through_a_change(20) for _ in range(10)]
    figure, (axes,) = new_figure(f"UMa, 2x8x2, 3 km/h; the rays are replaced after slot {CHANGE}")
    for colour, label in zip(COLOURS, blocks[0], strict=False):
        by_slot = [*map(interval, torch.cat([block[label] for block in blocks]).T)]
        draw_curve(axes, range(1, len(by_slot) + 1), by_slot, label, color=colour)
        print(label, {t: by_slot[t - 1].text(3) for t in (1, 5, 10, 30, 35, 45)}, flush=True)
    axes.set(xlabel="Slot", ylabel="SGCS", ylim=(0.4, 1))
    add_legend(figure, axes)
    figure.savefig(Path(__file__).parent.parent / "docs/cold_start.png", dpi=130)


def try_fast_users() -> None:
    H, U = draw(48, 30, 30)
    gain, phase, timing = 2 * torch.rand(3, *H.shape[:2], 1, generator=rng) - 1
    offsets = delayed(H, timing) * (2**gain * torch.exp(1j * torch.pi * phase))[..., None]
    steady, jittery = (codec("etype2", 279, x, H, 1)[:, 15:] for x in (H, offsets))
    print(f"Offsets at 30 km/h, one slot ahead, cost {interval(steady - jittery).text(3)}")
    turned = loop(*(torch.cat([x, x.flip(1)[:, 1:]], 1) for x in (H, U)))
    before, after = (interval(x).text(3) for x in (turned[:, 16:30], turned[:, 30:]))
    print(f"The loop at 30 km/h: {before}, and {after} after turning back")


if sys.argv[1:2] == ["long"]:
    long = torch.cat([loop(*draw(4, 1000)) for _ in range(int(sys.argv[2]) // 4)])
    print("By hundreds of slots:", [interval(x).text(3) for x in long.split(100, 1)])
else:
    plot_cold_start()
    try_fast_users()
    H, U = draw(48, 30)
    print(f"With another user's uplink, slot 30: {interval(loop(H, U.roll(1, 0))[:, -1]).text(3)}")
