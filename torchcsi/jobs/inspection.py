"""`torchcsi inspect`: what a file holds, what its channels are like, and what to run next."""

import shlex
from dataclasses import fields, replace
from pathlib import Path

from torchcsi.channels.array import fitting_array
from torchcsi.channels.options import BandOptions
from torchcsi.channels.scenario import choose_taps
from torchcsi.channels.shape import likeliest_array
from torchcsi.channels.source import unit_power
from torchcsi.checks import require_sizes
from torchcsi.io.containers.arrays import ArrayFile
from torchcsi.io.user_files.channel_file import ChannelFile
from torchcsi.io.user_files.guess import guess_layout
from torchcsi.io.user_files.options import FileOptions
from torchcsi.io.user_files.paths.links import chosen_links, holds_paths
from torchcsi.io.user_files.scenarios import open_channels
from torchcsi.jobs.channel_profile import (
    ChannelProfile,
    channel_profile,
    first_channels,
    slot_offsets,
)
from torchcsi.jobs.profile_plot import draw_profile
from torchcsi.results.tables import table
from torchcsi.tensors import circular_sums

_LISTED_VARIABLES = 40  # a DeepMIMO scenario has hundreds
_SUGGESTED_SLOTS = 4  # enough to show what combining gains, and quick
_WIDE_BAND = 1200  # subcarriers, above which fewer pilots suffice and more are slow

# Rules of thumb for the advice, as shares of the energy within L taps.
_NO_LEAKAGE = 0.999  # the paths lie on the taps, as the estimators on that grid assume
_MOST_ENERGY = 0.9


def inspect_file(path: Path, layout: FileOptions, band: BandOptions, folder: Path) -> None:
    """List the variables. If their axes are known or can be guessed, describe the channels too."""
    file = ArrayFile(path)
    _print_variables(file)
    if layout.axes is None and "y" in file and "pilots" in file:
        print("These are fed-back pilots.")
        _print_next("recover", str(path), "--domain", "frequency", "--out", "h.npz")
        return
    if holds_paths(file, layout.variable, layout.axes):
        links, _ = chosen_links(file, layout.variable)
        if links[0].has_angles and band.array is None:
            print("These are paths with their angles; name your panel.")
            _print_next("inspect", str(path), *_flags(layout, band), "--array", "2x8x1")
            return
    elif layout.axes is None:
        layout = _with_guessed_axes(file, layout)
        if layout.axes is None:
            return

    channels = open_channels(path, layout, band)
    if channels.holds == "directions":
        print(f"These are vectors for {channels.shape[3]} subbands.", *channels.notes, sep="\n")
        _print_next("feedback", f"--channels={path}", *_flags(layout, band))
        return
    _describe_channels(channels, band, folder)
    band = _with_likely_array(channels, band)
    print(f"The plot is {folder / 'inspect.png'}")
    if channels.port_delays is not None and layout.port_delays is None:
        layout = replace(layout, port_delays="auto")
    _print_next("nmse", f"--channels={path}", *_flags(layout, band), *_short_comparison(channels))


def _print_variables(file: ArrayFile) -> None:
    rows = [[x.name, str(list(x.shape)), x.dtype.name] for x in file.variables.values()]
    if len(rows) > _LISTED_VARIABLES:
        rows[_LISTED_VARIABLES:] = [[f"{len(rows) - _LISTED_VARIABLES} more", "", ""]]
    print(table(str(file.path), ["variable", "shape", "type"], rows), end="\n\n")


def _with_guessed_axes(file: ArrayFile, layout: FileOptions) -> FileOptions:
    guess = guess_layout(file, layout.variable, layout.shape)
    if guess is None:
        print("To plot channels, name their axes: for example --axes slot,antenna,subcarrier")
        return layout
    print(f"Guessed --axes {guess.axes} for {guess.variable!r}; pass --axes if that is wrong")
    if guess.rival:
        print(f"That is unsure: --axes {guess.rival} fits too")
    return replace(layout, variable=guess.variable, axes=guess.axes)


