"""A file of channels to a file of reports, and reports to a file of precoders."""

import json
from dataclasses import astuple
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from torchcsi.atomic import atomic_write
from torchcsi.channels.scenario import Scenario
from torchcsi.channels.source import by_user, unit_power
from torchcsi.checks import require, require_memory, warn
from torchcsi.comparisons.feedback.stored_channels import poor_reading, subbands_of, used_band
from torchcsi.feedback.codebooks.config import ReportConfig
from torchcsi.feedback.directions import precoder_of, user_layers
from torchcsi.feedback.options import ReportOptions
from torchcsi.feedback.quality import WITHOUT_SIONNA, has_link_abstraction
from torchcsi.feedback.streams import Decoder, Encoder
from torchcsi.feedback.subbands import BandwidthPart, count_subbands
from torchcsi.io.containers.arrays import ArrayFile
from torchcsi.io.formats.reports_file import FORMAT_VERSION, read_reports, write_reports
from torchcsi.io.user_files.channel_file import ChannelFile
from torchcsi.io.user_files.ports import STANDARD_ORDER, port_places

_USERS = 16  # coded at once; more leave the cache
_PIECE_ENTRIES = 2**25  # of the channel read at once: 256 MiB


class FileEncoder:
    """Reports every slot of every user of a file.

    `codec` has the settings "codec", "bits", "ahead", "refresh" and "intervals" of `Encoder`.
    """

    def __init__(self, scenario: Scenario, report: ReportOptions, **codec: Any) -> None:
        assert isinstance(scenario.store, ChannelFile)
        self.file, self.array = scenario.store, scenario.array
        self.band, notes = used_band(scenario)
        self.directions = self.band.holds == "directions"
        self.subbands = subbands_of(report, self.band.shape[3], self.band.spacing, self.directions)
        part = list(astuple(self.subbands)) if isinstance(self.subbands, BandwidthPart) else None
        self.settings = {
            **codec,
            **{name: getattr(report, name) for name in ("rank", "subband_cqi", "window")},
            "array": str(self.array),
            "subbands": count_subbands(self.subbands),
            "bandwidth_part": part,
            "port_order": self.file.port_order,
        }
        self.example = Encoder(**_arguments(self.settings))
        require(
            not self.directions
            or (len(self.example.ranks), codec["ahead"], codec["intervals"]) == (1, 0, 1),
            "a file of directions has no channel to predict, or to choose a rank from",
        )
        if self.example.part1_bits and not self.directions and not has_link_abstraction():
            notes.append(WITHOUT_SIONNA)
        warn(*scenario.notes, *notes, *self.example.notes)
        warn(*poor_reading(self.band, self.array, self.subbands))

    def write(self, out: Path, snr_db: float) -> None:
        """Each user is scaled to unit mean power, so that `snr_db` holds for all."""
        _require_apart(self.file.path, out)
        (count, slots, ports, size), antennas = self.band.shape, self.band.user_antennas
        require_memory("the reports", count // antennas * slots * self.example.bits)
        step = antennas * max(1, min(_USERS, _PIECE_ENTRIES // (slots * antennas * ports * size)))
        parts, empty, holding = [], 0, 0
        with _progress(count // antennas * slots) as bar:
            for start in range(0, count, step):
                users = unit_power(
                    by_user(self.band.read(start, start + step, slots), antennas)
                ).values
                encoder = Encoder(
                    **_arguments(self.settings), ahead=self.settings["ahead"], snr_db=snr_db
                )
                parts.append(torch.stack([self._step(encoder, x, bar) for x in users.unbind(1)], 1))
                empty += int((~users.flatten(2).any(2)).sum())
                if encoder.predictor.ahead:
                    holding += int(encoder.predictor.holds.view(-1, antennas).all(1).sum())
        if empty:
            warn(f"{empty} slots have no signal; the station keeps the report before each")
        if holding:
            warn(
                f"For {holding} users no prediction beat the last slot in the end, so that was sent"
            )
        bits, first = torch.cat(parts), self.example.part1_bits
        arrays = {"bits": bits}
        if first:
            lengths = _decoded(bits, self.settings, ["part2_length"])
            arrays = {"part1": bits[..., :first], "part2": bits[..., first:], **lengths}
        write_reports(out, {name: x.numpy() for name, x in arrays.items()}, self.settings)
        print(f"Wrote {_shapes(arrays)} to {out}")

    def _step(self, encoder: Encoder, response: Tensor, bar: tqdm) -> Tensor:
        bar.update(len(response))
        if not self.directions:
            return encoder.step(response)
        rank, layers = encoder.ranks[0], response.shape[1]
        require(rank <= layers, f"rank {rank} needs {rank} layers on an axis layer, not {layers}")
        return encoder.encode(user_layers(response, self.subbands, rank))


def decode_file(file: ArrayFile, out: Path) -> None:
    """Write `direction` [batch, slot, subband, port], `precoder`, `rank` and any `cqi`."""
    _require_apart(file.path, out)
    bits, settings = read_reports(file)
    example = Decoder(**_arguments(settings))
    entries = bits[..., 0].size * example.intervals * max(example.ranks) * example.subbands
    require_memory("the precoders", 8 * entries * example.array.num_ports)
    names = ["layers", "rank"]
    if example.part1_bits:
        names += ["cqi", "cqi_offsets"] if settings["subband_cqi"] else ["cqi"]
    found = _decoded(torch.from_numpy(bits), settings, names)
    # Back to the order in which the user's file had the ports.
    layers = found.pop("layers")[..., port_places(settings["port_order"], example.array).argsort()]
    precoder = precoder_of(layers if settings["codec"].startswith("doppler") else layers[:, :, 0])
    arrays = {"direction": layers[:, :, 0, 0], "precoder": precoder, **found}
    _write(out, arrays, ahead=settings["ahead"], port_order=settings["port_order"])
    if settings["port_order"] != STANDARD_ORDER:
        print(f"The ports are in the input's order: {settings['port_order']}")


def decode_foreign(config: ReportConfig, part1: Any, part2: Any, out: Path | None) -> None:
    """Of one report as text, whose fields are printed, or of arrays [..., bit] of them."""
    warn(*config.notes)
    leading = () if isinstance(part1, str) else part1.shape[:-1]
    pairs = [(part1, part2)]
    if leading:
        require(
            part2.shape[:-1] == leading and part1.size, "part1 and part2 must both be [..., bit]"
        )
        pairs = [(part1[index], part2[index]) for index in np.ndindex(leading)]
    reports = [config.read(*pair) for pair in pairs]
    named = [
        {"rank": x.rank, "cqi": x.cqi, "cqi_offsets": x.cqi_offsets, **x.fields} for x in reports
    ]
    if not leading:
        print("\n".join(f"{name}: {value}" for name, value in named[0].items()))
    if out is not None:
        _require_apart(None, out)
        most = max(config.ranks)
        padded = [torch.nn.functional.pad(x.precoder, (0, most - x.rank)) for x in reports]
        arrays = {"precoder": torch.stack(padded)}
        arrays |= {name: torch.tensor([x[name] for x in named]) for name in ("rank", "cqi")}
        arrays = {name: x.view((*leading, *x.shape[1:])) for name, x in arrays.items()}
        _write(out, arrays, fields=json.dumps(named), port_order=STANDARD_ORDER)


def _arguments(settings: dict[str, Any]) -> dict[str, Any]:
    """What both ends take of a file's settings."""
    found = {x: settings[x] for x in settings if x not in ("ahead", "bandwidth_part", "port_order")}
    if settings["bandwidth_part"]:
        found["subbands"] = BandwidthPart(*settings["bandwidth_part"])
    return found


def _decoded(bits: Tensor, settings: dict[str, Any], names: list[str]) -> dict[str, Tensor]:
    """The decoder's properties [batch, slot, ...] after each of `bits` [batch, slot, bit]."""
    parts: dict[str, list[Tensor]] = {name: [] for name in names}
    with _progress(bits[..., 0].numel()) as bar:
        for users in bits.split(_USERS):
            decoder, slots = Decoder(**_arguments(settings)), []
            for slot in users.unbind(1):
                decoder.step(slot)
                slots.append([getattr(decoder, name) for name in names])
                bar.update(len(slot))
            for name, column in zip(names, zip(*slots, strict=True), strict=True):
                parts[name].append(torch.stack(column, 1))
    return {name: torch.cat(column) for name, column in parts.items()}


def _write(out: Path, arrays: dict[str, Tensor], **more: Any) -> None:
    values: dict[str, Any] = {name: x.numpy() for name, x in arrays.items()} | more
    with atomic_write(out) as file:
        np.savez(file, **values, format_version=FORMAT_VERSION)
    print(f"Wrote {_shapes(arrays)} to {out}")


def _shapes(arrays: dict[str, Tensor]) -> str:
    return ", ".join(f"{name} {list(x.shape)}" for name, x in arrays.items())


def _progress(reports: int) -> tqdm:
    return tqdm(total=reports, unit="report", delay=2, disable=None)


def _require_apart(path: Path | None, out: Path) -> None:
    require(out.suffix.lower() == ".npz", f"--out must end in .npz: {out}")
    require(
        path is None or out.resolve() != path.resolve(), f"--out would overwrite the input {out}"
    )
