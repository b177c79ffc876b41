"""The figure of `torchcsi inspect`."""

from pathlib import Path

import torch
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from torchcsi.jobs.channel_profile import ChannelProfile
from torchcsi.results.plots import COLOURS, new_figure, save_figure


def draw_profile(profile: ChannelProfile, num_taps: int, title: str, folder: Path) -> None:
    """Write inspect.png and inspect.pdf: the delay profile, sparsity and correlation in time."""
    figure, (delay, sparsity, time) = new_figure(title, 1, 3, (12, 3.8))
    _draw_delays(delay, profile, num_taps)

    kept = range(1, len(profile.left_out) + 1)
    sparsity.semilogx(kept, _decibels(profile.left_out), color=COLOURS[0])
    sparsity.set(title="Sparsity", xlabel="Strongest taps kept", ylabel="Energy left out (dB)")

    time.plot(profile.slot_correlation, "o-", color=COLOURS[0], markersize=4)
    time.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    time.set(title="Slot-to-slot correlation", xlabel="Lag (slots)", ylabel="Magnitude")
    save_figure(figure, folder, "inspect")


def _draw_delays(axes: Axes, profile: ChannelProfile, num_taps: int) -> None:
    size = len(profile.delay_power)
    # Show twice the L taps, or twice as many as hold 90% of the energy, and some negative delays.
    taps_for_most_energy = int((profile.left_out > 0.1).sum())
    latest = max(2 * num_taps, min(2 * taps_for_most_energy, size))
    delays = torch.arange(-(latest // 4), latest)[:size]
    axes.axvspan(0, num_taps - 1, color="0.9", label=f"taps 0..{num_taps - 1}")
    axes.plot(delays, _decibels(profile.delay_power[delays % size]), color=COLOURS[0])
    axes.set(title="Delay profile", xlabel="Delay (samples)", ylabel="Share of the energy (dB)")
    axes.legend(frameon=False)


def _decibels(share: Tensor) -> Tensor:
    return 10 * share.clamp(min=1e-6).log10()
