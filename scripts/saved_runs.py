"""For scripts that pair the rows of several `feedback` runs, and keep each run for next time."""

from pathlib import Path
from typing import Any

import numpy as np

import torchcsi as tc

Options = dict[str, Any]


def saved_comparison(root: Path, usual: Options, changes: Options) -> tc.Results:
    """`compare_codecs` with these `changes` to the `usual` options, unless `root` has it already.

    The options name its "channel" and its "codec" too. A run is known only by its changes, so
    delete `root` after a change to the code or to the usual options.
    """
    options = usual | changes
    differing = sorted(name for name in options if options[name] != usual.get(name))
    label = ",".join(f"{name}={Path(str(options[name])).name}" for name in differing)
    folder = root / (label or "usual")
    if (folder / "feedback.json").exists():
        return tc.Results.load(folder / "feedback.json")
    return tc.compare_codecs(options.pop("channel"), options.pop("codec"), folder=folder, **options)


def per_group(results: tc.Results, metric: str, row: int = 0) -> np.ndarray:
    """A row's value for each group of four UEs. Equal seeds give equal UEs, so runs pair.

    Row 0 is the codec's, and the last row that of the UEs' estimates without a codec.
    """
    samples = list(results.record["points"][0]["samples"].values())[row]
    return np.reshape(samples[metric], (len(samples["bits"]), -1)).mean(1)
