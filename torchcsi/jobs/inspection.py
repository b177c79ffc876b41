"""What a file holds, and whether its channels suit sparse recovery."""

import shlex
from dataclasses import fields, replace
from math import prod
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.channels.array import fitting_array
from torchcsi.channels.options import BandOptions
from torchcsi.channels.scenario import choose_taps
from torchcsi.channels.shape import likeliest_array
from torchcsi.channels.source import unit_power
from torchcsi.checks import require, require_sizes
from torchcsi.estimators.offgrid.directions import directionality
from torchcsi.estimators.offsets import find_offset
from torchcsi.io.containers.arrays import ArrayFile
from torchcsi.io.user_files.channel_file import ChannelFile
from torchcsi.io.user_files.guess import guess_layout
from torchcsi.io.user_files.options import FileOptions
from torchcsi.io.user_files.path_lists import holds_paths, lists_angles
from torchcsi.io.user_files.scenarios import open_channels
from torchcsi.results.plots import COLOURS, new_figure, save_figure
from torchcsi.results.tables import table
from torchcsi.tensors import abs2, circular_sums, energy

_MOST_ENTRIES = 2**24  # of the channels looked at; more are surer and slower
_MOST_SLOTS = 24  # likewise
_SUGGESTED_SLOTS = 4  # enough to show what combining gains, and quick
_WIDE_BAND = 1200  # subcarriers, above which fewer pilots suffice and more are slow
_LEAST_CHANGE = 1e-2  # share of the energy; a line of sight turns by less, without any offset
_CLEAR_OFFSETS = 4.0  # times by which removing offsets must cut the change from slot to slot


class Profile(NamedTuple):
    """Statistics of channels at unit power.

    Attributes:
        delay: [N], the share of the energy in each tap; the last ones are negative delays.
        missed: [N], the share left outside each slot's own k + 1 strongest taps.
        correlation: [T], its magnitude at each lag in slots.
        directionality: above one for plane waves.
    """

    delay: Tensor
    missed: Tensor
    correlation: Tensor
    directionality: float


def inspect_file(path: Path, layout: FileOptions, band: BandOptions, folder: Path) -> None:
    """List the variables; if the layout is known, also describe and plot the channels."""
    file = ArrayFile(path)
    rows = [[x.name, str(list(x.shape)), x.dtype.name] for x in file.variables.values()]
    print(table(str(file.path), ["variable", "shape", "type"], rows), end="\n\n")
    if "y" in file and "pilots" in file and layout.axes is None:
        words = ["torchcsi", "recover", str(path), "--domain", "frequency", "--out", "h.npz"]
        print(f"These are fed-back pilots.\n\nNext:\n{shlex.join(words)}")
        return
    if layout.axes is None and lists_angles(file) and band.array is None:
        words = ["torchcsi", "inspect", str(path), "--array", "2x8x1"]
        print(f"These are paths with their angles; name your panel.\n\nNext:\n{shlex.join(words)}")
        return
    if layout.axes is None and not holds_paths(file, layout.variable, None):
        if (guess := guess_layout(file, layout.variable)) is None:
            print("To plot channels, name their axes: for example --axes slot,antenna,subcarrier")
            return
        layout = replace(layout, variable=guess.variable, axes=guess.axes)
        print(f"Guessed --axes {guess.axes} for {guess.variable!r}; pass --axes if that is wrong")
        if guess.rival:
            print(f"That is unsure: --axes {guess.rival} fits too")
    channels = open_channels(path, layout, band)
    if channels.holds == "directions":
        words = ["torchcsi", "feedback", f"--channels={path}", *_flags(layout, band)]
        print(
            f"These are directions in {channels.shape[3]} subbands.\n\nNext:\n{shlex.join(words)}"
        )
        return
    count, slots, antennas, size = channels.shape
    taps = choose_taps(band.num_taps, size, channels.stored_taps)
    require_sizes(size, antennas, taps)
    profile = measure(channels)
    print(f"{count} channels of {slots} slots, M = {antennas}, N = {size}, L = {taps}")
    print("\n".join([*channels.notes, *_findings(profile, taps), *_packet_offsets(channels, taps)]))
    named = band.array or channels.array
    shown = likeliest_array(unit_power(channels.sample(32)[:, None]).values[:, 0])
    if named is not None:
        print(f"Array: {fitting_array(named, antennas)}")
    if shown is not None and str(shown) != str(fitting_array(named, antennas)):
        print(f"The antennas look like a panel: try --array {shown}")
        band = band if named else replace(band, array=str(shown))
    _draw(profile, taps, file.path.name, folder)
    print(f"The plot is {folder / 'inspect.png'}")
    print(f"\nNext:\n{_next_command(channels, layout, band)}")


def _flags(layout: FileOptions, band: BandOptions) -> list[str]:
    words = []
    for options in (layout, band):
        for field in fields(options):
            if (value := getattr(options, field.name)) != field.default:
                flag = f"--{field.name.replace('_', '-')}"
                words.append(flag if value is True else f"{flag}={value}")
    return words