def _describe_channels(channels: ChannelFile, band: BandOptions, folder: Path) -> None:
    count, num_slots, num_ports, size = channels.shape
    num_taps = choose_taps(band.num_taps, size, channels.stored_taps)
    require_sizes(size, num_ports, num_taps)
    response = first_channels(channels)
    profile = channel_profile(response)
    print(f"{count} channels of {num_slots} slots, M = {num_ports}, N = {size}, L = {num_taps}")
    print(*channels.notes, *_findings(profile, num_taps), sep="\n")
    if offsets := slot_offsets(response[0], num_taps):
        print(
            f"Each slot has its own offset, typically {offsets.phase_rad:.2f} rad, "
            f"{offsets.gain_db:.1f} dB and {offsets.timing_samples:.2f} samples from the last; "
            "angle-delay and auto remove these"
        )
    draw_profile(profile, num_taps, channels.path.name, folder)


def _findings(profile: ChannelProfile, num_taps: int) -> list[str]:
    """The profile in words, ending with advice."""
    size = len(profile.delay_power)
    in_taps = float(profile.delay_power[:num_taps].sum())
    # A path between two taps also leaks into negative delays, which are the last taps.
    first_early_tap = max(num_taps, size - max(4, num_taps // 4))
    early = float(profile.delay_power[first_early_tap:].sum())
    lines = [
        f"Energy in taps 0..{num_taps - 1}: {in_taps:.1%}; just before tap 0: {early:.1%}",
        f"Taps that hold 99% of a slot's energy: {int((profile.left_out > 0.01).sum()) + 1}",
        f"Plane waves across the antennas: {'yes' if profile.shows_plane_waves else 'none seen'}",
    ]
    if len(profile.slot_correlation) > 1:
        lines.append(f"Correlation from slot to slot: {float(profile.slot_correlation[1]):.4f}")

    if in_taps > _NO_LEAKAGE and not profile.shows_plane_waves:
        advice = "Suits: s-cosamp or tracker"
    elif in_taps + early >= _MOST_ENERGY:
        advice = "Suits: angle-delay"
    elif circular_sums(profile.delay_power, num_taps).max() >= _MOST_ENERGY:
        # Some other run of L taps holds the channel. Taps in the upper half are negative delays.
        strongest_tap = int(profile.delay_power.argmax())
        peak = (strongest_tap + size // 2) % size - size // 2
        advice = f"Delay offset: the peak is at tap {peak}; it is found from the pilots"
    else:
        advice = "Much energy lies at other delays: raise --num-taps, or check the layout."
    return [*lines, advice]


def _with_likely_array(channels: ChannelFile, band: BandOptions) -> BandOptions:
    """Print the panel that the ports look like, and take it if the user has named none."""
    named = band.array or channels.array
    assumed = fitting_array(named, channels.shape[2])
    if named is not None:
        print(f"Array: {assumed}")
    shown = likeliest_array(unit_power(channels.sample(32)).values)
    if shown is None or str(shown) == str(assumed):
        return band
    print(f"The antennas look like a panel: try --array {shown}")
    return band if named else replace(band, array=str(shown))


def _flags(layout: FileOptions, band: BandOptions) -> list[str]:
    """The options that differ from their defaults, as they are typed."""
    words = []
    for options in (layout, band):
        for field in fields(options):
            value = getattr(options, field.name)
            if value != field.default:
                flag = f"--{field.name.replace('_', '-')}"
                words.append(flag if value is True else f"{flag}={value}")
    return words


def _short_comparison(channels: ChannelFile) -> list[str]:
    """Flags for a first run of `nmse` that takes seconds."""
    overheads = ["0.1", "0.2"] if channels.shape[3] > _WIDE_BAND else ["0.2", "0.4"]
    words = ["--methods", "s-cosamp", "auto", "--figures", "overhead", "--overheads", *overheads]
    words += ["--trials", "8"]
    num_slots = min(channels.shape[1], _SUGGESTED_SLOTS)
    if num_slots > 1:
        words += ["--slots", str(num_slots), "--fresh-pilots"]
    return words


def _print_next(*words: str) -> None:
    print(f"\nNext:\n{shlex.join(['torchcsi', *words])}")
