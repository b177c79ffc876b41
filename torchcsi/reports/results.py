"""A finished sweep, as saved in its JSON file."""

from dataclasses import dataclass
from statistics import fmean
from typing import Any

from torchcsi.sweeps.summary import gap_interval, nmse_interval, rate_interval
from torchcsi.io.formats.records import Record
from torchcsi.metrics.intervals import Interval


@dataclass(frozen=True)
class Results:
    """Views of the record; a point is a dict with snr, overhead, bits and samples."""

    record: Record

    @property
    def settings(self) -> dict[str, Any]:
        return self.record["settings"]

    @property
    def labels(self) -> dict[str, str]:
        """Each method's label by its name."""
        return {name: method["label"] for name, method in self.record["methods"].items()}

    @property
    def is_rate(self) -> bool:
        return self.record["command"] == "rate"

    @property
    def quantity(self) -> str:
        return (
            f"Sum rate of {self.settings['users']} users (bit/s/Hz)"
            if self.is_rate
            else "NMSE (dB)"
        )

    def panels(self, curve: str) -> dict[str, list[Record]]:
        """The points of a curve, grouped by a description of what they hold fixed."""
        panels: dict[str, list[Record]] = {}
        for point in (self.record["points"][index] for index in self.record["curves"][curve]):
            fixed = {
                "overhead": f"{100 * point['overhead']:.3g}% overhead",
                "snr": f"{point['snr']:g} dB SNR",
                "bits": "analog feedback" if point["bits"] is None else f"{point['bits']} bits",
            }
            del fixed[curve]
            panels.setdefault(", ".join(fixed.values()), []).append(point)
        return panels

    def value(self, point: Record, method: str) -> Interval:
        """The rate in a rate sweep, else the NMSE."""
        samples, size = point["samples"][method], self.record["num_channels"]
        if self.is_rate:
            return rate_interval(samples, size, self.settings["users"])
        return nmse_interval(samples, size)

    def gap(self, point: Record, method: str) -> Interval:
        """The paired NMSE gap to the reference method."""
        samples, size = point["samples"], self.record["num_channels"]
        return gap_interval(samples[method], samples[self.settings["reference"]], size)

    def spent(self, point: Record, method: str) -> float:
        """The overhead that a method used; only the adaptive scheme chooses its own."""
        if self.record["methods"][method]["scheme"] != "adaptive":
            return point["overhead"]
        return fmean(point["samples"][method]["overhead"])

    def feedback_bits(self, point: Record, method: str) -> int | None:
        """Bits a slot, or None for analog feedback."""
        pilots = round(self.spent(point, method) * self.record["num_subcarriers"])
        return point["bits"] and 2 * point["bits"] * pilots

    def rows(self) -> list[Record]:
        """One row for each point and method."""
        return [self._row(point, name) for point in self.record["points"] for name in self.labels]

    def _row(self, point: Record, method: str) -> Record:
        samples = point["samples"][method]
        intervals = {"rate" if self.is_rate else "nmse_db": self.value(point, method)}
        if self.settings["reference"] and "error" in samples:
            intervals["gap_db"] = self.gap(point, method)
        row = {
            "method": method,
            "label": self.labels[method],
            "snr_db": point["snr"],
            "overhead": point["overhead"],
            "overhead_spent": fmean(samples["overhead"]) if "overhead" in samples else None,
            "bits": point["bits"],
            "feedback_bits": self.feedback_bits(point, method),
            "trials": max(len(x.get("error", ())) for x in point["samples"].values()),
        }
        for name, (value, low, high) in intervals.items():
            row |= {name: value, f"{name}_low": low, f"{name}_high": high}
        return row
