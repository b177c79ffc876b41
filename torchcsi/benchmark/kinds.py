"""The kinds of channel that every change to the Bayesian engine must face.

Each is one slot of pilots for a few users. Kinds that are `held_out` enter no fit of a constant
and no training.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchcsi.channels.array import AntennaArray, as_array
from torchcsi.channels.drawing import draw_channels
from torchcsi.channels.multipath import delayed, multipath_response
from torchcsi.channels.scenario import choose_taps
from torchcsi.channels.source import unit_power
from torchcsi.io.user_files.channel_file import ChannelFile
from torchcsi.sensing.noise import add_noise
from torchcsi.sensing.operator import PilotOperator
from torchcsi.sensing.pilots import Pilots, random_pilots
from torchcsi.sensing.reference_signals import csi_rs, srs_comb
from torchcsi.tensors import abs2, complex_normal, phasors, uniform

Draw = Callable[[int, AntennaArray, int, torch.Generator], Tensor]
"""From the users, the array and N to responses [users, 1, M, N]."""


@dataclass(frozen=True)
class ChannelKind:
    """`pilots` is a number of random ones, or gives a pattern for N and M. `late` is in samples."""

    draw: Draw
    array: str
    num_subcarriers: int
    pilots: int | Callable[..., Pilots]
    snr: float = 20.0
    num_taps: int = 64
    late: float = 0.0
    held_out: bool = False

    def problem(self, users: int, rng: torch.Generator) -> tuple[Tensor, Tensor, Pilots]:
        """The responses [users, 1, M, N], what the users receive [users, 1, P], and the pilots."""
        array, size = as_array(self.array), self.num_subcarriers
        response = delayed(self.draw(users, array, size, rng), torch.tensor(self.late))
        if callable(self.pilots):
            pilots = self.pilots(size, array.num_ports, generator=rng)
        else:
            pilots = random_pilots(size, self.pilots, array.num_ports, generator=rng)
        noise_var = float(abs2(pilots.symbols).sum(1).mean()) * 10 ** (-self.snr / 10)
        clean = PilotOperator(pilots, self.num_taps).sample(response)
        return response, add_noise(clean, noise_var, generator=rng), pilots


def clusters(
    count: int, rays: int, taps: float, sight: float = 0.0, calibrated: bool = True
) -> Draw:
    """So many clusters within so many `taps`. The first is one ray with a share `sight`, if any."""

    def draw(users: int, array: AntennaArray, size: int, rng: torch.Generator) -> Tensor:
        delays = taps * uniform((users, count), rng)
        spread = 0.03 * (uniform((2, users, 1, count, rays), rng) - 0.5)
        across, up = uniform((2, users, 1, count, 1), rng) - 0.5 + spread
        column, row = (x.flatten()[:, None, None] for x in _positions(array))
        waves = phasors(0.8 * across * column + 0.2 * up * row, torch.complex64)
        gains = complex_normal((users, array.polarisations, 1, count, rays), rng)
        gains = gains * (-delays / taps).exp().float()[:, None, None, :, None]
        if sight:
            gains[..., 0, :] = 0
            power = abs2(gains).sum((3, 4)) * sight / (1 - sight)
            gains[..., 0, 0] = power.sqrt()
        paths = (gains * waves[:, None]).sum(-1).flatten(1, 2)
        if not calibrated:
            paths = paths * phasors(uniform((users, array.num_ports, 1), rng), paths.dtype)
        return unit_power(multipath_response(paths[:, None], delays, size, 1 / size)).values

    return draw


def _positions(array: AntennaArray) -> tuple[Tensor, ...]:
    return torch.meshgrid(torch.arange(array.columns), torch.arange(array.rows), indexing="ij")


def model(name: str) -> Draw:
    """The channels of `--channel name`."""

    def draw(users: int, array: AntennaArray, size: int, rng: torch.Generator) -> Tensor:
        return draw_channels(name, users, generator=rng, array=str(array), num_subcarriers=size)

    return draw


def of_file(path: str, axes: str, array: str, size: str, spacing: str) -> ChannelKind:
    """A file's channels in turn, on 40% pilots. `axes` is "-" for paths."""
    file = ChannelFile(
        path,
        axes=None if axes == "-" else axes,
        num_subcarriers=int(size),
        subcarrier_spacing=float(spacing),
    )

    def draw(users: int, *_: object) -> Tensor:
        response = file.sample(users)[:, None]
        return unit_power(response[torch.arange(users) % len(response)]).values

    taps = choose_taps(None, int(size), None)
    return ChannelKind(draw, array, int(size), round(0.4 * int(size)), num_taps=taps, held_out=True)


