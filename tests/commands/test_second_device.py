"""The commands that take --device, on a second device that refuses what CUDA refuses."""

import json

import numpy as np
import pytest
from problems import close, plane_waves
from second_device import DEVICE, second_device

import torchcsi as tc
from torchcsi.channels.source import MarkovSource
from torchcsi.comparisons.estimators import method
from torchcsi.comparisons.runner import workers
from torchcsi.link.registry import SCHEMES
from torchcsi.results import results

SIZES = ("--num-subcarriers", 32, "--num-antennas", 2, "--num-taps", 4, "--activity", 0.4)
TRAINING = ("--steps", 1, "--batch-size", 2, "--validation-trials", 2, "--test-trials", 2)


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    monkeypatch.setattr(results, "draw_figures", lambda *_: None)


def give_the_device(monkeypatch, module):
    monkeypatch.setattr(module, "choose_device", lambda *_, **__: DEVICE)


@pytest.mark.parametrize(
    "words",
    [
        "nmse --methods s-cosamp@differential tracker kalman oracle-lmmse --figures snr",
        "rate --methods s-cosamp --overheads 0.5 --users 2",
    ],
)
def test_a_sweep_gives_the_cpus_samples_whatever_its_batches(words, run, tmp_path, monkeypatch):
    def samples(folder):
        flags = ("--snrs", 10, 20, "--trials", 2, "--slots", 2, "--processes", 1, "--out", folder)
        run(*words.split(), *SIZES, *flags)
        record = json.loads((folder / f"{words.split()[0]}.json").read_text())
        found = [x for point in record["points"] for x in point["samples"].values()]
        return record["device"], np.concatenate([values for x in found for values in x.values()])

    asked = set()

    def batch_bytes(device):
        asked.add(device)
        return 2**30 if device == DEVICE else 1

    monkeypatch.setattr(method, "batch_bytes", batch_bytes)
    _, expected = samples(tmp_path / "cpu")
    give_the_device(monkeypatch, workers)
    with second_device() as tally:
        device, found = samples(tmp_path / "device")
    assert device == DEVICE.type
    assert DEVICE in asked
    assert tally.calls > 100
    close(found, expected, 1e-3)


@pytest.fixture
def on_the_device(monkeypatch):
    """Makes Lightning train on the second device."""
    pytest.importorskip("lightning")
    from lightning.pytorch import Trainer
    from lightning.pytorch.accelerators import CPUAccelerator
    from lightning.pytorch.strategies import SingleDeviceStrategy

    from torchcsi.learning import fit

    class Emulated(CPUAccelerator):
        def setup_device(self, device):
            assert device == DEVICE

    def trainer(**options):
        assert options["accelerator"] == DEVICE.type
        strategy = SingleDeviceStrategy(DEVICE, accelerator=Emulated())
        return Trainer(**options | {"accelerator": "auto", "strategy": strategy})

    def switch():
        give_the_device(monkeypatch, fit)
        monkeypatch.setattr(fit, "Trainer", trainer)
        return second_device()

    return switch


def test_pilots_learn_what_they_learn_on_the_cpu(run, tmp_path, on_the_device, monkeypatch):
    from torchcsi.learning import comparison

    monkeypatch.setattr(comparison, "DRAWS", 2)
    flags = ("pilots", *SIZES, *TRAINING, "--overhead", 0.5, "--learn", "symbols", "power")
    run(*flags, "--test-snrs", 20, "--out", tmp_path / "cpu")
    with on_the_device() as tally:
        run(*flags, "--test-snrs", 20, "--out", tmp_path / "device")
    assert tally.calls > 100
    found, expected = (tc.Design.load(tmp_path / x / "design.npz") for x in ("device", "cpu"))
    close(found.pilots.symbols, expected.pilots.symbols, 1e-3)


