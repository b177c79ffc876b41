"""Draws docs/schemes.png, the diagram of the three feedback schemes."""

from pathlib import Path

from matplotlib.figure import Figure

from torchcsi.results.plots import COLOURS

SCHEMES = {
    "Conventional": (
        "estimates the channel,\nthen compresses it",
        "compressed estimate",
        "decompresses it",
    ),
    "Joint": ("does nothing", "the pilots as received", "estimates the channel"),
    "Differential": (
        "does nothing",
        "the same, mostly fewer",
        "estimates what changed,\nand adds it up",
    ),
}

figure = Figure(figsize=(9, 2.9), layout="constrained")
axes = figure.subplots()
axes.set(xlim=(0, 10), ylim=(-2.5, 0.75))
axes.axis("off")
for x, title in ((2.9, "User"), (8.7, "Base station")):
    axes.text(x, 0.55, title, ha="center", weight="bold")
for row, (name, (user, uplink, station)) in enumerate(SCHEMES.items()):
    axes.text(0, -row, name, va="center", weight="bold")
    for x, text in ((2.9, user), (8.7, station)):
        box = {"boxstyle": "round,pad=0.5", "facecolor": "0.95", "edgecolor": "0.6"}
        axes.text(x, -row, text, ha="center", va="center", bbox=box)
    for y, text, style, colour in ((0.1, "pilots", "<-", "0.4"), (-0.1, uplink, "->", COLOURS[0])):
        arrow = {"arrowstyle": style, "color": colour}
        axes.annotate("", (7.3, y - row), (4.3, y - row), arrowprops=arrow)
        axes.text(5.8, 2.4 * y - row, text, ha="center", va="center", color=colour)
figure.savefig(Path(__file__).parent.parent / "docs/schemes.png", dpi=110)
