"""The benchmark's cases, in groups that share one problem at 20 dB SNR."""

import contextlib
import io
import os
import tempfile
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcsi.benchmark import peers
from torchcsi.benchmark.case import Case, Group
from torchcsi.benchmark.channels import channel_groups
from torchcsi.benchmark.feedback import feedback_groups
from torchcsi.benchmark.meters import seconds
from torchcsi.benchmark.network import network_groups
from torchcsi.benchmark.options import Workload
from torchcsi.channels.array import as_array
from torchcsi.channels.markov import MarkovChannel
from torchcsi.channels.options import BandOptions, ModelOptions
from torchcsi.channels.scenario import model_scenario
from torchcsi.channels.sionna import SionnaSource
from torchcsi.channels.source import Channels, ChannelSource, MarkovSource
from torchcsi.comparisons.estimators.plan import sweep
from torchcsi.datasets.splits import TRAIN
from torchcsi.estimators.auto import Auto
from torchcsi.estimators.base import Estimator
from torchcsi.estimators.greedy.scosamp import SCoSaMP
from torchcsi.estimators.learned.estimator import LearnedEstimator
from torchcsi.estimators.offgrid.angle_delay import AngleDelay
from torchcsi.estimators.side_information import SideInformation
from torchcsi.estimators.tracking.tracker import Tracker
from torchcsi.io.user_files.measurement_file import MeasurementFile
from torchcsi.io.user_files.options import MeasurementOptions
from torchcsi.jobs.recover import recover
from torchcsi.learning.options import PilotOptions
from torchcsi.learning.pilots.objective import relaxation, training_loss
from torchcsi.learning.pilots.task import ChannelBatch, PilotTask
from torchcsi.sensing.noise import add_noise, noise_variance
from torchcsi.sensing.operator import PilotOperator, transmit
from torchcsi.sensing.pilots import Pilots, Symbols, random_pilots
from torchcsi.sensing.reference_signals import csi_rs
from torchcsi.tensors import abs2, seeded


class _Problem:
    def __init__(
        self,
        workload: Workload,
        device: torch.device,
        shape: tuple[int, int],
        overhead: float,
        symbols: Symbols = "random-phase",
        source: ChannelSource = MarkovSource(MarkovChannel()),  # noqa: B008
        sizes: tuple[int, int] = (2048, 64),
    ) -> None:
        generator, self.device = seeded(workload.seed), device
        self.truth = source.draw(0, *shape, generator).by_antenna().to(device)
        antennas, count = self.truth.values.shape[2], round(overhead * sizes[0])
        pilots = random_pilots(sizes[0], count, antennas, generator=generator, symbols=symbols)
        self.theta = PilotOperator(pilots.to(device), sizes[1])
        clean = [
            transmit(x, self.theta, self.truth.in_frequency) for x in self.truth.values.split(16)
        ]
        noise_var = noise_variance(20, antennas, source.power)
        self.y = add_noise(torch.cat(clean), noise_var, generator=generator)
        self.sparsity = (self.truth.values != 0).any(-2).sum(-1)

    def case(
        self, label: str, estimator: Estimator, count: int, slots: int = 0, **options: Any
    ) -> Case:
        return self.with_sparsity(label, lambda _: estimator, count, slots, **options)

    def with_sparsity(
        self,
        label: str,
        make: Callable[[Tensor], Estimator],
        count: int,
        slots: int = 0,
        latency: bool = True,
        long: bool = False,
    ) -> Case:
        slots = slots or self.y.shape[1]

        def run(stop: int, start: int = 0) -> Channels:
            return make(self.sparsity[start:stop])(self.y[start:stop, :slots], self.theta).band

        alone = (lambda i: run(i + 1, i)) if latency else None
        return Case(label, run, min(count, len(self.y)), slots, self.truth, alone, long)

    def peer(self, label: str, solve: Callable[..., np.ndarray], count: int) -> Case:
        """The peer on the BLAS thread count that suits it best."""
        from threadpoolctl import threadpool_limits

        dense, y = self.theta.dense().numpy(force=True), self.y[:, 0].numpy(force=True)

        def run(n: int, threads: int, most: int = self.theta.num_taps) -> Channels:
            with threadpool_limits(threads, "blas"):
                sparsity = self.sparsity[:n, 0].clamp(max=most).tolist()
                taps = [solve(y[i], dense, k, self.theta.num_taps) for i, k in enumerate(sparsity)]
            return Channels(torch.from_numpy(np.stack(taps))[:, None].to(self.device))

        choices = [1, os.cpu_count() or 1] * 2
        best = min(choices, key=lambda threads: seconds(lambda: run(1, threads, 4), self.device))
        return Case(label, lambda n: run(n, best), count, 1, self.truth, long=True)


