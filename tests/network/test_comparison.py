"""`torchcsi network` from end to end, what its UEs measure, and its intervals."""

import csv
from dataclasses import replace

import numpy as np
import pytest
import torch
from second_device import CPU, DEVICE, second_device

import torchcsi as tc
from torchcsi.channels.deployments import DEPLOYMENTS
from torchcsi.channels.drop import drop_network
from torchcsi.comparisons.feedback.contender import Contender
from torchcsi.comparisons.network.options import NetworkOptions
from torchcsi.comparisons.network.plan import NetworkComparison
from torchcsi.comparisons.network.summary import SiteBootstrap
from torchcsi.link.signals import Measurement
from torchcsi.network.estimation import csi_im_whitening
from torchcsi.network.reporting import run_reports
from torchcsi.network.sampling import DropSampler
from torchcsi.tensors import complex_normal, seeded

pytest.importorskip("sionna")

SILENT = '''
import torch
import torchcsi as tc


class Silent(tc.Codec):
    """Its one bit says nothing, so the gNB always takes the same beam."""

    def __init__(self, array, subbands, bits):
        super().__init__(array, subbands, 1)

    def encode(self, direction, state):
        return torch.zeros(len(direction), 1, dtype=torch.uint8), state

    def decode(self, bits, state):
        return torch.ones(len(bits), self.subbands, 32, dtype=torch.complex64), state
'''
TINY = {"sites": 1, "ues_per_cell": 2, "fading_slots": 10, "warm_up": 0}