def test_the_estimator_learns_what_it_learns_on_the_cpu(run, tmp_path, on_the_device):
    np.save(tmp_path / "h.npy", plane_waves(12, antennas=2, size=32).numpy())
    flags = (
        "estimator",
        "--channels",
        tmp_path / "h.npy",
        "--axes",
        "batch,slot,antenna,subcarrier",
    )
    flags += (*TRAINING, "--weights", "shipped", "--overheads", 0.5, "--snrs", 20)
    run(*flags, "--out", tmp_path / "cpu")
    with on_the_device() as tally:
        run(*flags, "--out", tmp_path / "device")
    assert tally.calls > 100
    found, expected = (
        tc.LearnedEstimator(tmp_path / x / "weights.npz").rounds.update.last.weight.detach()
        for x in ("device", "cpu")
    )
    close(found, expected, 1e-3)


def test_the_benchmark_scores_what_it_scores_on_the_cpu(run, tmp_path, monkeypatch):
    from torchcsi.benchmark import cases
    from torchcsi.benchmark import run as benchmark

    problem = cases._Problem  # noqa: SLF001
    source = MarkovSource(tc.MarkovChannel(num_antennas=2, num_taps=4, activity=0.4))

    def small_problem(workload, device, shape, overhead):
        return problem(workload, device, (1, 2), 0.5, source=source, sizes=(32, 4))

    def scores(folder):
        flags = ("--trials", 1, "--slow-trials", 1, "--repeats", 1, "--out", folder)
        run("speed", "--groups", "tracking", *flags)
        return [
            row["nmse_db"] for row in json.loads((folder / "speed.json").read_text())["results"]
        ]

    monkeypatch.setattr(cases, "_Problem", small_problem)
    monkeypatch.setattr(benchmark, "matmul_rate", lambda device: 1e9)
    expected = scores(tmp_path / "cpu")
    give_the_device(monkeypatch, benchmark)
    with second_device() as tally:
        found = scores(tmp_path / "device")
    assert tally.calls > 100
    assert found == pytest.approx(expected, abs=0.1)


def test_every_scheme_gives_the_cpus_scores(monkeypatch):
    response = plane_waves(4, 2, 4, 96, delays=(0.5, 2.2))
    codecs = ["etype2", "predictive", *(name for name in SCHEMES if name != "loop-without-uplink")]
    codecs.remove("echo")  # joint-echo runs the same code
    options = {"array": "1x2x2", "subbands": 4, "bits": [62], "trials": 4, "ahead": 0}
    options |= {"uplink": response, "loss": 0.2, "timing_jitter": 10, "echo_overheads": []}

    def scores():
        on_csi_rs = tc.compare_codecs(response, codecs, **options).rows()
        few = {key: options[key] for key in ("array", "subbands", "trials", "ahead")}
        few |= {"rank": 1, "bits": [62], "user_channel": "compressive", "pilot_count": 12}
        on_few_pilots = tc.compare_codecs(response, ["type1"], **few).rows()
        return [row["sgcs"] for row in (*on_csi_rs, *on_few_pilots)]

    expected = scores()
    give_the_device(monkeypatch, workers)
    with second_device() as tally:
        found = scores()
    assert tally.calls > 1000
    assert found == pytest.approx(expected, abs=0.02)


def test_a_codec_learns_what_it_learns_on_the_cpu(run, tmp_path, on_the_device):
    tc.CsiDataset.write(tmp_path / "d", plane_waves(16, 1, 4, 36), array="1x2x2", subbands=3)
    (tmp_path / "mine.py").write_text(
        "import torchcsi as tc\n"
        "from torch import nn\n"
        "class Dense(tc.Autoencoder):\n"
        "    def __init__(self, *sizes):\n"
        "        ue = nn.Sequential(nn.Flatten(), nn.Linear(24, 16, bias=False))\n"
        "        super().__init__(*sizes, ue, nn.Linear(16, 24))\n"
    )
    model = f"{tmp_path}/mine.py:Dense"
    flags = ("codec", "--model", model, "--dataset", tmp_path / "d", "--bits", 32, "--steps", 2)
    run(*flags, "--out", tmp_path / "cpu")
    with on_the_device() as tally:
        run(*flags, "--out", tmp_path / "device")
    assert tally.calls > 100
    found, expected = (np.load(tmp_path / x / "weights.npz") for x in ("device", "cpu"))
    close(found["gnb_network.weight"], expected["gnb_network.weight"], 1e-3)