def _next_command(channels: ChannelFile, layout: FileOptions, band: BandOptions) -> str:
    words = ["torchcsi", "nmse", f"--channels={channels.path}", *_flags(layout, band)]
    words += ["--methods", "s-cosamp", "auto", "--figures", "overhead", "--overheads"]
    words += ["0.1", "0.2"] if channels.shape[3] > _WIDE_BAND else ["0.2", "0.4"]
    slots = min(channels.shape[1], _SUGGESTED_SLOTS)
    words += ["--trials", "8"]
    if slots > 1:
        words += ["--slots", str(slots), "--fresh-pilots"]
    return shlex.join(words)


def _packet_offsets(file: ChannelFile, reach: int) -> list[str]:
    """How each slot of the first channel differs from the one before, if by offsets."""
    size, slots = (
        file.shape[3],
        min(file.shape[1], _MOST_SLOTS, _MOST_ENTRIES // prod(file.shape[2:])),
    )
    if slots < 2:
        return []
    response, band = unit_power(file.read(0, 1, slots)).values[0], torch.arange(size)
    before, after = response[:-1], response[1:]
    offset, _ = find_offset(after, before, band, size, reach)
    factor = offset.factor(band, size)
    plain, left = (float(energy(after - x, 3)) for x in (before, before * factor[:, None]))
    if not plain > _CLEAR_OFFSETS * left + _LEAST_CHANGE * float(energy(after, 3)):
        return []
    phase, gain = factor[:, size // 2].angle(), 20 * offset.gain.abs().log10()
    turn, level, late = (float(x.square().mean().sqrt()) for x in (phase, gain, offset.timing))
    return [
        f"Each slot has its own offset, typically {turn:.2f} rad, {level:.1f} dB and {late:.2f} "
        "samples from the last; angle-delay and auto remove these"
    ]


def measure(file: ChannelFile) -> Profile:
    """The profile of the file's first channels."""
    _, slots, antennas, size = file.shape
    slots = max(1, min(slots, _MOST_SLOTS, _MOST_ENTRIES // (antennas * size)))
    response = file.read(0, max(1, _MOST_ENTRIES // (slots * antennas * size)), slots)
    require((response != 0).any(), f"the first channels of {file.path} are all zero")
    taps = torch.fft.ifft(unit_power(response).values)
    power = abs2(taps).sum(2).double()
    ranked = power.sort(descending=True).values.sum((0, 1)) / power.sum()
    correlation = []
    for lag in range(slots):
        early, late = taps[:, : slots - lag], taps[:, lag:]
        overlap = (late * early.conj()).sum((2, 3)).abs().sum()
        correlation.append(overlap / (energy(early, 2) * energy(late, 2)).sqrt().sum())
    peaks = directionality(abs2(torch.fft.fft(taps.mT)))
    delay = power.sum((0, 1)) / power.sum()
    return Profile(
        delay, 1 - ranked.cumsum(0), torch.stack(correlation), float(peaks[power.sum(2) > 0].mean())
    )


def _findings(profile: Profile, taps: int) -> list[str]:
    inside = float(profile.delay[:taps].sum())
    early = float(profile.delay[max(taps, len(profile.delay) - max(4, taps // 4)) :].sum())
    needed = int((profile.missed > 0.01).sum()) + 1
    directional = profile.directionality > 1
    lines = [
        f"Energy in taps 0..{taps - 1}: {inside:.1%}; just before tap 0: {early:.1%}",
        f"Taps that hold 99% of a slot's energy: {needed}",
        f"Plane waves across the antennas: {'yes' if directional else 'none seen'}",
    ]
    if len(profile.correlation) > 1:
        lines.append(f"Correlation from slot to slot: {float(profile.correlation[1]):.4f}")
    size = len(profile.delay)
    held = circular_sums(profile.delay, taps)
    if inside + early < 0.9 <= held.max():
        late = (int(profile.delay.argmax()) + size // 2) % size - size // 2
        return [*lines, f"Delay offset: the peak is at tap {late}; it is found from the pilots"]
    if inside + early < 0.9:
        return [*lines, "Much energy lies at other delays: raise --num-taps, or check the layout."]
    on_grid = inside > 0.999 and not directional
    return [*lines, f"Suits: {'s-cosamp or tracker' if on_grid else 'angle-delay'}"]


def _draw(profile: Profile, taps: int, title: str, folder: Path) -> None:
    def decibels(share: Tensor) -> Tensor:
        return 10 * share.clamp(min=1e-6).log10()

    figure, (delay, sparsity, time) = new_figure(title, 1, 3, (12, 3.8))
    size = len(profile.delay)
    reach = max(2 * taps, min(2 * int((profile.missed > 0.1).sum()), size))
    shown = torch.arange(-(reach // 4), reach)[:size]
    delay.axvspan(0, taps - 1, color="0.9", label=f"taps 0..{taps - 1}")
    delay.plot(shown, decibels(profile.delay[shown % size]), color=COLOURS[0])
    delay.set(title="Delay profile", xlabel="Delay (samples)", ylabel="Share of the energy (dB)")
    delay.legend(frameon=False)
    sparsity.semilogx(range(1, size + 1), decibels(profile.missed), color=COLOURS[0])
    sparsity.set(title="Sparsity", xlabel="Strongest taps kept", ylabel="Energy left out (dB)")
    time.plot(profile.correlation, "o-", color=COLOURS[0], markersize=4)
    time.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    time.set(title="Slot-to-slot correlation", xlabel="Lag (slots)", ylabel="Magnitude")
    save_figure(figure, folder, "inspect")
