"""The network's parts against dense NumPy and closed forms."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchcsi.feedback.bler import mcs_table
from torchcsi.network.carrier import data_elements
from torchcsi.network.harq import Harq, TransportBlocks
from torchcsi.network.link_adaptation import Attempt, LinkAdaptation, LinkModel
from torchcsi.network.receiver import mmse_irc_sinr, received_layers
from torchcsi.network.scheduler import CellCandidates, precode, schedule
from torchcsi.network.traffic import ftp_files
from torchcsi.tensors import complex_normal, seeded

pytest.importorskip("sionna")
seeds = st.integers(0, 1000)


def test_overheads_leave_two_thirds_of_a_full_slot():
    per_prb = data_elements()[[1, 4, 5, 12]] / 52
    assert per_prb.tolist() == pytest.approx([127.3, 127.3, 119.3, 111.3], abs=0.05)
    assert (data_elements(104) - data_elements())[1] == pytest.approx((1664 - 104) / 5)


@given(seeds)
def test_received_layers_are_each_links_channel_times_its_cells_precoder(seed):
    generator = seeded(seed)
    channels = complex_normal((2, 9, 3, 4), generator)
    precoders = complex_normal((2, 5, 4, 2), generator)
    rows = torch.randint(9, (7,), generator=generator)
    cells = torch.randint(5, (7,), generator=generator)
    found = received_layers(channels, rows, cells, precoders)
    torch.testing.assert_close(found, channels[:, rows] @ precoders[:, cells])


@given(seeds)
def test_the_sinr_is_that_of_an_explicit_mmse_filter(seed):
    generator = seeded(seed)
    wanted = complex_normal((4, 2), generator)
    interference = complex_normal((4, 5), generator)
    everything = torch.cat([wanted, interference], 1).numpy().astype(complex)
    filters = np.linalg.solve(everything @ everything.conj().T + 0.3 * np.eye(4), wanted.numpy())
    powers = abs(filters.conj().T @ everything) ** 2
    signal = powers.diagonal()
    expected = signal / (powers.sum(1) - signal + 0.3 * (abs(filters) ** 2).sum(0))
    found = mmse_irc_sinr(wanted, interference, torch.tensor(0.3))
    assert found.numpy() == pytest.approx(expected, rel=1e-3)


def test_estimates_from_dmrs_cost_what_reed_mallett_and_brennan_found():
    """A covariance from n samples keeps (n + 2 - R)/(n + 1) of a strong signal's SINR."""
    generator = seeded(0)
    wanted = 100 * complex_normal((4000, 4, 1), generator)
    interference = complex_normal((4000, 4, 3), generator)
    exact = mmse_irc_sinr(wanted, interference, torch.tensor(0.3))
    kept = mmse_irc_sinr(wanted, interference, torch.tensor(0.3), generator) / exact
    assert kept.mean() == pytest.approx(14 / 17 / (1 + 1 / 16), abs=0.006)


def random_candidates(generator, cells=3, ues=4):
    directions = complex_normal((5, cells, ues, 2, 8), generator)
    link = LinkModel(
        snr=10 ** (3 * torch.rand(cells, ues, generator=generator)),
        leakage=10 ** (-1 - 2 * torch.rand(cells, ues, generator=generator)),
        offsets=0.5 + torch.rand(cells, ues, 2, generator=generator),
    )
    return CellCandidates(
        directions=torch.nn.functional.normalize(directions, dim=-1),
        link=link,
        weights=0.5 + torch.rand(cells, ues, generator=generator),
        most_layers=torch.randint(3, (cells, ues), generator=generator),
        must_send=torch.zeros(cells, ues, dtype=torch.bool),
    )