def test_a_codec_that_says_nothing_loses_over_half_the_throughput(run, tmp_path):
    (tmp_path / "silent.py").write_text(SILENT)
    codecs = ("etype2", "unquantised", f"{tmp_path / 'silent.py'}:Silent")
    sizes = ("--fading-slots", 20, "--warm-up", 40, "--slots", 30, "--ues-per-cell", 8)
    printed = run("network", "--quick", "--codecs", *codecs, *sizes, "--out", tmp_path).out
    with (tmp_path / "network.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert tuple(row["codec"] for row in rows) == codecs
    etype2, bound, silent = (float(row["cell_efficiency"]) for row in rows)
    assert 0 < silent < etype2 / 2 < bound / 2
    assert float(rows[2]["cell_gain"]) == pytest.approx(100 * (silent / etype2 - 1))
    assert float(rows[0]["cell_mbps"]) == pytest.approx(10 * etype2)
    assert [float(row["sgcs"]) for row in rows] == pytest.approx([0.77, 0.94, 0.05], abs=0.08)
    assert [float(row["feedback_bits"]) for row in rows] == pytest.approx([210, 0, 6], abs=8)
    assert 0.05 < float(rows[0]["block_errors"]) < 0.2
    for name in ("network.tex", "network_map.png", "network_cdf_throughput.png"):
        assert (tmp_path / name).exists()
    assert repr(tc.Results.load(tmp_path / "network.json")) in printed


def test_two_equal_codecs_meet_the_same_files_and_luck_in_every_drop(monkeypatch):
    monkeypatch.setattr("torchcsi.network.traffic.FILE_BITS", 100_000)
    codecs = {"etype2-1": "etype2-1", "twin": "etype2-1"}
    options = {"traffic": "ftp", "load": 10, "ftp_slots": 15, "drops": 2, "seed": 1}
    results = tc.simulate_network("imt2020", codecs, **TINY, **options)
    first, twin = results.record["points"][0]["samples"].values()
    assert first == twin
    assert first["cell_group"] == list(range(6))
    assert first["sgcs"][:6] != first["sgcs"][6:]
    peak_mbps = 2 * 7.41 * 52 * 127.3 / 1000
    assert 0 < min(first["throughput"]) <= max(first["throughput"]) < peak_mbps
    assert results.rows()[0]["upt_mbps"] == pytest.approx(np.mean(first["throughput"]))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--sites 3", "--sites is 7, 19 or 1"),
        ("--codecs loop", "loop has none"),
        ("--codecs etype3", "unknown codec"),
        ("--codecs etype2 --bits 10", "10"),
        ("--load 10", "--traffic ftp"),
        ("--traffic ftp --load 0", "raise --load"),
        ("--periods 7", "multiples of 5"),
        ("--fading-slots 25", "multiple of 10"),
        ("--fading-slots 10000", "GiB"),
        ("--max-layers 1", "between 2 and 12"),
    ],
)
def test_bad_settings_are_refused_before_any_work(words, message, refused, tmp_path):
    assert message in refused("network", *words.split(), "--out", tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_the_network_runs_on_another_device():
    options = NetworkOptions(**TINY, slots=14)
    comparison = NetworkComparison([Contender("unquantised", "unquantised")], options)

    def throughput(device):
        drawn = comparison.draw(0, 0, device)
        return comparison.measure(drawn, "unquantised/0/5ms", [0])[0]["cell_throughput"]

    with second_device():
        found = throughput(DEVICE)
    assert found == pytest.approx(throughput(CPU), rel=0.05)


def test_compressive_pilots_give_nearly_the_directions_of_full_csi_rs():
    options = {**TINY, "ues_per_cell": 1, "slots": 10, "codecs": "unquantised"}
    (full,) = tc.simulate_network(**options).rows()
    (fewer,) = tc.simulate_network(**options, user_channel="compressive", pilot_count=416).rows()
    assert full["sgcs"] - 0.2 < fewer["sgcs"] < full["sgcs"]


def test_the_channels_have_the_drops_sinr_and_the_ues_measure_it():
    deployment = replace(DEPLOYMENTS["dense-urban"], ues_per_cell=1)
    drop = drop_network(deployment, 7, generator=seeded(0))
    sampler = DropSampler(drop, 10, CPU)
    fading = sampler.fading()
    signal = fading.serving.abs().square().mean((0, 2, 3, 4))
    interference = fading.interfering.abs().square().mean((0, 3, 4, 5)).sum(1)
    sinr_db = 10 * (signal / (1 + fading.distant + interference)).log10()
    fades_db = sinr_db - drop.sinr_db
    assert fades_db.mean().abs() < 1
    assert fades_db.std() < 2.5

    assert DropSampler(drop, 60, CPU).true_layers(1, 2).occasions.tolist() == [*range(6, 12)]

    measurement = sampler.measurements(fading, 1, 2, (0,), seeded(1))[0]
    measured_db = 10 * measurement.response.abs().square().mean((1, 2, 3)).log10()
    # Whitening gains a little, because the interference differs between directions.
    assert 0 < (measured_db - sinr_db).median() < 3


def test_csi_im_gives_the_inverse_of_a_sample_covariance():
    generator = seeded(0)
    root = torch.eye(4) + complex_normal((4, 4), generator).tril(-1)
    whitened = csi_im_whitening(root.expand(300, 13, 4, 4), generator) @ root
    inverse_wishart_mean = 16 / (16 - 4) * torch.eye(4, dtype=root.dtype)
    found = (whitened.mH @ whitened).mean((0, 1))
    torch.testing.assert_close(found, inverse_wishart_mean, atol=0.04, rtol=0)


def test_the_gnb_holds_each_interval_in_turn_and_no_later_report():
    method = Contender("unquantised", "unquantised")
    options = NetworkOptions(periods=(10,), rank="1")
    (row,) = NetworkComparison([method], options).methods.values()
    scheme = row.scheme(DEPLOYMENTS["dense-urban"].antennas, 1, "1")
    setup = replace(scheme.setup, intervals=2)
    beams = (
        torch.eye(32, dtype=torch.complex64)[:4].view(2, 1, 2, 1, 1, 32).repeat(1, 1, 1, 1, 13, 1)
    )
    response = torch.ones(1, 4, 32, 52, dtype=torch.complex64)
    measurements = [Measurement(layers, response, torch.zeros(1)) for layers in beams]
    reports = run_reports(lambda: type(scheme)(setup), measurements, 2, 4)
    assert reports.csi.directions[0, 0, :, 0].abs().argmax(-1).tolist() == [0, 1, 2, 3]


def test_the_intervals_of_one_drop_cover_the_truth_though_a_sites_ues_are_alike():
    rng = np.random.default_rng(0)
    bootstrap = SiteBootstrap(7)
    sites = np.arange(35) // 5
    covered = []
    for _ in range(1000):
        values = rng.normal(size=7)[sites] + rng.normal(size=35)
        interval = bootstrap.interval(bootstrap.mean(sites, values))
        covered.append(interval.low < 0 < interval.high)
    assert 0.93 < np.mean(covered) < 0.97
    assert bootstrap.percentile(sites, values, 0.05)[0] == np.quantile(values, 0.05)