def _recovery(workload: Workload, device: torch.device, symbols: Symbols) -> Group:
    many, few = workload.trials, min(workload.slow_trials, workload.trials)
    problem = _Problem(workload, device, (many, 1), 0.4, symbols)

    def reference(sparsity: Tensor) -> Estimator:
        return SCoSaMP(sparsity=sparsity, backend="lstsq")

    cases = [
        problem.case("S-CoSaMP, fast", SCoSaMP(), many),
        problem.case("S-CoSaMP, lstsq", SCoSaMP(backend="lstsq"), min(many, 4 * few)),
        problem.with_sparsity("S-CoSaMP (oracle K), fast", lambda k: SCoSaMP(sparsity=k), many),
        problem.with_sparsity("S-CoSaMP (oracle K), lstsq: the reference", reference, few),
    ]
    if symbols == "random-phase" and find_spec("pylops") and find_spec("threadpoolctl"):
        cases += [
            problem.peer("NumPy/SciPy S-CoSaMP (oracle K)", peers.numpy_scosamp, -(-few // 2)),
            problem.peer("PyLops OMP (oracle K)", peers.pylops_omp, -(-few // 16)),
        ]
    elif symbols == "random-phase":
        print("The peers are left out: they need pylops and threadpoolctl, from the extra 'dev'.")
    return Group(f"40% overhead, {symbols} pilots", cases)


def _tracking(workload: Workload, device: torch.device) -> list[Group]:
    users = max(1, workload.trials // 8)
    problem = _Problem(workload, device, (users, 12), 0.2)
    cases = [
        problem.case("S-CoSaMP, fast", SCoSaMP(), users),
        problem.case("Tracker", Tracker(), users),
    ]
    return [Group("20% overhead, 12 slots", cases)]


def _other(workload: Workload, device: torch.device) -> list[Group]:
    users = -(-workload.slow_trials // 16)
    name, source = "paper's channel", None
    if find_spec("sionna"):
        name, source = "CDL-C", SionnaSource(model="cdl-c")
    problem = _Problem(
        workload, device, (users, 12), 0.2, source=source or MarkovSource(MarkovChannel())
    )
    cases = [
        problem.case("S-CoSaMP, fast", SCoSaMP(), users, latency=False),
        problem.case("Angle-delay, one slot", AngleDelay(), users, 1, latency=False),
        problem.case("Angle-delay, 12 slots", AngleDelay(), users, latency=False, long=True),
    ]
    task = PilotTask.of(
        PilotOptions(seed=workload.seed), model_scenario("paper", BandOptions(), ModelOptions())
    )
    pattern, size = task.new_pattern().to(device), task.options.batch_size
    batch = ChannelBatch(*(part.to(device) for part in task.draw(TRAIN, 0, size)))

    def step(_: int) -> None:
        training_loss(task, batch, pattern(*relaxation(task, 0))).backward()

    training = Case(f"Forward and backward, {size} channels", step, size)
    return [Group(f"20% overhead, {name}", cases), Group("One training step", [training])]


def _scaling(workload: Workload, device: torch.device) -> list[Group]:
    cases = []
    for size, antennas, taps, overhead in (
        *((2048, 32, 64, 0.8), (4096, 64, 64, 0.4), (4096, 32, 128, 0.4)),
        *((8192, 128, 64, 0.4), (8192, 256, 128, 0.6)),
    ):
        count = max(2, workload.trials * 2048 // (antennas * taps) // 2)
        source = MarkovSource(MarkovChannel(num_antennas=antennas, num_taps=taps))
        problem = _Problem(
            workload, device, (count, 1), overhead, source=source, sizes=(size, taps)
        )

        def run(n: int, problem: _Problem = problem) -> Channels:
            fresh = PilotOperator(problem.theta.pilots, problem.theta.num_taps)
            return SCoSaMP()(problem.y[:n], fresh).band

        label = f"N = {size}, M = {antennas}, L = {taps}, P = {problem.theta.num_pilots}"
        cases.append(Case(label, run, count, 1, problem.truth))

    def run_sweep(trials: int) -> None:
        sweep("paper", ["s-cosamp"], snrs=[20], trials=trials, device=str(device))

    base = 24 * -(-workload.trials // 96)
    sweeps = [Case(f"{n} trials", run_sweep, n, 6, long=True) for n in (base, 10 * base)]
    return [
        Group("Fast S-CoSaMP by size, with the operator's set-up", cases, paired=False),
        Group("A sweep of S-CoSaMP at one point", sweeps),
    ]


def _panels(workload: Workload, device: torch.device) -> list[Group]:
    found = []
    for shape, size, overhead in (
        ("2x8x2", 2048, 0.1),
        ("2x8x2", 2048, 0.2),
        ("4x8x2", 2048, 0.2),
        ("4x16x2", 3300, 0.2),
    ):
        source = SionnaSource(model="uma", array=as_array(shape), num_subcarriers=size)
        users = max(1, workload.slow_trials * 8 // source.array.num_ports)
        problem = _Problem(workload, device, (users, 1), overhead, source=source, sizes=(size, 64))
        estimators: dict[str, Estimator] = {
            "Angle-delay": AngleDelay(array=shape),
            "Learned": LearnedEstimator(array=shape),
        }
        cases = [
            problem.case(name, x, users, latency=False, long=True) for name, x in estimators.items()
        ]
        found.append(Group(f"UMa {shape}, N = {size}, {overhead:.0%} overhead", cases, True, size))
    return found


def _carrier(workload: Workload, device: torch.device) -> list[Group]:
    """`Auto` on 273 resource blocks, with its set-up."""
    size, rng, found = 3276, seeded(workload.seed), []
    for shape in ("2x8x2", "4x16x2"):
        source = SionnaSource(model="uma", array=as_array(shape), num_subcarriers=size)
        ports, cases = source.array.num_ports, []
        users = max(1, workload.slow_trials * 8 // ports)
        truth = source.draw(0, users, 1, rng).by_antenna().to(device)
        patterns = {"CSI-RS": csi_rs(size, ports, generator=rng)}
        if ports == 32:
            # Three OFDM symbols of pilots, of which each case takes the first so many.
            symbols = [random_pilots(size, 3000, ports, generator=rng) for _ in range(3)]
            index = torch.cat([x.subcarriers for x in symbols])
            every = Pilots(index, torch.cat([x.symbols for x in symbols]), size)
            counts = (400, 800, 1600, 3200, 6400, 9000)
            patterns = {f"{n} random": every[:n] for n in counts} | patterns

        def run(n: int, y: Tensor, pilots: Pilots, shape: str = shape) -> Channels:
            return Auto(array=shape).diagnose(y[:n], PilotOperator(pilots, 64))[0].band

        for name, pilots in patterns.items():
            noise_var = float(abs2(pilots.symbols).sum(1).mean()) / 100
            y = add_noise(PilotOperator(pilots, 64).sample(truth.values), noise_var, generator=rng)
            job = partial(run, y=y, pilots=pilots)
            cases.append(Case(f"{name} pilots", job, users, truth=truth, long=True))
        found.append(Group(f"Auto on UMa {shape}, N = {size}", cases, False, size))
    return found


def _recover(workload: Workload, device: torch.device) -> list[Group]:
    count = 2 * workload.trials
    problem, folder = _Problem(workload, device, (count, 1), 0.4), tempfile.TemporaryDirectory()
    pilots = problem.theta.pilots.to("cpu")
    sent = {"subcarriers": pilots.subcarriers.numpy(), "pilots": pilots.symbols.numpy()}
    path, y = Path(folder.name) / "y.npz", problem.y.numpy(force=True)
    np.savez(path, y=y, **sent, num_subcarriers=2048, num_taps=64)  # type: ignore[arg-type]

    def in_memory(_: int) -> None:
        SCoSaMP()(problem.y, PilotOperator(problem.theta.pilots, 64))

    def file_to_file(_: int) -> None:
        file, known = (
            MeasurementFile(path, MeasurementOptions()),
            SideInformation(array=as_array("1x32"), trained=id),
        )
        with contextlib.redirect_stdout(io.StringIO()):
            recover(file, "s-cosamp", known, Path(folder.name) / "h.npz", "delay", str(device))

    jobs = {"The library call": in_memory, "recover, from file to file": file_to_file}
    return [Group("S-CoSaMP", [Case(name, job, count) for name, job in jobs.items()])]


def groups(name: str, workload: Workload, device: torch.device) -> list[Group]:
    """The groups that `--groups` calls `name`."""
    if name == "random-phase" or name == "cyclic-shift":
        return [_recovery(workload, device, name)]  # type: ignore[arg-type]
    makers = {
        "tracking": _tracking,
        "other": _other,
        "scaling": _scaling,
        "panels": _panels,
        "carrier": _carrier,
        "recover": _recover,
        "codecs": feedback_groups,
        "channels": channel_groups,
        "network": network_groups,
    }
    return makers[name](workload, device)
