"""The pursuit codec against eType II and the predictive codec, on the same UEs.

Usage: python scripts/pursuit_results.py [CASE ...] [--file ARRAY FILE ...] [--out FOLDER]

Each row gives the mean SGCS over the layers, and the pursuit codec's gain with a 95% interval that
is paired over the UEs. A first report is compared with the better of two ways to use eType II: one
report for each layer, or the standard's report of that rank. Later reports are scored in the second
half of the slots. Finished parts are kept in --out, so an interrupted run goes on.
"""

import argparse
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchcsi as tc
from torchcsi.metrics.intervals import mean_interval

SEED = 100
SUBBANDS = 13
AT_ONCE = 20  # UEs in a batch

# One value for each PRB of 10 MHz, and a report every 5 ms.
BAND: dict[str, Any] = {"num_subcarriers": 52, "subcarrier_spacing": 180e3, "slot_seconds": 5e-3}
CELL = {"array": "2x8x2", "user_antennas": 4, "user_polarisations": 2, "speed": 3 / 3.6}


@dataclass(frozen=True)
class Case:
    """A channel model with its `options`, and the payloads per layer to compare at."""

    model: str
    options: dict[str, Any] = field(default_factory=dict)
    users: int = 200
    slots: int = 1
    first_bits: tuple[int, ...] = ()
    later_bits: tuple[int, ...] = ()
    rank: int = 2
    loss: float = 0.0
    snr_db: float | None = None


def unlike_training(model: str, bits: tuple[int, int] = (62, 111), **options: Any) -> Case:
    return Case(model, CELL | options, users=20, slots=12, first_bits=bits, later_bits=bits[:1])


def harder(users: int = 200, slots: int = 12, **changes: Any) -> Case:
    return Case("dense-urban", users=users, slots=slots, **{"later_bits": (62,), **changes})


CASES = {
    "first": Case("dense-urban", users=400, first_bits=(62, 111, 279)),
    "later": Case("dense-urban", slots=24, later_bits=(62, 111)),
    "30-km-h": harder(options={"speed": 30 / 3.6}),
    "20-ms": harder(options={"slot_seconds": 20e-3}),
    "lost": harder(loss=0.2),
    "279-bits": harder(users=20, later_bits=(279,)),
    "rank-1": harder(users=40, slots=24, rank=1),
    "rank-4": harder(users=20, rank=4, first_bits=(62,)),
    "0-db": harder(users=20, snr_db=0.0, first_bits=(62,)),
    "120-km-h": harder(users=20, options={"speed": 120 / 3.6, "outdoor_speed": 120 / 3.6}),
    "cdl-a": unlike_training("cdl-a"),
    "cdl-c": unlike_training("cdl-c", delay_spread=300e-9),
    "cdl-d": unlike_training("cdl-d"),
    "rma": unlike_training("rma"),
    "inh": unlike_training("inh"),
    "128-ports": unlike_training("uma", (80, 140), array="4x16x2"),
}


@dataclass(frozen=True)
class Layers:
    """The true eigenvectors [UEs, slots, rank, S, M], and those that the UEs `measured`."""

    array: str
    true: Tensor
    measured: Tensor


def drawn_layers(case: Case) -> Layers:
    generator = torch.Generator().manual_seed(SEED)
    options = BAND | case.options
    response = tc.draw_channels(case.model, case.users, case.slots, generator=generator, **options)

    def eigenvectors(values: Tensor) -> Tensor:
        parts = values.split(AT_ONCE)
        return torch.cat([tc.subband_directions(x, SUBBANDS, rank=case.rank) for x in parts])

    true = eigenvectors(response)
    measured = true
    if case.snr_db is not None:
        noise = torch.randn(response.shape, generator=generator, dtype=response.dtype)
        measured = eigenvectors(response + 10 ** (-case.snr_db / 20) * noise)
    return Layers(options.get("array", "2x8x2"), true, measured)


def stored_layers(array: str, path: Path) -> Layers:
    layers = torch.from_numpy(np.load(path, allow_pickle=False))
    return Layers(array, layers, layers)


