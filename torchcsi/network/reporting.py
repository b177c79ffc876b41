"""Runs a feedback scheme over a recording, and scores the directions that the gNB ends up with."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.checks import InputError
from torchcsi.feedback.csi import Csi
from torchcsi.link.scheme import Scheme
from torchcsi.link.signals import Measurement
from torchcsi.link.simulator import checked_report, keeping_last
from torchcsi.network.recording import HeldCsi, first_repeated


class Reports(NamedTuple):
    """What the gNBs learn of B UEs, and each UE's mean payload [B] in bits."""

    csi: HeldCsi
    payload_bits: Tensor


@torch.no_grad()
def run_reports(
    build: Callable[[], Scheme], measurements: list[Measurement], period: int, num_occasions: int
) -> Reports:
    """Pass each measurement from the UEs' end of a scheme to the gNBs' end. No report is lost.

    Args:
        build: makes one end.
        measurements: of every `period`-th of the `num_occasions` CSI-RS occasions.
    """
    ue = build()
    gnb = build()
    num_ues, _, max_rank, num_subbands, num_ports = measurements[0].layers.shape
    directions = measurements[0].layers.new_zeros(
        num_subbands, num_ues, num_occasions, max_rank, num_ports
    )
    ranks = torch.zeros(num_ues, num_occasions, dtype=torch.long, device=directions.device)
    cqi = torch.zeros_like(ranks)
    payload_bits = torch.zeros(num_ues, num_occasions, device=directions.device)
    lost = torch.zeros(num_ues, dtype=torch.bool, device=directions.device)
    layer = torch.arange(max_rank, device=directions.device)

    csi: Csi | None = None
    for occasion in range(num_occasions):
        if occasion % period == 0:
            report = ue.report(_copy(measurements[occasion // period]))
            report = checked_report(ue, report, num_ues)
            payload_bits[:, occasion:] = ue.payload_bits(report)[:, None]
            ue.lost(lost.clone())
            new = gnb.update(report, lost.clone())
            if not isinstance(new, Csi):
                raise InputError(f"{type(gnb).__name__}.update must return an RI and a CQI too")
            csi = new if csi is None else keeping_last(new, csi)
        assert csi is not None
        # The Doppler codebook has an interval for each occasion up to its next report.
        layers = csi.layers[:, occasion % csi.layers.shape[1], :max_rank].movedim(2, 0)
        reported = (layer < csi.rank[:, None])[..., None]
        before = directions[:, :, max(occasion - 1, 0)]
        directions[:, :, occasion] = torch.where(reported, layers, before)
        ranks[:, occasion] = csi.rank
        cqi[:, occasion] = csi.cqi
    mean_bits = payload_bits[:, first_repeated(num_occasions) :].mean(1)
    return Reports(HeldCsi(directions, ranks, cqi), mean_bits)


def _copy(measurement: Measurement) -> Measurement:
    """So that one codec cannot alter what the next one gets."""
    assert measurement.response is not None
    return Measurement(
        measurement.layers.clone(), measurement.response.clone(), measurement.snr_db.clone()
    )
