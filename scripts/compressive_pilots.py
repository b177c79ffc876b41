"""What compressive pilots save where CSI-RS is dear, against every rival. It needs 'sionna'.

    python scripts/compressive_pilots.py headline    416 pilots against CSI-RS on 128 ports
    python scripts/compressive_pilots.py design      the learned design against random pilots
    python scripts/compressive_pilots.py limits      the conditions under which the saving ends
    python scripts/compressive_pilots.py plot        net rate against overhead, for three panels
    python scripts/compressive_pilots.py network     the throughput of cells with 32 ports

Each comparison is saved under results/compressive; delete that folder to run them again. All of
them together take about 80 minutes of one core.
"""

import sys
from pathlib import Path
from typing import Any

from saved_runs import Options, per_group, saved_comparison

import torchcsi as tc
from torchcsi.comparisons.network.summary import summarise
from torchcsi.metrics.intervals import Interval, mean_interval
from torchcsi.results.plots import COLOURS, MARKERS, add_legend, draw_curve, new_figure

FOLDER = Path("results/compressive")
ELEMENTS_PER_SLOT = 70 * 624
PANELS = {32: "2x8x2", 128: "4x16x2", 256: "4x32x2"}
USUAL: Options = {
    "channel": "uma",
    "codec": "etype2",
    "array": PANELS[128],
    "carrier_hz": 7e9,
    "speeds": 3,
    "snr": 5,
    "bits": 279,
    "ahead": 0,
    "echo_overheads": [],
    "trials": 100,
    "slots": 10,
    "warm_up": 6,
    "seed": 100,
}
HALF_DENSITY: Options = {"csi_rs_density": 0.5}
# Density 0.5 with the learned estimator: half of all pairs of a port and a PRB.
BEST_CSI_RS: Options = {"user_channel": "thinned", "pilot_count": 128 * 26}
DESIGN: Options = {"user_channel": "compressive", "pilots": "checkpoints/uma-128-ports-416.npz"}


def compressive(count: int = 416) -> Options:
    return {"user_channel": "compressive", "pilot_count": count}


def thinned(count: int = 416) -> Options:
    return {"user_channel": "thinned", "pilot_count": count}


def compared(changes: Options) -> tc.Results:
    return saved_comparison(FOLDER, USUAL, changes)


def print_against(label: str, own: Options, rival: Options, row: int = 0) -> None:
    cells = []
    for metric, digits in (("sgcs", 3), ("net_rate", 2)):
        values = per_group(compared(own), metric, row)
        gap = mean_interval(values - per_group(compared(rival), metric, row))
        cells.append(f"{metric} {mean_interval(values).text(digits)}, gap {gap.text(digits)}")
    print(f"{label}: {'; '.join(cells)}", flush=True)


def headline() -> None:
    rows = {
        "CSI-RS at density 0.5, interpolated": HALF_DENSITY,
        "CSI-RS at density 0.5, learned estimator": BEST_CSI_RS,
        "416 of CSI-RS": thinned(),
        "416 compressive pilots": compressive(),
        "416 learned pilots": DESIGN,
        "Joint echo": compressive() | {"codec": "joint-echo"},
        "Differential echo": compressive() | {"codec": "differential-echo"},
    }
    for label, options in rows.items():
        print_against(label, options, BEST_CSI_RS)


def design() -> None:
    for label, changes in (("UMa", {}), ("UMi", {"channel": "umi"})):
        print_against(label, DESIGN | changes, compressive() | changes)
        print_against("    without a codec", DESIGN | changes, compressive() | changes, row=-1)


def limits() -> None:
    conditions: dict[str, Options] = {
        "3 km/h, 5 dB": {},
        "120 km/h": {"speeds": 120},
        "20 dB": {"snr": 20},
        "0 dB": {"snr": 0},
        "-5 dB": {"snr": -5},
        "-10 dB": {"snr": -10},
    }
    for label, changes in conditions.items():
        own = compressive() | changes
        rival = BEST_CSI_RS | changes
        print_against(label, own, rival)
        print_against("    without a codec", own, rival, row=-1)


def curves(ports: int) -> dict[str, list[Options]]:
    """The options of each point, by its curve. Thinned CSI-RS ends at density 0.5."""
    counts = (208, 416)
    return {
        "CSI-RS, interpolated": [HALF_DENSITY, {"csi_rs_density": 1}],
        "CSI-RS, thinned, learned estimator": [thinned(count) for count in (*counts, 26 * ports)],
        "Compressive pilots, learned estimator": [compressive(count) for count in counts],
        "Joint echo": [compressive() | {"codec": "joint-echo"}],
        "Differential echo": [compressive() | {"codec": "differential-echo"}],
    }


def plot() -> None:
    title = "279 bits every 5 ms on UMa at 7 GHz, 3 km/h and 5 dB; all but the echoes use eType II"
    figure, panels = new_figure(title, columns=len(PANELS), size=(12, 4))
    for (ports, array), axes in zip(PANELS.items(), panels, strict=True):
        reference = per_group(compared(HALF_DENSITY | {"array": array}), "net_rate")
        for number, (label, points) in enumerate(curves(ports).items()):
            overheads = []
            rates: list[Interval] = []
            for options in points:
                results = compared(options | {"array": array})
                overheads.append(100 * results.rows()[0]["pilot_elements"] / ELEMENTS_PER_SLOT)
                # The bars are those of the paired gap, without the spread that all points share.
                gaps = per_group(results, "net_rate") - reference
                rates.append(mean_interval(reference.mean() + gaps))
                print(f"{ports} ports, {label}, {overheads[-1]:.2f}%: {rates[-1].text(2)}")
            draw_curve(axes, overheads, rates, label, color=COLOURS[number], marker=MARKERS[number])
        axes.set(title=f"{ports} ports", xscale="log", xlabel="Pilots' share of the REs (%)")
        axes.set_xticks([0.1, 1, 10], ["0.1", "1", "10"])
    panels[0].set_ylabel("Net rate of four UEs (bit/s/Hz)")
    add_legend(figure, panels[0])
    figure.savefig("docs/compressive.png", dpi=110)


def network_samples(name: str, pilots: Options) -> dict[str, Any]:
    """Those of eType II in one drop of dense-urban, under full buffer."""
    folder = FOLDER / f"network,{name}"
    if not (folder / "network.json").exists():
        slots = {"fading_slots": 120, "warm_up": 180, "slots": 120}
        options = {"bits": [210], "seed": 100, **slots, **pilots}
        tc.simulate_network("dense-urban", ["etype2"], folder=folder, **options)
    samples = tc.Results.load(folder / "network.json").record["points"][0]["samples"]
    return dict(next(iter(samples.values())))


def network() -> None:
    rival = network_samples("csi-rs", {})
    rows = {"csi-rs": {}, "compressive-416": compressive(), "compressive-208": compressive(208)}
    for name, pilots in rows.items():
        columns = summarise(network_samples(name, pilots), rival, period_ms=5)
        shown = {"sgcs": 3, "cell_efficiency": 1, "cell_gain": 1, "edge_gain": 0}
        cells = [f"{key} {Interval(*columns[key]).text(digits)}" for key, digits in shown.items()]
        print(f"{name}: {'; '.join(cells)}", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (headline, design, limits, plot, network)}
    if len(sys.argv) != 2 or sys.argv[1] not in parts:
        sys.exit(__doc__)
    parts[sys.argv[1]]()
