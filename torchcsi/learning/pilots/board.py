"""What a run shows in TensorBoard."""

import math
from typing import Any

import numpy as np
import torch
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from torchcsi.io.formats.records import plain
from torchcsi.learning.options import PilotOptions
from torchcsi.learning.pilots.task import NestedPilots
from torchcsi.results.plots import COLOURS, new_figure
from torchcsi.sensing.operator import PilotOperator
from torchcsi.sensing.pilots import Pilots
from torchcsi.tensors import energy

_PAIRED_CURVES = ["validation/learned_nmse_db", "validation/random_nmse_db"]
_FIGURE_INCHES = (8, 3.6)
_GREY = "0.6"


class Board:
    """Writes events into the run's folder. Lightning's `logger` does so in the first process."""

    def __init__(self, logger: Any, options: PilotOptions) -> None:
        self.logger = logger
        self.options = options

    def scalars(self, group: str, values: dict[str, float], step: int) -> None:
        self.logger.log_metrics(_in_group(group, values), step)

    def start(self, metrics: dict[str, float]) -> None:
        """Write the hyperparameters with the first validation's `metrics`, by which runs compare.

        This also sets up a chart that shows the learned and the random design together.
        """
        hyperparameters: dict[str, Any] = plain(self.options)
        self.logger.log_hyperparams(hyperparameters, _in_group("validation", metrics), 0)
        chart = {"NMSE in dB, learned and random": ["Multiline", _PAIRED_CURVES]}
        self.logger.experiment.add_custom_scalars({"Validation": chart})

    def images(self, learned: NestedPilots, random: Pilots, num_taps: int, step: int) -> None:
        """Draw where the `learned` pilots lie, and their coherence beside that of `random` ones."""
        initial, later = learned
        figures = {
            "placement": _placement_figure(initial, later),
            "tap_coherence": _coherence_figure(later, random, num_taps),
        }
        for name, figure in figures.items():
            canvas = FigureCanvasAgg(figure)
            canvas.draw()
            pixels = np.asarray(canvas.buffer_rgba())[..., :3]
            self.logger.experiment.add_image(f"design/{name}", pixels, step, dataformats="HWC")


def _in_group(group: str, values: dict[str, float]) -> dict[str, float]:
    return {f"{group}/{name}": value for name, value in values.items()}


def _tap_coherence(pilots: Pilots, num_taps: int) -> np.ndarray:
    """How alike two taps look through the pilots, for each distance d between them: [L].

    It is ‖G[d]‖/‖G[0]‖, where G[d] is the M x M block of ΘᴴΘ between taps that are d apart.
    """
    blocks = PilotOperator(pilots, num_taps).antenna_gram.lags[:num_taps]
    norms = energy(blocks, 2).sqrt()
    return (norms / norms[0]).numpy(force=True)


def _placement_figure(initial: Pilots, later: Pilots) -> Figure:
    """The subcarriers k in rows by k mod M, since cyclic shifts send one beam per row."""
    num_ports = later.symbols.shape[1]
    num_columns = math.ceil(later.num_subcarriers / num_ports)
    darkness = torch.zeros(num_columns * num_ports)
    darkness[initial.subcarriers.cpu()] += 0.5
    darkness[later.subcarriers.cpu()] += 0.5
    darkness = darkness.view(num_columns, num_ports).T

    title = "Pilots on subcarrier k"
    if len(initial) > len(later):
        title += "; grey ones in initial slots only"
    figure, (image, counts) = new_figure(title, 1, 2, _FIGURE_INCHES)
    image.imshow(darkness.numpy(), cmap="Greys", vmin=0, vmax=1, origin="lower", aspect="auto")
    image.grid(False)
    image.set(xlabel="k div M", ylabel="k mod M")
    counts.barh(range(num_ports), (darkness == 1).sum(1).numpy(), color=COLOURS[0])
    counts.set(xlabel="Pilots in every slot", ylim=image.get_ylim())
    return figure


def _coherence_figure(learned: Pilots, random: Pilots, num_taps: int) -> Figure:
    figure, (axes,) = new_figure("Coherence between taps", size=_FIGURE_INCHES)
    distances = range(1, num_taps)
    axes.plot(distances, _tap_coherence(learned, num_taps)[1:], color=COLOURS[0], label="learned")
    axes.plot(distances, _tap_coherence(random, num_taps)[1:], color=_GREY, label="random")
    axes.set(xlabel="Distance in taps", ylabel="Block coherence")
    axes.legend(frameon=False)
    return figure
