"""What a file holds, and whether its channels suit sparse recovery."""

from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.channels.array import fitting_array
from torchcsi.channels.cell import choose_taps
from torchcsi.channels.options import BandOptions
from torchcsi.channels.shape import likeliest_array
from torchcsi.channels.source import unit_power
from torchcsi.checks import require, require_sizes
from torchcsi.estimators.offgrid.directions import directionality
from torchcsi.io.containers.arrays import ArrayFile
from torchcsi.io.meaning.cells import open_channels
from torchcsi.io.meaning.channel_file import ChannelFile
from torchcsi.io.meaning.options import FileOptions
from torchcsi.reports.plots import COLOURS, new_figure, save_figure
from torchcsi.reports.tables import table
from torchcsi.tensors import abs2, energy

_MOST_ENTRIES = 2**24
_MOST_SLOTS = 24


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
    if layout.axes is None and not ("a" in file and "tau" in file and not layout.variable):
        print("To plot channels, name their axes: for example --axes slot,antenna,subcarrier")
        return
    channels = open_channels(path, layout, band)
    count, slots, antennas, size = channels.shape
    taps = choose_taps(band.num_taps, size, channels.stored_taps)
    require_sizes(size, antennas, taps)
    profile = measure(channels)
    print(f"{count} channels of {slots} slots, M = {antennas}, N = {size}, L = {taps}")
    print("\n".join(_findings(profile, taps)))
    named = band.array or channels.array
    shown = likeliest_array(unit_power(channels.sample(32)[:, None]).values[:, 0])
    if named is not None:
        print(f"Array: {fitting_array(named, antennas)}")
    if shown is not None and str(shown) != str(fitting_array(named, antennas)):
        print(f"The antennas look like a panel: try --array {shown}")
    _draw(profile, taps, file.path.name, folder)
    print(f"The plot is {folder / 'inspect.png'}")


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
