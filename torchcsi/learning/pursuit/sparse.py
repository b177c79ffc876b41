"""Channels of a few clusters, from one clean path to a rich mix.

Ray-traced and measured channels are often far sparser than those of TR 38.901. A codec that has
never seen such channels takes steps that are too long for them.
"""

import math

import torch
from torch import Tensor

from torchcsi.channels.array import AntennaArray
from torchcsi.tensors import complex_normal

_CLUSTERS = 10
_RAYS = 4  # in each cluster


def sparse_channels(
    array: AntennaArray,
    *,
    users: int,
    slots: int,
    receive_antennas: int,
    frequencies: int,
    subbands: int,
    generator: torch.Generator,
) -> Tensor:
    """Responses [users, slots, R, M ports, frequencies], each UE with statistics of its own.

    Delays are in units of one over a subband's width, and Doppler shifts in turns per slot.
    """

    def uniform(*shape: int) -> Tensor:
        return torch.rand(users, *shape, generator=generator)

    def normal(*shape: int) -> Tensor:
        return torch.randn(users, *shape, generator=generator)

    def log_uniform(low: float, high: float) -> Tensor:
        """One value [users, 1, 1] for each UE."""
        return low * (high / low) ** uniform(1, 1)

    def phasor(turns: Tensor) -> Tensor:
        return torch.polar(torch.ones_like(turns), 2 * math.pi * turns)

    def angles(between_clusters: Tensor) -> Tensor:
        """The phase step [users, clusters, rays] from one element to the next, in turns."""
        clusters = uniform(1, 1) + between_clusters * normal(_CLUSTERS, 1)
        return clusters + between_clusters * log_uniform(0.003, 0.3) * normal(_CLUSTERS, _RAYS)

    # Each cluster is weaker than the one before by 0.5 to 15 dB on average.
    fall_db = log_uniform(0.5, 15) * torch.arange(_CLUSTERS)[:, None] + 3 * normal(_CLUSTERS, 1)
    diffuse = torch.where(torch.arange(_RAYS) == 0, 1.0, log_uniform(0.02, 2).clamp(max=1))
    amplitude = 10 ** (-fall_db / 20) * diffuse

    column = torch.arange(array.columns).repeat_interleave(array.rows)
    row = torch.arange(array.rows).repeat(array.columns)
    across = angles(log_uniform(0.02, 0.4))[..., None] * column
    down = angles(log_uniform(0.005, 0.15))[..., None] * row
    steering = phasor(across + down)

    shape = (users, _CLUSTERS, _RAYS, receive_antennas, array.polarisations)
    gains = complex_normal(shape, generator) * amplitude[..., None, None]
    arrival = 2 * math.pi * (uniform(_CLUSTERS, 1) + 0.04 * normal(_CLUSTERS, _RAYS))
    doppler = log_uniform(0.004, 0.4) * arrival.cos()
    rotation = phasor(doppler[..., None] * torch.arange(slots))
    # u user, c cluster, y ray, t slot, r receive antenna, p polarisation.
    clusters = torch.einsum("ucyt,ucyrp->uctrpy", rotation, gains).flatten(2, 4) @ steering

    delays = -log_uniform(0.02, 1.0) * uniform(_CLUSTERS, 1).clamp(min=1e-3).log()
    delays[:, 0] *= uniform(1) < 0.3  # mostly, the strongest cluster is also the first
    ramps = phasor(-delays * torch.arange(frequencies) * (subbands / frequencies))
    response = clusters.flatten(2).mT @ ramps
    return response.view(users, slots, receive_antennas, array.num_ports, frequencies)
