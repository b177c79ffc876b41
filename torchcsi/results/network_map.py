"""The map of a network's first drop."""

from pathlib import Path

import numpy as np

from torchcsi.io.formats.records import Record
from torchcsi.results.plots import new_figure, save_figure

_ARROW_METRES = 35


def draw_map(record: Record, folder: Path) -> None:
    """Write COMMAND_map: the cells, the UEs coloured by their SINR, and the CDF of that SINR."""
    drop = {key: np.array(values) for key, values in record["map"].items()}
    sinr_db = drop["sinr_db"]
    title = f"{record['description']}: the first drop"
    figure, (ground, cdf) = new_figure(title, columns=2, size=(11, 5))

    scale = {"vmin": sinr_db.min(), "vmax": sinr_db.max()}
    for indoor, marker, label in ((True, "o", "indoors"), (False, "^", "in a car")):
        ues = drop["indoor"] == indoor
        east, north = drop["ue_positions"][ues].T
        dots = ground.scatter(
            east, north, s=22, c=sinr_db[ues], marker=marker, label=label, **scale
        )
    east, north = drop["cell_positions"].T
    towards = _ARROW_METRES * np.exp(1j * drop["cell_bearings"])
    ground.quiver(
        east, north, towards.real, towards.imag, angles="xy", units="xy", scale=1, width=3
    )
    ground.set(xlabel="East (m)", ylabel="North (m)", aspect="equal")
    ground.set_title("UEs, and an arrow for each cell's panel", fontsize=10)
    figure.legend(loc="outside lower left", ncols=2, frameon=False, fontsize=9)
    figure.colorbar(dots, ax=ground, label="Wideband SINR (dB)", shrink=0.8)

    cdf.ecdf(sinr_db)
    cdf.set(xlabel="Wideband SINR at one antenna, without precoding (dB)", ylabel="CDF")
    save_figure(figure, folder, f"{record['command']}_map")
