"""What `encode` and `feedback` make of stored channels, and what they say of a poor result."""

from dataclasses import replace

import torch
from torch import Tensor

from torchcsi.channels.array import AntennaArray
from torchcsi.channels.options import BLOCK
from torchcsi.channels.scenario import Scenario
from torchcsi.channels.shape import likeliest_array
from torchcsi.channels.source import StoredSource, TensorStore, by_user, unit_power
from torchcsi.checks import require
from torchcsi.feedback.codebooks.config import MOST_SUBBANDS
from torchcsi.feedback.directions import user_directions
from torchcsi.feedback.options import ReportOptions
from torchcsi.feedback.streams import Encoder
from torchcsi.feedback.subbands import BandwidthPart, Subbands, count_subbands
from torchcsi.io.user_files.used_band import UsedBand
from torchcsi.metrics.sgcs import sgcs
from torchcsi.tensors import energy

_POOR_SGCS = 0.6  # UMa gives over 0.9
_PROBED = 8  # users
_SUBBANDS = 13


def used_band(scenario: Scenario) -> tuple[UsedBand, list[str]]:
    """The stored channels of `scenario` without their nulls, and notes on the reading."""
    store, nulls = scenario.store, scenario.nulls
    assert store is not None
    if isinstance(store, TensorStore) and store.response.any():
        nulls = ~store.response.flatten(0, 2).any(0)
    band = UsedBand(store, nulls, getattr(store, "holds", "subcarriers"), scenario.user_antennas)
    notes = list(getattr(store, "report_notes", ()))
    if band.holds == "directions":
        notes.append(f"Read as directions in {band.shape[3]} subbands, with no noise, CQI or rate")
    return band, notes


def subbands_of(options: ReportOptions, size: int, spacing: int, directions: bool) -> Subbands:
    """For a band of `size` values that are `spacing` subcarriers apart."""
    if options.subband_size is None:
        require(
            (options.first_block, options.precoders_a_subband) == (0, 1),
            "--first-block and --precoders-a-subband need --subband-size",
        )
        if options.subbands is None:
            return size if directions else _SUBBANDS
        return options.subbands
    require(options.subbands is None, "pass --subbands or --subband-size, not both")
    require(
        not directions, "a file of directions has its own subbands, so leave out --subband-size"
    )
    blocks, rest = divmod(size * spacing, BLOCK)
    require(
        not rest,
        f"{size * spacing} subcarriers are no whole number of resource blocks; if each value is a "
        "block's, name that axis block",
    )
    return BandwidthPart(
        blocks, options.subband_size, options.first_block, options.precoders_a_subband
    )


def on_used_band(scenario: Scenario, options: ReportOptions, users: int, scored: range) -> Scenario:
    """With only the subcarriers in use, and up to so many `users` who have a signal when scored."""
    if scenario.store is None:
        return scenario
    (band, notes), antennas = used_band(scenario), scenario.user_antennas
    size, subbands = band.shape[3], options.subbands or _SUBBANDS
    if (
        band.holds == "subcarriers"
        and not options.subband_size
        and size * band.spacing < BLOCK * subbands
    ):
        band = replace(band, holds="blocks")
        notes.append(
            f"{size} values are few for {subbands} subbands, so each is taken for a resource block"
        )
    kept: list[int] = []
    silent = empty = 0
    for user in range(band.shape[0] // antennas):
        if len(kept) == users:
            break
        values = band.read(user * antennas, (user + 1) * antennas, scored.stop)
        heard = values.any(3).any(2).any(0)[scored.start :]
        if heard.any():
            kept.append(user)
            empty += int((~heard).sum())
        else:
            silent += 1
    require(kept, f"all the channels of {scenario.name} are zero")
    if silent or empty:
        notes.append(
            f"No signal in {silent} users and {empty} slots of others; they are not scored"
        )
        band = replace(band, users=tuple(kept)) if silent else band
    return replace(
        scenario,
        source=StoredSource(band, antennas, 0, band.shape[0] // antennas),
        num_subcarriers=size,
        num_taps=min(scenario.num_taps, size),
        symbols_a_slot=scenario.symbols_a_slot * band.spacing,
        nulls=None,
        notes=(*scenario.notes, *notes, *poor_reading(band, scenario.array, min(size, subbands))),
        spacing=band.spacing,
        holds_directions=band.holds == "directions",
    )


def poor_reading(band: UsedBand, array: AntennaArray, subbands: Subbands) -> list[str]:
    """A line if eType II's richest report of the first users is far worse than it should be."""
    antennas = band.user_antennas
    response = by_user(band.read(0, min(band.shape[0], _PROBED * antennas), 1), antennas)[:, 0]
    response = response[response.flatten(1).any(1)]
    if (
        not len(response)
        or array.num_ports < 8
        or not 3 <= count_subbands(subbands) <= MOST_SUBBANDS
    ):
        return []
    response, encoder = unit_power(response).values, Encoder("etype2-6", array, subbands)
    encoder.step(response)
    assert encoder.reconstruction is not None
    score = sgcs(encoder.reconstruction, user_directions(response, subbands)).mean()
    if score > _POOR_SGCS:
        return []
    cause = _likely_cause(response.flatten(0, 1), array, band.holds == "directions")
    return [f"Even eType II's largest report has an SGCS of only {score:.2f} here: {cause}"]


def _likely_cause(response: Tensor, array: AntennaArray, directions: bool) -> str:
    neighbours = torch.linalg.vecdot(response[..., 1:], response[..., :-1], dim=1).abs().sum()
    if not directions and neighbours < 0.5 * energy(response, 3):
        return "neighbouring subcarriers are not alike, so check --axes"
    shown = likeliest_array(response)
    if shown is None:
        return (
            f"the ports show no plane waves as {array}, so check --array, --port-order and --axes"
        )
    if (shown.rows, shown.num_ports) != (array.rows, array.num_ports):
        return f"the ports look like --array {shown}"
    return "the directions change fast over the band, so check --subcarrier-order or add --subbands"
