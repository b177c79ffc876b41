"""Runs a scheme slot by slot through the air, and counts what it spends."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from statistics import fmean
from typing import Any

import torch
from torch import Tensor

from torchcsi.channels.options import BLOCK
from torchcsi.channels.scenario import Scenario
from torchcsi.checks import InputError, require
from torchcsi.feedback.codec import are_bits, checked_directions
from torchcsi.feedback.csi import Csi
from torchcsi.link.air import BEAMFORMED_DENSITY, SOUNDING_COMB, Air
from torchcsi.link.receiver import MeasurementSource, Occasion
from torchcsi.link.schedule import Schedule
from torchcsi.link.scheme import Scheme
from torchcsi.link.signals import BeamformedCsiRs, CsiRs, Received, Sent
from torchcsi.sensing.pilots import Pilots


@dataclass(frozen=True)
class LinkResult:
    """What the gNB holds in each of the scored slots, and what that cost.

    Attributes:
        layers: [B UEs, scored slots, V layers, S subbands, M ports], zeros beyond a UE's rank.
        cqi: [B, scored slots].
        payload_bits: of one report, on average.
        pilot_elements: the cell's downlink resource elements per slot.
        sounding_elements: one UE's uplink resource elements per slot.
    """

    layers: Tensor
    cqi: Tensor
    payload_bits: float
    pilot_elements: float
    sounding_elements: float


def simulate(
    build: Callable[[], Scheme], air: Air, schedule: Schedule, csi_rs: MeasurementSource
) -> LinkResult:
    """Run the scheme that `build` makes, once for the gNB and once for the UEs."""
    gnb = build()
    ue = build()
    generator = air.scheme_generator()
    slots = schedule.report_slots(gnb.has_memory, air.conditions.loss)
    reports_per_sounding = math.ceil(air.conditions.sounding_period / schedule.period)

    held: list[Csi] = []
    payload_bits = []
    pilot_elements = []
    for number, slot in enumerate(slots):
        if gnb.needs_soundings and number % reports_per_sounding == 0:
            gnb.sound(air.sounding(slot))
        sent = gnb.pilots(generator)
        received = _receive(sent, air, csi_rs, Occasion(slot, schedule.aheads))
        report = checked_report(ue, ue.report(received), air.num_ues)
        payload_bits.append(ue.payload_bits(report))
        pilot_elements.append(_pilot_elements(sent, gnb, air, schedule))

        lost = air.lost[slot]
        ue.lost(lost.clone())
        arrived = _where_ue(lost, torch.zeros_like(report), report)
        csi = _as_csi(gnb, gnb.update(arrived, lost.clone()), air)
        held.append(keeping_last(csi, held[-1]) if held else csi)

    report_in_use, interval = schedule.in_use(slots)
    first_scored_report = int(report_in_use[0])
    layers = torch.stack([csi.layers for csi in held], 1)
    cqi = torch.stack([csi.cqi for csi in held], 1)
    soundings_per_slot = 0.0
    if gnb.needs_soundings:
        soundings_per_slot = 1 / (reports_per_sounding * schedule.period)
    return LinkResult(
        layers=layers[:, report_in_use, interval],
        cqi=cqi[:, report_in_use],
        payload_bits=float(torch.stack(payload_bits[first_scored_report:]).double().mean()),
        pilot_elements=fmean(pilot_elements[first_scored_report:]),
        sounding_elements=soundings_per_slot * sounding_elements(air.scenario),
    )


def _receive(sent: Sent, air: Air, csi_rs: MeasurementSource, occasion: Occasion) -> Received:
    if isinstance(sent, CsiRs):
        return csi_rs.at(occasion)
    if isinstance(sent, Pilots):
        return air.receive_pilots(occasion.slot, sent)
    if isinstance(sent, BeamformedCsiRs):
        return air.receive_ports(occasion.slot, sent)
    raise InputError(f"a scheme's pilots must be a torchcsi.Pilots, not {type(sent).__name__}")


def _pilot_elements(sent: Sent, scheme: Scheme, air: Air, schedule: Schedule) -> float:
    """The resource elements per slot that the whole cell spends on such pilots."""
    prbs = air.scenario.blocks
    if isinstance(sent, CsiRs) and air.cell_pilots is not None:
        return air.cell_pilots.count  # in every slot, since the UEs' estimator follows the paths
    if isinstance(sent, CsiRs):
        elements = air.scenario.num_antennas * prbs * air.conditions.csi_rs_density
        return elements if schedule.predicts else elements / schedule.period
    if isinstance(sent, BeamformedCsiRs):
        per_ue = sent.ports.shape[1] * prbs * BEAMFORMED_DENSITY
        return per_ue * air.conditions.cell_users / schedule.period
    groups = air.conditions.cell_users / air.num_ues if scheme.aims_pilots else 1
    return len(sent) * groups / schedule.period


def sounding_elements(scenario: Scenario) -> float:
    """The resource elements of one UE's SRS: a comb over the band from its first antenna."""
    return scenario.blocks * BLOCK / SOUNDING_COMB


def checked_report(scheme: Scheme, report: Any, num_ues: int) -> Tensor:
    """The report, which must be bits within the budget if the scheme says that it sends bits."""
    source = f"{type(scheme).__name__}.report"
    require(
        isinstance(report, Tensor) and report.shape[:1] == (num_ues,),
        f"{source} must return a tensor whose first axis has the {num_ues} UEs",
    )
    if scheme.sends_bits:
        require(
            are_bits(report, (num_ues, report.shape[-1])),
            f"{source} must return zeros and ones, [UEs, bits]",
        )
        require(
            report.shape[1] <= scheme.most_bits,
            f"{source} returned {report.shape[1]} bits, more than {scheme.most_bits}; "
            "send fewer, or raise --bits",
        )
        return report.to(torch.uint8)
    return report


def _as_csi(scheme: Scheme, found: Any, air: Air) -> Csi:
    """What `update` returned as CSI. Bare directions have no CQI."""
    if isinstance(found, Csi):
        return found
    layer_axis = found.shape[1:-2] if isinstance(found, Tensor) and found.ndim == 4 else ()
    shape = (air.num_ues, *layer_axis, scheme.setup.num_subbands, air.scenario.num_antennas)
    directions = checked_directions(found, shape, f"{type(scheme).__name__}.update")
    layers = directions.to(air.device).reshape(air.num_ues, 1, -1, *shape[-2:])
    require(
        layers.shape[2] <= air.scenario.user_antennas,
        f"{type(scheme).__name__}.update returned more layers than a UE has antennas",
    )
    rank = layers[:, 0].flatten(2).any(2).sum(1)
    no_cqi = torch.zeros_like(rank)
    return Csi(layers, rank, no_cqi, no_cqi.new_zeros(air.num_ues, 0))


def keeping_last(new: Csi, last: Csi) -> Csi:
    """`new`, with the `last` CSI for the UEs of whom it says nothing."""
    has_news = new.layers.flatten(1).any(1)
    return Csi(*(_where_ue(has_news, now, before) for now, before in zip(new, last, strict=True)))


def _where_ue(mask: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    """`chosen` [B, ...] for the UEs in `mask` [B], and `other` for the rest."""
    mask = mask.to(chosen.device).view(-1, *[1] * (chosen.ndim - 1))
    return torch.where(mask, chosen, other)
