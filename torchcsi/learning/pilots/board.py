"""What a run shows in TensorBoard."""

from typing import Any

import numpy as np
import torch
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from torchcsi.io.formats.records import plain
from torchcsi.learning.options import PilotOptions
from torchcsi.learning.pilots.task import Nested
from torchcsi.results.plots import COLOURS, new_figure
from torchcsi.sensing.operator import PilotOperator
from torchcsi.sensing.pilots import Pilots
from torchcsi.tensors import energy

_CURVES = ["validation/learned_nmse_db", "validation/random_nmse_db"]


class Board:
    """Writes events into the run's folder, on rank 0 only."""

    def __init__(self, logger: Any, options: PilotOptions) -> None:
        self.logger, self.options = logger, options

    def scalars(self, group: str, values: dict[str, float], step: int) -> None:
        self.logger.log_metrics({f"{group}/{name}": x for name, x in values.items()}, step)

    def introduce(self, metrics: dict[str, float]) -> None:
        """The hyperparameters with the `metrics` to compare runs by, and the paired chart."""
        values: dict[str, Any] = plain(self.options)
        self.logger.log_hyperparams(values, {f"validation/{k}": x for k, x in metrics.items()}, 0)
        chart = {"NMSE in dB, learned and random": ["Multiline", _CURVES]}
        self.logger.experiment.add_custom_scalars({"Validation": chart})

    def images(self, learned: Nested, random: Pilots, num_taps: int, step: int) -> None:
        figures = {
            "placement": _placement(*learned),
            "tap_coherence": _coherence(learned[1], random, num_taps),
        }
        for name, figure in figures.items():
            canvas = FigureCanvasAgg(figure)
            canvas.draw()
            pixels = np.asarray(canvas.buffer_rgba())[..., :3]
            self.logger.experiment.add_image(f"design/{name}", pixels, step, dataformats="HWC")


def tap_coherence(pilots: Pilots, num_taps: int) -> np.ndarray:
    """[L]: the norm of the block of ΘᴴΘ between taps so far apart, over that of one tap's own."""
    strength = energy(PilotOperator(pilots, num_taps).antenna_gram.lags[:num_taps], 2).sqrt()
    return (strength / strength[0]).numpy(force=True)


def _placement(first: Pilots, later: Pilots) -> Figure:
    size = later.symbols.shape[1]
    grid = torch.zeros(-(-later.num_subcarriers // size) * size)
    for pilots in (first, later):
        grid[pilots.subcarriers.cpu()] += 0.5
    grid = grid.view(-1, size).T
    nested = "; grey ones in initial slots only" if len(first) > len(later) else ""
    figure, (image, counts) = new_figure(f"Pilots on subcarrier k{nested}", 1, 2, (8, 3.6))
    image.imshow(grid.numpy(), cmap="Greys", vmin=0, vmax=1, origin="lower", aspect="auto")
    image.grid(False)
    image.set(xlabel="k div M", ylabel="k mod M")
    counts.barh(range(size), (grid == 1).sum(1).numpy(), color=COLOURS[0])
    counts.set(xlabel="Pilots in every slot", ylim=image.get_ylim())
    return figure


def _coherence(learned: Pilots, random: Pilots, num_taps: int) -> Figure:
    figure, (axes,) = new_figure("Coherence between taps", size=(8, 3.6))
    for name, pilots, colour in (("learned", learned, COLOURS[0]), ("random", random, "0.6")):
        axes.plot(range(1, num_taps), tap_coherence(pilots, num_taps)[1:], color=colour, label=name)
    axes.set(xlabel="Distance in taps", ylabel="Block coherence")
    axes.legend(frameon=False)
    return figure
