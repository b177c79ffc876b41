"""The rays of the clustered delay lines CDL-A to CDL-E (TR 38.901, 7.7.1).

Sionna hands out their tables but not their rays. Runs inside `seeded_sionna`.
"""

import math

import torch
from torch import Tensor

from torchcsi.channels.rays import Rays, random_phases

# The rays' angles about their cluster's, for a spread of one degree (Table 7.5-3).
_OFFSETS = (0.0447, 0.1413, 0.2492, 0.3715, 0.5129, 0.6797, 0.8844, 1.1481, 1.5195, 2.1551)
_SPREADS = {"aoa": "cASA", "aod": "cASD", "zoa": "cZSA", "zod": "cZSD"}


def cdl_rays(
    letter: str,
    count: int,
    *,
    delay_spread: float,
    speed: float,
    spec_version: str,
    stream: torch.Generator,
) -> Rays:
    """The rays [UE] of `count` UEs that face the gNB and move at `speed` m/s in any direction.

    The UEs share the profile. They differ in the coupling of the rays and in their phases.
    """
    from sionna.phy.channel.tr38901 import models

    table = models.load_json(models.parameter_file(f"CDL-{letter.upper()}.json", spec_version))
    velocity = speed * _random_directions(count, stream)

    # In a profile with a line of sight, the first row is the direct ray.
    first = 1 if table["los"] else 0
    rows = 10 ** (torch.tensor(table["powers"]) / 10)
    scattered = rows[first:].sum()
    powers = (rows[first:] / scattered).expand(count, -1)
    offsets = torch.tensor([sign * offset for offset in _OFFSETS for sign in (1, -1)])
    shape = (*powers.shape, len(offsets))
    angles = {}
    for name, spread in _SPREADS.items():
        order = torch.randn(shape, generator=stream).argsort()
        centres = torch.tensor(table[name][first:])
        angles[name] = (centres[:, None] + table[spread] * offsets[order]).deg2rad()

    def for_all(*values: float) -> Tensor:
        return torch.tensor(values, dtype=torch.float32).expand(count, -1)

    zeros = torch.zeros(count)
    return Rays(
        delays=for_all(*table["delays"][first:]) * delay_spread,
        powers=powers,
        departures=torch.stack([angles["zod"], angles["aod"]], -1),
        arrivals=torch.stack([angles["zoa"], angles["aoa"]], -1),
        xpr=torch.full(shape, 10 ** (table["xpr"] / 10)),
        phases=random_phases(shape, stream),
        split_clusters=torch.zeros(count, 0, dtype=torch.int64),
        cluster_delay_spread=zeros,
        k_factor=zeros + rows[:first].sum() / scattered,
        direct_departure=for_all(table["zod"][0], table["aod"][0]).deg2rad(),
        direct_arrival=for_all(table["zoa"][0], table["aoa"][0]).deg2rad(),
        distance=zeros,
        gain_db=zeros,
        gnb_orientation=for_all(0, 0, 0),
        ue_orientation=for_all(math.pi, 0, 0),
        velocity=velocity,
        median_powers=powers,
        cluster_shadowing_db=zeros,
        xpr_mean_db=zeros + table["xpr"],
        xpr_deviation_db=zeros,
    )


def _random_directions(count: int, stream: torch.Generator) -> Tensor:
    """Unit vectors [count, 3] with uniform azimuth and zenith."""
    # Sionna's CDL draws a speed first. Skipping as many numbers gives the same channels.
    _, azimuth_turns, zenith_turns = torch.rand(3, count, generator=stream)
    azimuth = 2 * math.pi * azimuth_turns
    zenith = math.pi * zenith_turns
    level = zenith.sin()
    return torch.stack([level * azimuth.cos(), level * azimuth.sin(), zenith.cos()], -1)
