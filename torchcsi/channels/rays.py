"""The rays of TR 38.901's channel model, before any antenna is applied."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcsi.checks import require

# The sub-cluster of each of a cluster's 20 rays, and each sub-cluster's delay in units of the
# cluster delay spread (TR 38.901, Table 7.5-5).
SUBCLUSTER_OF_RAY = (0, 0, 0, 0, 0, 0, 0, 0, 1, 1, 1, 1, 2, 2, 2, 2, 1, 1, 0, 0)
SUBCLUSTER_DELAYS = (0.0, 1.28, 2.56)


@dataclass(frozen=True, eq=False, kw_only=True)
class Rays:
    """What steps 1 to 10 of TR 38.901 7.5 draw for links between a gNB and a UE.

    All tensors start with the same axes, written "...", such as [UE] or [UE, cell]. Angles are
    in radians, in global coordinates. A direction is a pair (zenith, azimuth), and an orientation
    is a triple (bearing, downtilt, slant).

    Attributes:
        delays: [..., cluster] in seconds. The first cluster is the earliest.
        powers: [..., cluster], each cluster's share of the scattered power. Links with fewer
            clusters are padded with zeros.
        departures: [..., cluster, ray, 2], directions at the gNB.
        arrivals: [..., cluster, ray, 2], directions at the UE.
        xpr: [..., cluster, ray], cross-polarisation power ratios, not in dB.
        phases: [..., cluster, ray, 4], for the polarisations θθ, θφ, φθ and φφ.
        split_clusters: [..., 2], the strongest clusters, which have three sub-clusters each.
            For a model without sub-clusters it is [..., 0].
        cluster_delay_spread: [...] in seconds, which sets the sub-clusters' delays.
        k_factor: [...], the direct ray's power over the scattered power; zero without one.
        direct_departure: [..., 2], the direct ray's direction at the gNB.
        direct_arrival: [..., 2], the same at the UE.
        distance: [...] in metres, which sets the direct ray's phase.
        gain_db: [...], path loss, penetration loss and shadow fading, without the antennas.
        gnb_orientation: [..., 3].
        ue_orientation: [..., 3].
        velocity: [..., 3], the UE's, in m/s.
        median_powers: [..., cluster], the powers before the clusters' shadowing, at any scale.
        cluster_shadowing_db: [...], the standard deviation of that shadowing.
        xpr_mean_db: [...], the mean of the distribution of `xpr`.
        xpr_deviation_db: [...], its standard deviation.
    """

    delays: Tensor
    powers: Tensor
    departures: Tensor
    arrivals: Tensor
    xpr: Tensor
    phases: Tensor
    split_clusters: Tensor
    cluster_delay_spread: Tensor
    k_factor: Tensor
    direct_departure: Tensor
    direct_arrival: Tensor
    distance: Tensor
    gain_db: Tensor
    gnb_orientation: Tensor
    ue_orientation: Tensor
    velocity: Tensor
    median_powers: Tensor
    cluster_shadowing_db: Tensor
    xpr_mean_db: Tensor
    xpr_deviation_db: Tensor

    @property
    def shape(self) -> torch.Size:
        """The leading axes, which count the links."""
        return self.gain_db.shape

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> "Rays":
        """Some of the links. The index counts from the first axis, so it has no ellipsis."""
        return self._map(lambda tensor: tensor[index])

    def to(self, device: torch.device | str) -> "Rays":
        """The same rays on `device`."""
        return self._map(lambda tensor: tensor.to(device))

    def arrays(self) -> dict[str, np.ndarray]:
        """The fields as plain arrays, as `numpy.savez` takes them."""
        return {name: tensor.detach().cpu().numpy() for name, tensor in vars(self).items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Rays":
        """The rays that gave these `arrays`. Other entries are ignored."""
        names = [field.name for field in fields(cls)]
        missing = [name for name in names if name not in arrays]
        require(not missing, f"these arrays are not rays: they lack {', '.join(missing)}")
        return cls(**{name: torch.tensor(arrays[name]) for name in names})

    @classmethod
    def concatenate(cls, parts: Sequence["Rays"]) -> "Rays":
        """The links of all `parts`, joined along the first axis."""
        names = vars(parts[0])
        return cls(**{name: torch.cat([getattr(part, name) for part in parts]) for name in names})

    def with_new_phases(self, generator: torch.Generator) -> "Rays":
        """Another sample of the fading, with the same delays, angles and powers (step 10)."""
        phases = random_phases(self.xpr.shape, generator)
        return replace(self, phases=phases.to(self.xpr))

    def redrawn_for_another_carrier(self, generator: torch.Generator) -> "Rays":
        """The same links in another band, such as the uplink of FDD (TR 38.901, 7.6.5).

        The clusters keep their delays and angles. Their shadowing, the coupling of their rays,
        the cross-polarisation ratios and the phases are drawn anew.
        """

        def normal(like: Tensor) -> Tensor:
            return torch.randn(like.shape, generator=generator, device=generator.device).to(like)

        shadowing_db = self.cluster_shadowing_db[..., None] * normal(self.powers)
        powers = self.median_powers * 10 ** (shadowing_db / 10)
        xpr_db = self.xpr_deviation_db[..., None, None] * normal(self.xpr)
        xpr_db = xpr_db + self.xpr_mean_db[..., None, None]
        redrawn = replace(
            self,
            powers=powers / powers.sum(-1, keepdim=True),
            departures=self._shuffled(self.departures, normal(self.departures)),
            arrivals=self._shuffled(self.arrivals, normal(self.arrivals)),
            xpr=10 ** (xpr_db / 10),
        )
        return redrawn.with_new_phases(generator)

    def _shuffled(self, angles: Tensor, keys: Tensor) -> Tensor:
        """Step 8: each cluster's angles in the order of random `keys`, [..., cluster, ray, 2].

        In a split cluster an angle stays in its sub-cluster.
        """
        subcluster = torch.tensor(SUBCLUSTER_OF_RAY, device=angles.device)
        # Sorting by sub-cluster first and by key second lists the rays of each in random order.
        listed = (keys.sigmoid() + 2 * subcluster[:, None]).argsort(-2)
        place_in_list = subcluster.argsort(stable=True).argsort()
        within_subclusters = listed[..., place_in_list, :]
        is_split = torch.zeros_like(self.powers, dtype=torch.bool)
        is_split = is_split.scatter(-1, self.split_clusters, True)
        order = torch.where(is_split[..., None, None], within_subclusters, keys.argsort(-2))
        return angles.gather(-2, order)

    def _map(self, function: Callable[[Tensor], Tensor]) -> "Rays":
        return Rays(**{name: function(tensor) for name, tensor in vars(self).items()})


def random_phases(shape: Sequence[int], generator: torch.Generator) -> Tensor:
    """Four phases per ray, [*shape, 4], uniform between -π and π."""
    turns = torch.rand(*shape, 4, generator=generator, device=generator.device)
    return turns * 2 * math.pi - math.pi
