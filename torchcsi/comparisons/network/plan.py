"""`simulate_network`: from a scenario and codecs to the throughput of cells and of their UEs."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from torchcsi.channels.deployments import DEPLOYMENTS
from torchcsi.channels.drop import SECTORS
from torchcsi.checks import missing_extra, require, require_memory, require_range
from torchcsi.comparisons.feedback.contender import Contender
from torchcsi.comparisons.network.drops import DropTrials, Traffic, draw_files, is_scored, place_ues
from torchcsi.comparisons.network.methods import line_up, rival_of
from torchcsi.comparisons.network.options import NetworkOptions, check_unused
from torchcsi.comparisons.network.summary import summarise
from torchcsi.comparisons.runner.compare import compare
from torchcsi.comparisons.runner.comparison import Comparison
from torchcsi.feedback.bler import has_link_abstraction
from torchcsi.feedback.building import allowed_ranks
from torchcsi.io.formats.records import Record
from torchcsi.metrics.summary import Samples
from torchcsi.network.carrier import CSI_RS_PERIOD, FULL_CSI_RS, MAX_LAYERS, NUM_SUBBANDS
from torchcsi.options import Usual, by_name, defaults_of, records_of
from torchcsi.results.results import Results
from torchcsi.unused import UnusedOptions

_MOST_SLOTS = 10**6
_HIGHEST_LOAD = 200  # Mbit/s per cell, which no codec can carry

# The printed columns, with their headings and digits. A table has those that any of its rows has.
_METRICS = {
    "sgcs": {"label": "SGCS", "digits": 3},
    "cell_efficiency": {"label": "cell bit/s/Hz", "digits": 2},
    "cell_gain": {"label": "cell gain %", "digits": 1},
    "upt_mbps": {"label": "UPT Mbit/s", "digits": 1},
    "upt_gain": {"label": "UPT gain %", "digits": 1},
    "edge_efficiency": {"label": "edge bit/s/Hz", "digits": 3},
    "edge_gain": {"label": "edge gain %", "digits": 1},
    "block_errors": {"label": "BLER", "digits": 3},
}


def simulate_network(
    scenario: str = NetworkOptions.scenario,
    codecs: Sequence[Any] | Mapping[str, Any] = NetworkOptions.codecs,
    *,
    folder: str | Path | None = None,
    restart: bool = False,
    processes: int | None = 1,
    device: str = "auto",
    **options: Any,
) -> Results:
    """Run every codec in the same network of cells, as `torchcsi network` does.

    Args:
        scenario: "dense-urban" or "imt2020".
        codecs: names such as "etype2" and "unquantised", and your own `Codec` as a class or an
            object; or these by label. An object runs at its own number of bits.
        folder: as for `sweep`, and so are `restart`, `processes` and `device`.
        options: the other flags of `torchcsi network`, such as `bits=[124]` or `traffic="ftp"`.

    Returns:
        Results whose `rows()` have one row for each kind of traffic, codec and payload.
    """
    named = by_name(codecs)
    keywords = {**options, "scenario": scenario, "codecs": list(named)}
    (given,) = records_of([NetworkOptions], keywords)
    check_unused(UnusedOptions.of_records(given))
    contenders = [Contender(name, name if own is None else own) for name, own in named.items()]
    comparison = NetworkComparison(contenders, given)
    return compare(
        comparison,
        vars(comparison.options),
        defaults=defaults_of(NetworkOptions),
        folder=folder,
        restart=restart,
        processes=processes,
        device=device,
    )


class NetworkComparison(Comparison):
    """A block of trials is a drop, and a point is a kind of traffic."""

    command = "network"

    def __init__(self, contenders: list[Contender], options: NetworkOptions) -> None:
        if not has_link_abstraction():
            raise missing_extra("the network", "sionna")
        self.deployment = replace(
            DEPLOYMENTS[options.scenario],
            ues_per_cell=options.ues_per_cell,
            spec_version=options.spec_version,
        )
        antennas = self.deployment.antennas
        ranks = allowed_ranks("1" if options.rank is None else options.rank, antennas.ue_antennas)
        if options.rank != "auto":
            options = replace(options, rank=",".join(map(str, ranks)))
        _check(options, max(ranks), antennas.ue_antennas * antennas.array.num_ports)
        self.methods = {method.name: method for method in line_up(contenders, options, antennas)}
        self.points = _points(options)

        # Building one end of each scheme refuses a budget that does not fit, before any work.
        notes = []
        for method in self.methods.values():
            notes += method.scheme(antennas, 1, options.rank).notes
        self.notes = list(dict.fromkeys(notes))
        if isinstance(options.bits, Usual):
            options = replace(options, bits=tuple(max(ranks) * bits for bits in options.bits))
        self.options = options

    def first_blocks(self) -> list[dict[str, int]]:
        # Methods that share the UEs' measurements run one after the other.
        in_order = sorted(self.methods.values(), key=lambda method: (method.period, method.aheads))
        return [{method.name: self.options.drops for method in in_order} for _ in self.points]

    def draw(self, block: int, point: int, device: torch.device) -> DropTrials:
        return DropTrials(self.deployment, self.options, block, device)

    def draw_key(self, point: int) -> Hashable:
        return None

    def task_key(self, point: int, method: str) -> Hashable:
        return method

    def measure(self, drawn: DropTrials, method: str, points: list[int]) -> list[Samples]:
        return drawn.measure(self.methods[method], [self.points[point] for point in points])

    def suitable_processes(self) -> int:
        """One, with all threads: each process would compute and hold the whole drop again."""
        return 1

    def user_code(self) -> dict[str, Any]:
        # A label counts too, since it may come to mean another codec.
        contenders = {name: method.contender for name, method in self.methods.items()}
        return {
            name: one.inputs or one.kind for name, one in contenders.items() if name != one.kind
        }

    def record(self, samples: list[dict[str, Samples]]) -> Record:
        options = self.options
        methods = list(self.methods.values())
        described = {method.name: method.describe(rival_of(method, methods)) for method in methods}
        points = []
        columns: set[str] = set()
        for traffic, by_method in zip(self.points, samples, strict=True):
            summary = {}
            for method in methods:
                rival = by_method.get(described[method.name]["reference"])
                summary[method.name] = summarise(by_method[method.name], rival, method.period_ms)
                columns.update(summary[method.name])
            kind = "full-buffer" if traffic.load is None else "ftp"
            conditions = {"traffic": kind, "load_mbps": traffic.load}
            points.append(
                {
                    "label": traffic.label,
                    "columns": conditions,
                    "samples": by_method,
                    "summary": summary,
                }
            )
        groups = "sites" if options.sites > 1 else "cells"
        return {
            "description": (
                f"{options.scenario} (TR 38.901 V{options.spec_version}), "
                f"{SECTORS * options.sites} cells, rank {options.rank}, "
                f"{options.drops} drop{'s' if options.drops > 1 else ''}"
            ),
            "notes": self.notes,
            "metrics": {name: metric for name, metric in _METRICS.items() if name in columns},
            "methods": described,
            "points": points,
            "cdfs": {"throughput": "UE throughput (Mbit/s)", "sgcs": "SGCS of the first layer"},
            "map": self._map(),
            "coverage": (
                f"Intervals come from a bootstrap over the {groups} of all drops. "
                "Gains are paired, over the eType II with the nearest budget."
            ),
        }

    def _map(self) -> Record:
        """The first drop, in metres and radians."""
        drop = place_ues(self.deployment, self.options, 0)
        return {
            "cell_positions": drop.cell_positions[:, :2].tolist(),
            "cell_bearings": drop.cell_bearings.tolist(),
            "ue_positions": drop.positions[:, :2].tolist(),
            "indoor": drop.indoor.tolist(),
            "sinr_db": drop.sinr_db.tolist(),
        }


def _check(options: NetworkOptions, max_rank: int, antenna_pairs: int) -> None:
    for name in ("codecs", "bits", "periods", "traffic", "load"):
        require(getattr(options, name), f"--{name} needs at least one value")
    require(options.sites in (1, 7, 19), f"--sites is 7, 19 or 1, not {options.sites}")
    require_range("drops", options.drops, 1, 10**4)
    require_range("pilot_count", options.pilot_count, 1, FULL_CSI_RS)
    require_range("seed", options.seed, 0)
    require_range("max_layers", options.max_layers, max_rank, MAX_LAYERS)
    require_range("slots", options.slots, 1, _MOST_SLOTS)
    require_range("ftp_slots", options.ftp_slots, 1, _MOST_SLOTS)
    require_range("warm_up", options.warm_up, 0, _MOST_SLOTS)
    if options.leakage is not None:
        require_range("leakage", options.leakage, -100, 0)
    require(
        options.fading_slots > 0 and options.fading_slots % (2 * CSI_RS_PERIOD) == 0,
        f"--fading-slots is a positive multiple of {2 * CSI_RS_PERIOD}, not {options.fading_slots}",
    )
    num_ues = SECTORS * options.sites * options.ues_per_cell
    require_memory(
        f"the channels of {num_ues} UEs over {options.fading_slots} --fading-slots",
        8 * num_ues * options.fading_slots * NUM_SUBBANDS * antenna_pairs,
    )


def _points(options: NetworkOptions) -> list[Traffic]:
    points = []
    for kind in dict.fromkeys(options.traffic):
        if kind == "full-buffer":
            points.append(Traffic(None))
            continue
        for load in dict.fromkeys(options.load):
            require_range("load", load, 0, _HIGHEST_LOAD)
            for drop in range(options.drops):
                require(
                    is_scored(draw_files(options, load, drop), options).any(),
                    f"no file arrives in drop {drop + 1} at {load:g} Mbit/s; "
                    "raise --load or --ftp-slots",
                )
            points.append(Traffic(load))
    return points
