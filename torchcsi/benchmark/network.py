"""The benchmark's cases for the network: everything but the codec, per cell and slot."""

from functools import partial

import torch

from torchcsi.benchmark.case import Case, Group
from torchcsi.benchmark.options import Workload
from torchcsi.channels.drop import SECTORS
from torchcsi.comparisons.feedback.contender import Contender
from torchcsi.comparisons.network.options import NetworkOptions
from torchcsi.comparisons.network.plan import NetworkComparison
from torchcsi.link.registry import UNQUANTISED

_SITES_AND_SLOTS = ((7, 40), (7, 80), (19, 40))


def network_groups(workload: Workload, device: torch.device) -> list[Group]:
    """The drop, its channels, the UEs' estimates, and the slots under full buffer.

    No slot of the fading is repeated, so each one bears its whole cost. The table counts a cell as
    a channel, and its time is therefore that of one cell and slot.
    """

    def simulate(sites: int, slots: int, _: int) -> None:
        options = NetworkOptions(
            sites=sites, slots=slots, warm_up=0, fading_slots=slots, seed=workload.seed
        )
        comparison = NetworkComparison([Contender(UNQUANTISED, UNQUANTISED)], options)
        (method,) = comparison.methods
        comparison.measure(comparison.draw(0, 0, device), method, [0])

    cases = []
    for sites, slots in _SITES_AND_SLOTS:
        job = partial(simulate, sites, slots)
        cases.append(Case(f"{sites} sites, {slots} slots", job, SECTORS * sites, slots, long=True))
    return [Group("The network without a codec, per cell", cases)]
