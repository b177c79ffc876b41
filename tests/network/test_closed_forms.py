"""Whole networks whose throughput is known."""

import math

import pytest
import torch

from torchcsi.network.gnb import GnbSettings
from torchcsi.network.recording import Fading, HeldCsi
from torchcsi.network.simulator import Network
from torchcsi.network.traffic import Flows, full_buffer
from torchcsi.tensors import seeded

pytest.importorskip("sionna")

PORTS = 32
SLOTS = 40
TOP_EFFICIENCY = 8 * 948 / 1024  # 256QAM at the highest code rate
BEAMS = torch.fft.fft(torch.eye(PORTS), norm="ortho")


def elements(dmrs):
    """Per slot: 14 symbols, less PDCCH, DM-RS, CSI-RS, CSI-IM, TRS and SSB."""
    return 52 * (168 - 24 - dmrs - 32 / 5 - 4 / 5 - 12 / 20) - 960 / 20


# An SINR of 12 dB allows 64QAM at the rate 567/1024, and a tenth of the blocks is sent twice.
AT_12_DB = 6 * 567 / 1024 * elements(8) / 1.1


def network(beams, snr_db, cqi, cells=None, interference_db=None, flows=None, **options):
    """UE b hears the DFT beams `beams[b]`, one on each antenna, and reports just those.

    With `interference_db` there are two cells, and a UE hears the same beams from the other.
    """
    directions = BEAMS[torch.tensor(beams)]
    num_ues, rank, _ = directions.shape
    cells = torch.tensor(cells or [0] * num_ues)[:, None]
    interfering = directions.new_zeros(1, num_ues, 0, 2, rank, PORTS)
    if interference_db is not None:
        cells = torch.cat([cells, 1 - cells], 1)
        interfering = 10 ** (interference_db / 20) * directions[None, :, None, None]
        interfering = interfering.repeat(1, 1, 1, 2, 1, 1)
    serving = 10 ** (snr_db / 20) * directions[None, :, None].repeat(1, 1, SLOTS, 1, 1)
    fading = Fading(int(cells.max()) + 1, cells, serving, interfering, torch.zeros(num_ues))
    csi = HeldCsi(
        directions=directions[None, :, None].repeat(1, 1, SLOTS // 5, 1, 1),
        ranks=torch.full((num_ues, SLOTS // 5), rank),
        cqi=torch.full((num_ues, SLOTS // 5), cqi),
    )
    flows = flows or full_buffer(num_ues)
    return Network(fading, csi, flows, GnbSettings(**options), seeded(0), ideal_receiver=True)


def bits_per_slot(simulated, warm_up=4, slots=20):
    simulated.run(warm_up)
    return simulated.run(slots).delivered_bits / slots


@pytest.mark.parametrize("beams", [[0], [0, 1]])
def test_one_strong_ue_gets_the_peak_rate(beams):
    found = bits_per_slot(network([beams], snr_db=50, cqi=15), warm_up=4)
    assert found.item() == pytest.approx(len(beams) * TOP_EFFICIENCY * elements(8), rel=1e-4)


def test_one_ue_gets_the_mcs_that_its_snr_allows_less_a_tenth_for_retransmissions():
    """The CQI is 6 dB too high, which the outer loop undoes. Its steps cost a few percent."""
    simulated = network([[0]], snr_db=12, cqi=11)
    simulated.run(60)
    counters = simulated.run(200)
    assert 0.9 * AT_12_DB < counters.delivered_bits.item() / 200 < 1.02 * AT_12_DB
    errors = counters.first_errors / counters.first_transmissions
    assert errors.item() == pytest.approx(0.1, abs=0.03)


def test_orthogonal_ues_each_get_what_one_gets_with_its_share_of_the_power():
    together = network([[0], [1], [2], [3]], snr_db=18, cqi=10, leakage_db=-100)
    assert bits_per_slot(together, 10, 60).tolist() == pytest.approx([AT_12_DB] * 4, rel=0.1)


def test_twelve_strong_orthogonal_layers_pay_for_three_groups_of_dmrs():
    beams = [[2 * ue, 2 * ue + 1] for ue in range(6)]
    found = bits_per_slot(network(beams, snr_db=60, cqi=15, leakage_db=-100), 110, 5)
    assert found.tolist() == pytest.approx([2 * TOP_EFFICIENCY * elements(24)] * 6, rel=1e-4)


@pytest.mark.parametrize(
    ("beams", "multi_user"), [([[0], [0], [0]], True), ([[0], [1], [2]], False)]
)
def test_ues_take_equal_turns_in_one_direction_or_without_multi_user_mimo(beams, multi_user):
    simulated = network(beams, snr_db=50, cqi=15, multi_user=multi_user)
    found = bits_per_slot(simulated, 10, 45)
    assert found.tolist() == pytest.approx([TOP_EFFICIENCY * elements(8) / 3] * 3, rel=0.06)


def test_a_neighbour_interferes_only_while_it_sends():
    settings = {"snr_db": 50, "cqi": 7, "cells": [0, 1], "interference_db": 38}
    both = network([[0], [0]], **settings)
    assert bits_per_slot(both, 10, 60).tolist() == pytest.approx([AT_12_DB] * 2, rel=0.1)

    only_one = Flows(torch.tensor([0]), torch.tensor([0]), 2**60)
    alone = network([[0], [0]], **{**settings, "cqi": 15}, flows=only_one)
    assert bits_per_slot(alone).item() == pytest.approx(TOP_EFFICIENCY * elements(8), rel=1e-4)


def test_a_file_waits_for_the_first_report_and_then_takes_its_size_over_the_rate():
    file = Flows(torch.tensor([0]), torch.tensor([7]), 4_000_000)
    simulated = network([[0]], snr_db=50, cqi=15, flows=file)
    counters = simulated.run(100)
    slots = math.ceil(4e6 / (TOP_EFFICIENCY * elements(8)))
    assert simulated.finished.item() == 7 + 4 + slots
    assert counters.delivered_bits.item() == 4_000_000
    assert counters.busy_slots.item() == slots


def test_a_flow_repeats_the_second_half_of_the_recording():
    nothing = torch.zeros(0)
    fading = Fading(1, nothing, torch.zeros(1, 1, 40, 1, 1), nothing, nothing)
    found = fading.position(torch.arange(80)).tolist()
    assert found == [*range(40), *range(20, 40), *range(20, 40)]
