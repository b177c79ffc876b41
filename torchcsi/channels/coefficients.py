"""Channels from rays: steps 11 and 12 of TR 38.901 7.5, in PyTorch.

Seen through the antennas, ray m of path n has a gain g per receive antenna r and transmit
polarisation p, a phase a at each position s of the panel, and a Doppler shift ν. The path has a
delay τ. The response at time t and frequency f is

    H[t, r, (p, s), f] = Σ_n exp(-j2π·f·τ_n) Σ_m g[n, r, p, m]·exp(j2π·ν[n, m]·t)·a[n, m, s].

Each sum is one batched matrix product, so no tensor has an entry per ray, antenna pair and slot.
"""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchcsi.channels.antennas import SPEED_OF_LIGHT, Antennas, LocalRays, polarisation_angles
from torchcsi.channels.rays import SUBCLUSTER_DELAYS, SUBCLUSTER_OF_RAY, Rays

# Entries of the largest intermediate tensor. A CPU is fastest when it stays in the cache.
_ENTRIES_ON_CPU = 2**18
_ENTRIES_ON_DEVICE = 2**25


@dataclass(frozen=True, eq=False)
class RayChannel:
    """Links whose response can be had at any times and frequencies.

    A path is a cluster or a sub-cluster. All tensors start with the axes "..." of the rays.

    Attributes:
        gains: g, [..., path, receive antenna, transmit polarisation, ray].
        steering: a, [..., path, ray, position].
        doppler: ν, [..., path, ray] in Hz.
        delays: τ, [..., path] in seconds.
    """

    gains: Tensor
    steering: Tensor
    doppler: Tensor
    delays: Tensor

    @classmethod
    def of(cls, rays: Rays, antennas: Antennas) -> "RayChannel":
        """The `rays` between these `antennas`, with their path loss, on the rays' device."""
        departures = _with_direct_ray(rays.departures, rays.direct_departure)
        arrivals = _with_direct_ray(rays.arrivals, rays.direct_arrival)
        at_gnb = LocalRays.of(departures, rays.gnb_orientation[..., None, None, :])
        at_ue = LocalRays.of(arrivals, rays.ue_orientation[..., None, None, :])
        clusters = cls(
            gains=_ray_gains(rays, antennas, at_gnb, at_ue),
            steering=antennas.port_steering(at_gnb),
            doppler=_speed_towards(arrivals, rays.velocity) / antennas.wavelength,
            delays=rays.delays,
        )
        return _split_clusters(clusters, rays)

    @property
    def shape(self) -> torch.Size:
        """The leading axes, which count the links."""
        return self.delays.shape[:-1]

    def __getitem__(self, index: Any) -> "RayChannel":
        """Some of the links. The index counts from the first axis, so it has no ellipsis."""
        return RayChannel(**{name: tensor[index] for name, tensor in vars(self).items()})

    def path_gains(self, times: Tensor) -> Tensor:
        """Each path's gains [..., path, T, R receive antennas, M ports] at `times` [T] seconds."""
        times = times.to(self.doppler.device, torch.float64)
        turns = self.doppler[..., None, :] * times[:, None]
        moved = _rotations(turns, self.gains)[..., None, None, :] * self.gains.unsqueeze(-4)
        summed = moved.flatten(-4, -2) @ self.steering
        return summed.unflatten(-2, moved.shape[-4:-1]).flatten(-2)

    def response(self, times: Tensor, frequencies: Tensor, out: Tensor | None = None) -> Tensor:
        """The response [..., T, R receive antennas, M ports, F].

        Args:
            times: [T] in seconds.
            frequencies: [F] in Hz from the carrier.
            out: a contiguous tensor to write the response into.
        """
        device = self.gains.device
        times = times.to(device, torch.float64)
        frequencies = frequencies.to(device, torch.float64)
        axes = len(self.shape)
        links = RayChannel(**{k: x.reshape(-1, *x.shape[axes:]) for k, x in vars(self).items()})
        count, paths, receive, polarisations, rays = links.gains.shape
        positions = links.steering.shape[-1]
        sizes = (len(times), receive, polarisations * positions, len(frequencies))
        response = self.gains.new_empty(count, *sizes) if out is None else out.view(count, *sizes)

        per_link = paths * len(times) * receive * polarisations * max(rays, positions)
        budget = _ENTRIES_ON_CPU if device.type == "cpu" else _ENTRIES_ON_DEVICE
        step = max(1, budget // max(1, per_link))
        for start in range(0, count, step):
            part = links[start : start + step]
            if device.type == "cpu":  # another device would have to be waited for
                part = _without_empty_paths(part)
            ramps = _rotations(-part.delays[..., None] * frequencies, self.gains)
            gains = part.path_gains(times).flatten(2).mT
            # The product is written in place, which saves a copy of the largest tensor.
            response[start : start + step].flatten(1, 3).baddbmm_(gains, ramps, beta=0)
        return response.view(*self.shape, *sizes)


def mean_gain_db(rays: Rays, antennas: Antennas) -> Tensor:
    """The mean of |H|² over the phases, the ports and the receive antennas, [...] in dB.

    This is the path gain by which a UE chooses its cell. The scattered rays add in power.
    """
    departures = _with_direct_ray(rays.departures, rays.direct_departure)
    at_gnb = LocalRays.of(departures, rays.gnb_orientation[..., None, None, :])
    leakage = torch.nn.functional.pad(1 / rays.xpr, (0, 1))  # the direct ray has none
    if antennas.ue_polarisations == 2 or antennas.array.polarisations == 2:
        # Two orthogonal polarisations together catch all, however they are turned.
        coupling = (1 + leakage) / 2
    else:
        arrivals = _with_direct_ray(rays.arrivals, rays.direct_arrival)
        at_ue = LocalRays.of(arrivals, rays.ue_orientation[..., None, None, :])
        both_theta = at_gnb.rotation.cos() * at_ue.rotation.cos()
        both_phi = at_gnb.rotation.sin() * at_ue.rotation.sin()
        aligned = both_theta.square() + both_phi.square()
        scattered = aligned + (1 - aligned) * leakage
        direct = (both_theta - both_phi).square()
        coupling = torch.cat([scattered[..., :-1], direct[..., -1:]], -1)
    powers = _ray_powers(rays) * coupling * antennas.port_amplitude(at_gnb).square()
    return rays.gain_db + 10 * powers.sum((-2, -1)).log10()


def _rotations(turns: Tensor, like: Tensor) -> Tensor:
    """exp(j2π·turns). Whole turns are removed in float64, and the rest is done as in `like`."""
    angle = 2 * math.pi * turns.frac().to(like.real.dtype)
    return torch.complex(angle.cos(), angle.sin())


def _without_empty_paths(links: RayChannel) -> RayChannel:
    """The `links` [link] without the paths that are only padding in all of them."""
    in_use = (links.gains != 0).flatten(2).any(2).any(0)
    if in_use.all():
        return links
    return RayChannel(**{name: tensor[:, in_use] for name, tensor in vars(links).items()})


def _with_direct_ray(scattered: Tensor, direct: Tensor) -> Tensor:
    """Values [..., cluster, ray, n] with those of the direct ray [..., n] as every last ray."""
    direct = direct[..., None, None, :].expand_as(scattered[..., :1, :])
    return torch.cat([scattered, direct], -2)


def _ray_powers(rays: Rays) -> Tensor:
    """[..., cluster, ray + 1] without the path loss. The direct ray joins the first cluster."""
    k_factor = rays.k_factor[..., None]
    scattered = rays.powers / (k_factor + 1) / rays.xpr.shape[-1]
    direct = torch.nn.functional.pad(k_factor / (k_factor + 1), (0, rays.powers.shape[-1] - 1))
    return torch.cat([scattered[..., None].expand_as(rays.xpr), direct[..., None]], -1)


def _polarisation_matrix(rays: Rays, carrier_hz: float) -> Tensor:
    """The entries θθ, θφ, φθ and φφ of each ray's 2 × 2 matrix, [..., cluster, ray + 1, 4].

    These are the matrices of equations 7.5-28 (scattered) and 7.5-29 (direct).
    """
    leakage = rays.xpr.rsqrt()
    ones = torch.ones_like(leakage)
    magnitudes = torch.stack([ones, leakage, leakage, ones], -1)
    scattered = torch.complex(magnitudes * rays.phases.cos(), magnitudes * rays.phases.sin())
    # The distance is thousands of wavelengths, so its phase is Sionna's only if it rounds alike.
    wavelength = SPEED_OF_LIGHT / torch.full_like(rays.distance, carrier_hz)
    angle = -2 * math.pi * rays.distance / wavelength
    phase = torch.complex(angle.cos(), angle.sin())
    zeros = torch.zeros_like(phase)
    return _with_direct_ray(scattered, torch.stack([phase, zeros, zeros, -phase], -1))


def _ray_gains(rays: Rays, antennas: Antennas, at_gnb: LocalRays, at_ue: LocalRays) -> Tensor:
    """g of each cluster, [..., cluster, receive antenna, transmit polarisation, ray + 1]."""
    amplitude = _ray_powers(rays).sqrt() * antennas.port_amplitude(at_gnb)
    amplitude = amplitude * 10 ** (rays.gain_db[..., None, None] / 20)
    matrix = _polarisation_matrix(rays, antennas.carrier_hz)

    # The field that reaches the UE from each of the gNB's polarisations, which come first here.
    sent = polarisation_angles(at_gnb, antennas.array.polarisations)
    sent_theta = amplitude * sent.cos()
    sent_phi = amplitude * sent.sin()
    field_theta = matrix[..., 0] * sent_theta + matrix[..., 1] * sent_phi
    field_phi = matrix[..., 2] * sent_theta + matrix[..., 3] * sent_phi

    # [UE's polarisation, UE's position, gNB's polarisation, ..., cluster, ray]
    received = polarisation_angles(at_ue, antennas.ue_polarisations)[:, None]
    gains = received.cos() * field_theta + received.sin() * field_phi
    gains = gains[:, None] * antennas.ue_steering(at_ue).movedim(-1, 0)[:, None]
    return gains.flatten(0, 1).movedim((0, 1), (-3, -2))


def _speed_towards(directions: Tensor, velocity: Tensor) -> Tensor:
    """The component of `velocity` [..., 3] along `directions` [..., cluster, ray, 2]."""
    zenith, azimuth = directions.unbind(-1)
    east, north, up = velocity[..., None, None, :].unbind(-1)
    level = east * azimuth.cos() + north * azimuth.sin()
    return level * zenith.sin() + up * zenith.cos()


def _split_clusters(clusters: RayChannel, rays: Rays) -> RayChannel:
    """The clusters, and the later sub-clusters of the strongest as further paths (7.5-26).

    A sub-cluster is a copy of its cluster in which the other rays have no gain.
    """
    axis = len(rays.shape)
    chosen = rays.split_clusters
    subcluster = torch.tensor((*SUBCLUSTER_OF_RAY, 0), device=chosen.device)

    def of_chosen(tensor: Tensor) -> Tensor:
        ones = [1] * (tensor.ndim - chosen.ndim)
        index = chosen.view(*chosen.shape, *ones).expand(*chosen.shape, *tensor.shape[axis + 1 :])
        return tensor.gather(axis, index)

    is_split = torch.zeros_like(rays.powers, dtype=torch.bool).scatter(-1, chosen, True)
    stays = ~is_split[..., None, None, None] | (subcluster == 0)
    gains = [clusters.gains * stays]
    delays = [clusters.delays]
    for number in (1, 2):
        gains.append(of_chosen(clusters.gains) * (subcluster == number))
        offset = SUBCLUSTER_DELAYS[number] * rays.cluster_delay_spread[..., None]
        delays.append(of_chosen(clusters.delays) + offset)
    steering = of_chosen(clusters.steering)
    doppler = of_chosen(clusters.doppler)
    return RayChannel(
        gains=torch.cat(gains, axis).contiguous(),
        steering=torch.cat([clusters.steering, steering, steering], axis),
        doppler=torch.cat([clusters.doppler, doppler, doppler], axis),
        delays=torch.cat(delays, axis),
    )