def greedy_by_full_inverses(candidates, cell, steps):
    """The layers (UE, layer) that one cell should send."""
    directions = candidates.directions[::4, cell].numpy().astype(complex)
    snr, leakage, offsets = (field[cell].numpy() for field in candidates.link)
    half = max(1, steps // 2)
    alpha = half / snr + leakage * (half - 1)

    def utility(layers):
        ues = np.array([ue for ue, _ in layers])
        own = np.bincount(ues)[ues]
        rows = np.stack([directions[:, ue, layer] for ue, layer in layers], 1)
        inverse = np.linalg.inv(rows @ rows.conj().mT + np.diag(alpha[ues]))
        kept = 1 / inverse.diagonal(0, 1, 2).real.mean(0) - alpha[ues]
        noise = len(layers) + leakage[ues] * snr[ues] * (len(layers) - own)
        sinr = offsets[ues, own - 1] * kept * snr[ues] / noise
        rates = np.minimum(np.log2(1 + sinr / 10**0.2), 7.4)
        elements = float(data_elements()[len(layers)])
        return elements * (candidates.weights[cell].numpy()[ues] * rates).sum()

    history = [[]]
    for _ in range(steps):
        layers = history[-1]
        counts = [sum(ue == other for other, _ in layers) for ue in range(len(snr))]
        more = [(ue, n) for ue, n in enumerate(counts) if n < candidates.most_layers[cell, ue]]
        if more:
            history.append(max(([*layers, layer] for layer in more), key=utility))
    return max(history[1:], key=utility, default=[])


@given(seeds)
def test_the_scheduler_is_the_greedy_search_with_full_inverses(seed):
    candidates = random_candidates(seeded(seed))
    allocation = schedule(candidates, data_elements()[:7])
    steps = min(6, int(candidates.most_layers.sum(1).max()))
    for cell in range(3):
        chosen = allocation.chosen[cell][allocation.in_use[cell]].tolist()
        assert [divmod(k, 2) for k in chosen] == greedy_by_full_inverses(candidates, cell, steps)
    power = precode(candidates, allocation).precoders.abs().square().sum((-2, -1))
    torch.testing.assert_close(power, allocation.in_use.any(1).float().expand(5, -1))


@given(seeds)
def test_retransmissions_get_all_their_layers_however_bad_they_are(seed):
    generator = seeded(seed)
    candidates = random_candidates(generator)
    due = torch.rand(3, 4, generator=generator) < 0.5
    candidates = candidates._replace(must_send=due, weights=candidates.weights * ~due + 1e-6)
    layers = schedule(candidates, data_elements()).layers
    assert torch.equal(layers[due], candidates.most_layers[due])


def test_at_a_high_snr_the_precoder_nulls_the_other_layers():
    candidates = random_candidates(seeded(0), cells=1, ues=2)
    link = LinkModel(torch.full((1, 2), 1e4), torch.zeros(1, 2), torch.ones(1, 2, 2))
    candidates = candidates._replace(link=link, most_layers=torch.tensor([[2, 2]]))
    allocation = schedule(candidates, data_elements())
    precoding = precode(candidates, allocation)
    rows = candidates.directions.flatten(2, 3)[:, 0, allocation.chosen[0]]
    expected = torch.nn.functional.normalize(torch.linalg.pinv(rows), dim=-2) / 2
    torch.testing.assert_close(precoding.precoders[:, 0], expected, atol=2e-3, rtol=0)


def test_the_outer_loop_settles_at_ten_percent_and_finds_the_leakage():
    """The CQI is right, and the UEs share their cell with a changing number of layers."""
    generator = seeded(0)
    table = mcs_table()
    flows = torch.arange(20)
    ones = torch.ones_like(flows)
    adaptation = LinkAdaptation(table, 20, 1)
    leakage = torch.full((20,), 0.1)
    truth = adaptation.model(flows, ones, 13 * ones)._replace(leakage=leakage)
    answers = []
    for _ in range(600):
        total = 2 ** torch.randint(4, (20,), generator=generator)
        model = adaptation.model(flows, ones, 13 * ones)
        mcs = adaptation.choose_mcs(model.sinr(ones, total))
        sinr = truth.sinr(ones, total) * 10 ** (0.1 * torch.randn(20, generator=generator))
        errors = table.block_error_rate(sinr, mcs, 6000 * table.efficiency[mcs])
        answers.append(torch.rand(20, generator=generator) >= errors)
        leaked = model.leaked(ones, total)
        adaptation.update(Attempt(flows, ones, ones, leaked / (leaked + total), mcs), answers[-1])
    assert 1 - torch.stack(answers[200:]).float().mean() == pytest.approx(0.1, abs=0.01)
    found_db = 10 * model.leakage.log10().mean()
    assert found_db == pytest.approx(-10, abs=2)


def test_harq_adds_the_sinrs_and_gives_up_after_four_transmissions():
    table = mcs_table()
    flows = torch.arange(2)
    ones = torch.ones_like(flows)
    # The first block needs three transmissions, and the second would need ten.
    needed = 10 ** (table.thresholds_db(3000, 0.01)[10] / 10)
    sinr = (needed / torch.tensor([2.9, 10]))[:, None, None]
    harq = Harq(2, 1, 1, torch.device("cpu"))
    decoded_in = {}
    for slot in range(32):
        sending = flows if slot == 0 else harq.due_layers(slot).nonzero()[:, 0]
        assert harq.bits_given_up(slot).sum() == 0
        new = TransportBlocks(ones, 10 * ones, 7700 * ones, 500 * ones, 0 * ones, 0 * sinr)
        new = TransportBlocks(*(field[sending] for field in new))
        blocks = harq.to_send(slot, sending, new).received(sinr[sending])
        decoded = blocks.error_rates(table) < 0.5
        harq.record(slot, sending, blocks, decoded)
        decoded_in |= dict.fromkeys(sending[decoded].tolist(), slot)
    assert decoded_in == {0: 16}
    assert harq.bits_given_up(32).tolist() == [0, 500]
    assert harq.due_layers(32).sum() == 0


def test_files_arrive_as_a_poisson_process_at_the_offered_load():
    flows = ftp_files(30, 400e6, 100_000, seeded(0))
    assert len(flows.ues) * flows.bits / 100 == pytest.approx(400e6, rel=0.03)
    per_window = torch.bincount(flows.arrivals // 100).float()
    assert per_window.var() / per_window.mean() == pytest.approx(1, abs=0.15)
    assert sorted(flows.ues[17:47].tolist()) == list(range(30))
