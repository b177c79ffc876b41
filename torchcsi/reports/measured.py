"""A finished sweep, as saved in its JSON file."""

from dataclasses import dataclass
from math import log10
from statistics import fmean
from typing import Any

from torchcsi.io.formats.records import Record
from torchcsi.metrics.intervals import Interval
from torchcsi.sweeps.summary import Dependence


@dataclass(frozen=True)
class Measured:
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

    @property
    def dependence(self) -> Dependence:
        users = self.settings["users"]
        # Format 1 does not record its blocks, which had up to 24 trials in whole groups.
        size = self.record.get("block_trials") or users * max(
            1, min(24, self.settings["trials"] + users - 1) // users
        )
        return Dependence(size, self.record["num_channels"], users)

    def value(self, point: Record, method: str) -> Interval:
        """The rate in a rate sweep, else the NMSE."""
        return self.dependence.interval(point["samples"][method])

    def sgcs(self, point: Record, method: str) -> Interval:
        """Where the sweep was given subbands; a perfect estimate has one."""
        samples = point["samples"][method]
        return self.dependence.mean(samples.get("sgcs", [1.0, 1.0]), samples.get("weight"))

    def gap(self, point: Record, method: str) -> Interval:
        """The paired NMSE gap to the reference method."""
        samples = point["samples"]
        return self.dependence.gap(samples[method], samples[self.settings["reference"]])

    def spent(self, point: Record, method: str) -> float:
        """The overhead that a method used; only the adaptive scheme chooses its own."""
        if self.record["methods"][method]["scheme"] != "adaptive":
            return point["overhead"]
        return _mean_overhead(point["samples"][method])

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
        if "sgcs" in samples:
            intervals["sgcs"] = self.sgcs(point, method)
        row = {
            "method": method,
            "label": self.labels[method],
            "snr_db": point["snr"],
            "overhead": point["overhead"],
            "overhead_spent": _mean_overhead(samples) if "overhead" in samples else None,
            "bits": point["bits"],
            "feedback_bits": self.feedback_bits(point, method),
            "trials": len(samples.get("error", ()))
            or len(samples["rate"]) * self.settings["users"],
        }
        if "error" in samples:
            row["expected_db"] = _expected_db(samples)
        for name, (value, low, high) in intervals.items():
            row |= {name: value, f"{name}_low": low, f"{name}_high": high}
        return row


def _expected_db(samples: dict[str, list[float]]) -> float | None:
    """The NMSE that a method reported of itself, if it did in every trial."""
    expected, energy = samples.get("expected", []), samples["energy"]
    whole = len(expected) == len(energy) and min(sum(expected), sum(energy)) > 0
    return 10 * log10(sum(expected) / sum(energy)) if whole else None


def _mean_overhead(samples: dict[str, list[float]]) -> float:
    return fmean(samples["overhead"], samples.get("weight"))
