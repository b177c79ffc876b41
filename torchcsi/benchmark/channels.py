"""The benchmark's cases for drawing channels, and for dropping a network's UEs."""

from functools import partial

import torch

from torchcsi.benchmark.case import Case, Group
from torchcsi.benchmark.options import Workload
from torchcsi.channels.deployments import DEPLOYMENTS
from torchcsi.channels.drawing import draw_channels
from torchcsi.channels.drop import SECTORS, drop_network
from torchcsi.tensors import seeded

_SLOTS = 60


def channel_groups(workload: Workload, device: torch.device) -> list[Group]:
    """The times are per UE, and per slot for the responses."""
    network = DEPLOYMENTS["dense-urban"]

    def draw(model: str, count: int) -> None:
        draw_channels(
            model,
            count,
            _SLOTS,
            generator=seeded(workload.seed),
            device=device,
            array="2x8x2",
            user_antennas=4,
            user_polarisations=2,
            num_subcarriers=52,
            subcarrier_spacing=180e3,
            slot_seconds=5e-3,
        )

    def drop(sites: int, _: int) -> None:
        drop_network(network, sites, generator=seeded(workload.seed))

    draws = [
        Case(model, partial(draw, model), workload.slow_trials, _SLOTS)
        for model in ("uma", "cdl-c", "dense-urban")
    ]
    drops = [
        Case(f"{sites} sites", partial(drop, sites), sites * SECTORS * network.ues_per_cell)
        for sites in (7, 19)
    ]
    return [
        Group("Drawing 4 × 32 antennas on 52 frequencies", draws, paired=False),
        Group("Dropping dense-urban's UEs, with the rays of 8 cells each", drops, paired=False),
    ]