def sgcs_of(codec: str, layers: Layers, bits: int, slots: int, loss: float, **more: Any) -> Tensor:
    """[UEs, slots, layers]. After a lost report, the one that the gNB holds is scored."""
    users, _, rank, subbands, _ = layers.true.shape
    lost = torch.rand(users, slots, generator=torch.Generator().manual_seed(SEED)) < loss
    apart = codec == "etype2 per layer"
    settings = {"array": layers.array, "subbands": subbands, **more}
    if apart:
        settings |= {"codec": "etype2", "bits": bits}
    else:
        settings |= {"codec": codec, "bits": rank * bits, "rank": rank}

    scores = torch.zeros(users, slots, rank)
    for some in torch.arange(users).split(AT_ONCE):
        encoder = tc.Encoder(**settings)
        decoder = tc.Decoder(**settings)
        for slot in range(slots):
            measured = layers.measured[some, slot]
            if apart:
                decoded = decoder.step(encoder.encode(measured.flatten(0, 1))).view(measured.shape)
            else:
                decoder.step(encoder.encode(measured), lost[some, slot])
                encoder.lost(lost[some, slot])
                decoded = decoder.layers[:, 0]
            overlap = (decoded.conj() * layers.true[some, slot]).sum(-1)
            scores[some, slot] = overlap.abs().square().mean(-1)
    return scores


def kept(path: Path, compute: Callable[[], Tensor]) -> Tensor:
    if not path.exists():
        np.save(path, compute().numpy())
    return torch.from_numpy(np.load(path, allow_pickle=False))


def compare(name: str, case: Case, make: Callable[[], Layers], flags: argparse.Namespace) -> None:
    """Print the rows of one case."""
    layers = cache(make)
    weights_id = tc.Encoder("pursuit", "1x2", 1, weights=flags.weights).weights_id

    def per_ue(codec: str, bits: int, slots: int) -> Tensor:
        is_ours = codec == "pursuit"
        more = {"weights": flags.weights} if is_ours else {}
        path = flags.out / f"{name} {codec} {weights_id if is_ours else ''} {bits} {slots}.npy"
        scores = kept(path, lambda: sgcs_of(codec, layers(), bits, slots, case.loss, **more))
        return scores[:, slots // 2 :].mean((1, 2))

    def row(which: str, bits: int, ours: Tensor, rival: Tensor, label: str) -> None:
        gain = mean_interval((ours - rival).double().numpy())
        print(
            f"{name:14} {which} {bits:4} bits  {len(ours):4} UEs  pursuit {ours.mean():.3f}  "
            f"{label} {rival.mean():.3f}  gain {gain.value:+.3f} ± {gain.high - gain.value:.3f}",
            flush=True,
        )

    for bits in case.first_bits:
        rivals = [per_ue("etype2 per layer", bits, 1)]
        if case.rank > 1:
            rivals.append(per_ue("etype2", bits, 1))
        row("first", bits, per_ue("pursuit", bits, 1), max(rivals, key=torch.mean), "eType II")
    for bits in case.later_bits:
        rival = per_ue("predictive", bits, case.slots)
        row("later", bits, per_ue("pursuit", bits, case.slots), rival, "predictive")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(CASES)}; by default all")
    parser.add_argument(
        "--file",
        nargs=2,
        action="append",
        default=[],
        metavar=("ARRAY", "FILE"),
        help="also your own eigenvectors, an .npy of [UEs, slots, layers, subbands, ports]",
    )
    parser.add_argument("--weights", type=Path, help="in place of the shipped ones")
    parser.add_argument("--out", type=Path, default=Path("runs/pursuit-results"))
    flags = parser.parse_args()
    flags.out.mkdir(parents=True, exist_ok=True)
    for name in flags.cases or ([] if flags.file else CASES):
        compare(name, CASES[name], partial(drawn_layers, CASES[name]), flags)
    for array, file in flags.file:
        _, slots, rank, _, _ = np.load(file, mmap_mode="r").shape
        later_bits = (70,) if slots > 1 else ()
        case = Case(file, slots=slots, rank=rank, first_bits=(70, 120), later_bits=later_bits)
        compare(Path(file).stem, case, partial(stored_layers, array, Path(file)), flags)


if __name__ == "__main__":
    main()
