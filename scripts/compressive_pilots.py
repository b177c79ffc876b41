"""What compressive pilots save where CSI-RS is dear, against every rival. It needs 'sionna'.

    python scripts/compressive_pilots.py headline    416 pilots against CSI-RS on 128 ports
    python scripts/compressive_pilots.py limits      the speed and the SNR at which the saving ends
    python scripts/compressive_pilots.py plot        net rate against overhead, for three panels

Each comparison is saved under results/compressive, and is not run again.
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np

import torchcsi as tc
from torchcsi.metrics.intervals import Interval, mean_interval
from torchcsi.results.plots import COLOURS, MARKERS, add_legend, draw_curve, new_figure

FOLDER = Path("results/compressive")
COMMON: dict[str, Any] = {
    "carrier_hz": 7e9,
    "bits": [279],
    "ahead": 0,
    "echo_overheads": [],
    "slots": 10,
    "warm_up": 6,
    "seed": 100,
}
ELEMENTS_PER_SLOT = 70 * 624
HALF_DENSITY: dict[str, Any] = {"csi_rs_density": 0.5}
COMPRESSIVE: dict[str, Any] = {"user_channel": "compressive", "pilot_count": 416}
PANELS = {32: "2x8x2", 128: "4x16x2", 256: "4x32x2"}


def compared(
    ports: int, ues: int, speed: float = 3, snr: float = 5, codec: str = "etype2", **pilots: Any
) -> tc.Results:
    name = "-".join(map(str, (ports, ues, speed, snr, codec, *pilots.values())))
    saved = FOLDER / name / "feedback.json"
    if saved.exists():
        return tc.Results.load(saved)
    options = {"array": PANELS[ports], "trials": ues, "speeds": [speed], "snr": snr, **pilots}
    return tc.compare_codecs("uma", [codec], folder=saved.parent, **COMMON, **options)


def per_group(results: tc.Results, metric: str) -> np.ndarray:
    """eType II's value for each group of four UEs. Equal seeds give equal UEs, so they pair."""
    samples = next(iter(results.record["points"][0]["samples"].values()))
    return np.reshape(samples[metric], (len(samples["bits"]), -1)).mean(1)


def print_against(label: str, own: tc.Results, rival: tc.Results) -> None:
    cells = []
    for metric, digits in (("sgcs", 3), ("net_rate", 2)):
        values = per_group(own, metric)
        gap = mean_interval(values - per_group(rival, metric))
        cells.append(f"{metric} {mean_interval(values).text(digits)}, gap {gap.text(digits)}")
    print(f"{label}: {'; '.join(cells)}", flush=True)


def headline() -> None:
    rival = compared(128, 100, **HALF_DENSITY)
    print_against("CSI-RS at density 0.5", rival, rival)
    print_against("416 compressive pilots", compared(128, 100, **COMPRESSIVE), rival)


def limits() -> None:
    for speed, snr in ((3, 5), (10, 5), (30, 5), (120, 5), (3, -5), (3, -15)):
        own = compared(128, 12, speed, snr, **COMPRESSIVE)
        rival = compared(128, 12, speed, snr, **HALF_DENSITY)
        print_against(f"{speed} km/h, {snr} dB", own, rival)


def rivals(ports: int) -> dict[str, list[dict[str, Any]]]:
    """The options of each point, by its curve."""
    counts = (208, 416)
    thinned = (*counts, 26 * ports) if ports < 256 else counts  # the last is density 0.5
    return {
        "CSI-RS, interpolated": [HALF_DENSITY, {"csi_rs_density": 1}],
        "CSI-RS, thinned, learned estimator": [
            {"user_channel": "thinned", "pilot_count": count} for count in thinned
        ],
        "Compressive pilots, learned estimator": [
            {"user_channel": "compressive", "pilot_count": count} for count in counts
        ],
        "Joint echo": [{"codec": "joint-echo"}],
        "Differential echo": [{"codec": "differential-echo"}],
    }


def plot() -> None:
    title = "279 bits every 5 ms on UMa at 7 GHz, 3 km/h and 5 dB; all but the echoes use eType II"
    figure, panels = new_figure(title, columns=len(PANELS), size=(12, 4))
    for ports, axes in zip(PANELS, panels, strict=True):
        reference = per_group(compared(ports, 12, **HALF_DENSITY), "net_rate")
        for number, (label, points) in enumerate(rivals(ports).items()):
            overheads = []
            rates: list[Interval] = []
            for options in points:
                results = compared(ports, 12, **options)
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


if __name__ == "__main__":
    {"headline": headline, "limits": limits, "plot": plot}[sys.argv[1]]()
