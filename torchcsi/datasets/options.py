"""What a data set can be told. Imports no torch."""

from dataclasses import dataclass
from typing import Literal

SPLITS = ("train", "validation", "test")


@dataclass(frozen=True, kw_only=True)
class DatasetOptions:
    """The data set"""

    store: Literal["eigenvectors", "channels", "rays"] = "eigenvectors"
    """What to write. From a 3GPP model's rays, any number of new samples can be made later."""
    train: int | None = None
    """UEs for training: 8192 of a model, or the first 70% of a file."""
    validation: int | None = None
    """UEs for validation: 256, or the next 15%."""
    test: int | None = None
    """UEs for the test: 256, or the last 15%."""
    slots: int | None = None
    """Consecutive slots of each UE: 1, or all of a file. A codec with memory needs several."""
    subbands: int | None = None
    """Equal parts of the band, each with its own eigenvectors: 13, unless a file has subbands."""
    layers: int | None = None
    """Eigenvectors per subband: 2, or 1 for UEs with one antenna."""
    seed: int = 0
    """Sets every random draw. Another seed gives other UEs in all three splits of a model."""
