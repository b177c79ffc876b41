"""Prepares stored channels for CSI reports: the band in use, its subbands, and the UEs to score."""

from dataclasses import dataclass, replace

from torchcsi.channels.options import BLOCK
from torchcsi.channels.scenario import Scenario
from torchcsi.channels.source import StoredSource
from torchcsi.checks import require
from torchcsi.comparisons.feedback.poor_reading import poor_reading
from torchcsi.feedback.options import ReportOptions
from torchcsi.feedback.subbands import BandwidthPart, Subbands
from torchcsi.io.user_files.channel_file import ChannelFile
from torchcsi.io.user_files.used_band import UsedBand, nulls_of

_DEFAULT_SUBBANDS = 13  # 52 PRBs in subbands of four


@dataclass
class _SignalCensus:
    """Which UEs have a signal in the scored slots.

    Attributes:
        heard: their numbers.
        silent_ues: how many were passed over.
        empty_slots: the scored slots without a signal, among the UEs that were heard.
    """

    heard: list[int]
    silent_ues: int = 0
    empty_slots: int = 0


def used_band(scenario: Scenario) -> tuple[UsedBand, list[str]]:
    """The stored channels of `scenario` without their nulls, and notes on the reading."""
    store = scenario.store
    assert store is not None
    holds = store.holds if isinstance(store, ChannelFile) else "subcarriers"
    notes = list(store.report_notes) if isinstance(store, ChannelFile) else []
    band = UsedBand(store, nulls_of(store), holds, scenario.user_antennas)
    if holds == "directions":
        notes.append(f"Read as directions in {band.shape[3]} subbands, with no noise, CQI or rate")
    return band, notes


def subbands_of(options: ReportOptions, size: int, spacing: int, directions: bool) -> Subbands:
    """The subbands of a band of `size` values that are `spacing` subcarriers apart.

    With `directions`, each value already is a subband's.
    """
    if options.subband_size is None:
        require(
            options.first_prb == 0 and options.precoders_per_subband == 1,
            "--first-prb and --precoders-per-subband need --subband-size",
        )
        if options.subbands is not None:
            return options.subbands
        return size if directions else _DEFAULT_SUBBANDS
    require(options.subbands is None, "pass --subbands or --subband-size, not both")
    require(
        not directions, "a file of directions has its own subbands, so leave out --subband-size"
    )
    num_subcarriers = size * spacing
    require(
        num_subcarriers % BLOCK == 0,
        f"{num_subcarriers} subcarriers are no whole number of resource blocks; if each value is a "
        "PRB's, name that axis block",
    )
    return BandwidthPart(
        num_subcarriers // BLOCK,
        options.subband_size,
        options.first_prb,
        options.precoders_per_subband,
    )


def on_used_band(scenario: Scenario, options: ReportOptions, users: int, scored: range) -> Scenario:
    """The scenario without unused subcarriers, and without UEs that are silent in `scored` slots.

    The file is read until `users` UEs with a signal are found. A model's scenario is returned as
    it is.
    """
    if scenario.store is None:
        return scenario
    band, notes = used_band(scenario)
    size = band.shape[3]
    num_subbands = options.subbands or _DEFAULT_SUBBANDS
    too_narrow = size * band.spacing < BLOCK * num_subbands
    if band.holds == "subcarriers" and not options.subband_size and too_narrow:
        band = replace(band, holds="blocks")
        notes.append(
            f"{size} values are few for {num_subbands} subbands, so each is taken for a resource "
            "block"
        )

    census = _signal_census(band, users, scored)
    require(census.heard, f"all the channels of {scenario.name} are zero")
    if census.silent_ues or census.empty_slots:
        notes.append(
            f"No signal in {census.silent_ues} users and {census.empty_slots} slots of others; "
            "they are not scored"
        )
    if census.silent_ues:
        band = replace(band, users=tuple(census.heard))
    notes += poor_reading(band, scenario.array, min(size, num_subbands))
    return replace(
        scenario,
        source=StoredSource(band, band.user_antennas, 0, band.num_users),
        num_subcarriers=size,
        num_taps=min(scenario.num_taps, size),
        symbols_a_slot=scenario.symbols_a_slot * band.spacing,
        nulls=None,
        notes=(*scenario.notes, *notes),
        spacing=band.spacing,
        holds_directions=band.holds == "directions",
    )


def _signal_census(band: UsedBand, wanted: int, scored: range) -> _SignalCensus:
    """Reads UEs until `wanted` of them have had a signal in the `scored` slots."""
    census = _SignalCensus([])
    for ue in range(band.num_users):
        if len(census.heard) == wanted:
            break
        slots = band.read_users(ue, ue + 1, scored.stop)[0, scored.start :]
        has_signal = slots.flatten(1).any(1)
        if has_signal.any():
            census.heard.append(ue)
            census.empty_slots += int((~has_signal).sum())
        else:
            census.silent_ues += 1
    return census
