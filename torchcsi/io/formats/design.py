"""Pilot designs as .npz files."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchcsi.atomic import atomic_write
from torchcsi.channels.scenario import Scenario
from torchcsi.checks import InputError, require
from torchcsi.io.containers.arrays import ArrayFile
from torchcsi.sensing.pilots import Pilots

FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False)
class Design:
    """Pilots to keep.

    Attributes:
        pilots: Ω and its symbols.
        initial: for the differential scheme, Ω⁰ and its symbols, which start with `pilots`.
        metadata: how the design was made; anything that JSON can hold.
    """

    pilots: Pilots
    initial: Pilots | None = None
    metadata: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.initial is not None:
            start = self.initial[: len(self.pilots)]
            require(
                torch.equal(start.subcarriers, self.pilots.subcarriers)
                and torch.equal(start.symbols, self.pilots.symbols),
                "the initial pilots must start with those of the other slots",
            )

    def save(self, path: str | Path) -> None:
        """Write the design atomically."""
        arrays: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "num_subcarriers": self.pilots.num_subcarriers,
            "metadata": json.dumps(self.metadata),
        }
        for prefix, pilots in (("", self.pilots), ("initial_", self.initial)):
            if pilots is not None:
                arrays[f"{prefix}subcarriers"] = pilots.subcarriers.numpy(force=True)
                arrays[f"{prefix}pilots"] = pilots.symbols.numpy(force=True)
        with atomic_write(path) as file:
            np.savez_compressed(file, **arrays)

    @classmethod
    def load(cls, path: str | Path) -> "Design":
        """Read a design onto the CPU."""
        file = ArrayFile(path)
        file.require_version("pilot design", FORMAT_VERSION)

        def pilots(prefix: str) -> Pilots:
            index = np.atleast_1d(file.integers(f"{prefix}subcarriers").squeeze())
            symbols = file[f"{prefix}pilots"].read()
            symbols = np.array(symbols, np.result_type(symbols.dtype, np.complex64), order="C")
            size = file.integer("num_subcarriers")
            return Pilots(torch.from_numpy(index), torch.from_numpy(symbols), size)

        initial = pilots("initial_") if "initial_subcarriers" in file else None
        return cls(pilots(""), initial, _metadata(file))


def fitting_design(path: Path, scenario: Scenario, guard: tuple[int, int]) -> Design:
    """The design in `path`, which must suit the scenario and avoid its empty subcarriers."""
    design = Design.load(path)
    pilots = design.initial or design.pilots
    size, ports, index = pilots.num_subcarriers, pilots.symbols.shape[1], pilots.subcarriers
    require(
        (size, ports) == (scenario.num_subcarriers, scenario.num_antennas),
        f"{path} is a design for N = {size}, M = {ports}, "
        f"but this run has N = {scenario.num_subcarriers}, M = {scenario.num_antennas}",
    )
    inside = guard[0] <= index.min() and index.max() < size - guard[1]
    require(inside, f"{path} has pilots inside the guard bands")
    on_nulls = scenario.nulls is not None and scenario.nulls[index].any()
    require(not on_nulls, f"{path} has pilots on null subcarriers")
    return design


def _metadata(file: ArrayFile) -> dict[str, Any]:
    item = file.variables.get("metadata")
    if item is None or item.dtype.kind != "U" or item.size != 1:
        return {}
    try:
        text = str(item.read().item())
        parsed = json.loads(text)
    except json.JSONDecodeError:
        parsed = None
    except RecursionError:
        raise InputError(f"the metadata of {file.path} is nested too deeply") from None
    return parsed if isinstance(parsed, dict) else {"note": text}