def beamformed_pilots(size: int, ports: int, *, generator: torch.Generator) -> Pilots:
    """A tenth of the subcarriers, on random mixtures of half the DFT beams."""
    pilots = random_pilots(size, size // 10, ports // 2, generator=generator)
    beams = torch.fft.fft(torch.eye(ports, dtype=torch.complex64)).roll(ports // 4, 0)[: ports // 2]
    return Pilots(pilots.subcarriers, pilots.symbols @ beams / math.sqrt(ports // 2), size)


_held = partial(ChannelKind, held_out=True)
_rich = clusters(20, 8, 40)

SYNTHETIC = {
    "1 path": ChannelKind(clusters(1, 1, 10), "1x8x1", 256, 64, num_taps=16),
    "2 paths, 4 ports, 10 dB": _held(clusters(2, 1, 10), "1x4x1", 128, 48, 10, 16),
    "3 paths": ChannelKind(clusters(3, 1, 12), "1x12x1", 384, 154, num_taps=32),
    "5 paths, 0 dB": _held(clusters(5, 1, 12), "1x16x1", 512, 200, 0, 32),
    "8 paths, 30 dB": ChannelKind(clusters(8, 1, 20), "2x4x2", 512, 200, 30, 32),
    "line of sight": _held(clusters(8, 8, 20, sight=0.9), "4x4x2", 1024, 150, num_taps=32),
    "clusters": ChannelKind(_rich, "2x8x2", 2048, 205),
    "clusters, early": _held(clusters(6, 8, 12), "2x4x2", 512, 128, num_taps=16, late=-9),
    "clusters, late": _held(clusters(6, 8, 12), "2x4x2", 512, 128, num_taps=16, late=200),
    "clusters, 128 ports": _held(clusters(6, 8, 20), "4x16x2", 1024, 300, num_taps=32),
    "uncalibrated": ChannelKind(clusters(3, 8, 3, calibrated=False), "1x16x1", 256, 200, 20, 16),
    "CSI-RS, early": _held(clusters(20, 8, 4), "2x8x2", 288, csi_rs, num_taps=24, late=-2),
    "SRS comb": _held(clusters(6, 8, 6), "1x2x2", 576, srs_comb, 10, 24),
    "paper, 20%": ChannelKind(model("paper"), "1x32x1", 2048, 410),
    "paper, 40%": _held(model("paper"), "1x32x1", 2048, 819),
}
"""Those that need no extra."""

STANDARD = {
    "CDL-A": ChannelKind(model("cdl-a"), "1x32x1", 2048, 205),
    "CDL-C": _held(model("cdl-c"), "1x32x1", 2048, 410),
    "CDL-E, 10 dB": _held(model("cdl-e"), "2x8x2", 2048, 205, 10),
    "UMa, 5%": ChannelKind(model("uma"), "2x8x2", 2048, 102),
    "UMa, 10%": ChannelKind(model("uma"), "2x8x2", 2048, 205),
    "UMa, 20%": ChannelKind(model("uma"), "2x8x2", 2048, 410),
    "UMa, 0 dB": ChannelKind(model("uma"), "2x8x2", 2048, 205, 0),
    "UMa, 30 dB": ChannelKind(model("uma"), "2x8x2", 2048, 410, 30),
    "UMa, 40%": _held(model("uma"), "2x8x2", 2048, 819),
    "UMi": ChannelKind(model("umi"), "4x4x2", 2048, 205),
    "UMi, beamformed": _held(model("umi"), "1x32x1", 2048, beamformed_pilots),
}
"""3GPP's models, which need the extra 'sionna'."""
