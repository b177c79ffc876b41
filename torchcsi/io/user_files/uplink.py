"""Opens the uplink that belongs to a user's stored channels."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchcsi.channels.options import BandOptions
from torchcsi.channels.scenario import Scenario
from torchcsi.channels.source import Store, StoredSource
from torchcsi.checks import InputError, require
from torchcsi.io.containers.arrays import ArrayFile
from torchcsi.io.user_files.channel_file import ChannelFile
from torchcsi.io.user_files.options import FileOptions
from torchcsi.io.user_files.paths.links import (
    UPLINK_WORD,
    chosen_links,
    holds_paths,
    path_links,
)
from torchcsi.io.user_files.scenarios import Channel, file_arguments, names_a_file, tensor_source
from torchcsi.io.user_files.used_band import UsedBand, nulls_of


def with_stored_uplink(
    scenario: Scenario,
    uplink: Channel | None,
    band: BandOptions,
    layout: FileOptions,
    variable: str | None = None,
) -> Scenario:
    """`scenario` with the uplink of the same UEs added, and with notes on how that was read.

    A file is read with the downlink's flags, and its conventions are worked out in the same way. A
    noisy sounding may not show them, and then the downlink's conventions hold.

    Args:
        scenario: of stored channels, whose store is a `UsedBand`.
        uplink: a file, which may be that of the channels, or responses.
        variable: its array or link; if None, the only one, or the one whose name says uplink.
    """
    source = scenario.source
    assert isinstance(source, StoredSource) and isinstance(source.store, UsedBand)
    downlink = source.store
    require(
        uplink is not None,
        "this scheme needs an --uplink shaped like the channels; or take loop-without-uplink",
    )
    is_path = uplink is not None and names_a_file(uplink)
    require(is_path or variable is None, "--uplink-variable is for an uplink given as a path")
    store: Store
    if is_path:
        store = _opened(Path(str(uplink)), variable, downlink.store, file_arguments(layout, band))
    elif isinstance(uplink, ChannelFile):
        store = uplink
    else:
        store = tensor_source(uplink, downlink.user_antennas).store

    paired, band_notes = _on_the_same_band(store, downlink)
    notes = [*store.notes, *store.report_notes] if isinstance(store, ChannelFile) else []
    notes += band_notes
    first_slot = paired.read_users(0, 1, 1)  # of the first UE
    if first_slot.any() and first_slot.equal(downlink.read_users(0, 1, 1)):
        notes.append("Its values are the downlink's own, as only a TDD link's would be")
    return replace(
        scenario,
        source=replace(source, uplink=paired),
        notes=(*scenario.notes, *(f"Uplink: {note}" for note in notes)),
    )


def _opened(
    path: Path, variable: str | None, downlink: Store, arguments: dict[str, Any]
) -> ChannelFile:
    """The uplink's file, opened with the downlink's arguments, or else with `arguments`."""
    file = ArrayFile(path)
    is_downlink_file = False
    if isinstance(downlink, ChannelFile):
        arguments = downlink.arguments | {"like": downlink}
        is_downlink_file = path.samefile(downlink.path)

    notes = []
    if variable is None:
        variable = _uplink_variable(
            file, arguments["variable"], arguments["axes"], is_downlink_file
        )
        if variable is not None:
            notes.append(f"Read {variable!r}; --uplink-variable chooses another")
    arguments["variable"] = variable
    opened = ChannelFile(path, **arguments)
    num_ports = downlink.shape[2]
    if opened.shape[2] != num_ports and holds_paths(file, variable, arguments["axes"]):
        # The gNB may be at the other end of these paths. Take the end that has its ports.
        for link in ("uplink", "downlink"):
            arguments["link"] = link
            candidate = ChannelFile(path, **arguments)
            if candidate.shape[2] == num_ports:
                opened = candidate
                break
    opened.notes[:0] = notes
    return opened


def _uplink_variable(
    file: ArrayFile, downlink_name: str | None, axes: str | None, is_downlink_file: bool
) -> str | None:
    """The name of the uplink's array or link; None if the file holds only one."""
    if holds_paths(file, None, axes):
        links = path_links(file, downlink_name)
        names = list(dict.fromkeys(link.name for link in links))
        if len(names) <= 1:
            return downlink_name if downlink_name in file.variables else None
        if is_downlink_file:
            downlink_name = chosen_links(file, downlink_name)[0][0].name
        elif links[0].is_deepmimo and downlink_name is None:
            return None  # the same scenario at another carrier, so the same link is chosen
    else:
        names = [variable.name for variable in file.main_candidates]
        if len(names) == 1:
            return None

    others = [name for name in names if not (is_downlink_file and name == downlink_name)]
    marked = [name for name in others if _says_uplink(name)]
    if len(marked) == 1:
        return marked[0]
    if not is_downlink_file and downlink_name in names and not marked:
        return downlink_name
    raise InputError(
        f"{file.path} holds {', '.join(map(repr, names[:12]))}; "
        "name the uplink with --uplink-variable"
    )


def _says_uplink(name: str) -> bool:
    """True for up_link, H_UL, Hup or scene/uplink."""
    words = re.findall("[A-Z]+(?![a-z])|[A-Za-z][a-z]*", name)
    return any(re.fullmatch(f"h?({UPLINK_WORD})", word.lower()) for word in words)


def _on_the_same_band(store: Store, downlink: UsedBand) -> tuple[UsedBand, list[str]]:
    """The uplink with a value for each one that the downlink uses, and a note on any it lacks."""
    own_nulls = nulls_of(store)
    on_own_band = replace(downlink, store=store, nulls=own_nulls)
    same_grid = store.shape == downlink.store.shape
    same_sizes = store.shape[:3] == downlink.store.shape[:3]
    same_use = on_own_band.shape == downlink.shape and on_own_band.spacing == downlink.spacing
    if same_sizes and same_use:
        return on_own_band, []  # its guard bands, or its comb, may lie elsewhere
    require(
        same_grid,
        f"the uplink is {list(store.shape)} as [channel, slot, port, subcarrier], but it must be "
        f"shaped like the channels, {list(downlink.store.shape)}",
    )
    notes = []
    if own_nulls is not None:
        lacking = own_nulls if downlink.nulls is None else own_nulls & ~downlink.nulls
        if lacking.any():
            notes.append(
                f"It has no signal on {int(lacking.sum())} subcarriers that the downlink uses, so "
                "soundings there are only noise; --null-subcarriers leaves them out of both links"
            )
    return replace(downlink, store=store), notes
