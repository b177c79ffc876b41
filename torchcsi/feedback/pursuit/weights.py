"""The codec's weights in a file: one array of 16-bit integers per parameter, in units of 2⁻¹².

The format's version covers everything that a decoder computes. Any change to that needs a new
version, and the old decoder and its weights must stay, or stored reports can no longer be read.
"""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from torchcsi.checks import require
from torchcsi.feedback.pursuit.network import PursuitNetwork
from torchcsi.weight_files import WeightFormat

SHIPPED = Path(__file__).with_name("weights.npz")

FORMAT = WeightFormat(
    kind="torchcsi pursuit codec",
    version=1,
    what="the pursuit codec",
    command="python train/codec.py --model pursuit",
)

_UNITS = 2**12  # in a weight of 1


class PursuitWeights(NamedTuple):
    """A `network` in double precision, the `identifier` that reports name, and its `metadata`."""

    network: PursuitNetwork
    identifier: str
    metadata: dict[str, Any]


def save_weights(network: PursuitNetwork, path: Path, metadata: dict[str, Any]) -> None:
    """Round the weights of `network`, and write them atomically."""
    arrays = {}
    for name, values in network.state_dict().items():
        require(values.isfinite().all(), f"the training diverged: {name} is not finite")
        whole = (values * _UNITS).round().clamp(-(2**15), 2**15 - 1)
        arrays[name] = whole.numpy(force=True).astype("<i2")
    FORMAT.write(path, arrays, metadata)


def load_weights(path: Path = SHIPPED) -> PursuitWeights:
    """The weights in `path`."""
    stored = FORMAT.read(path)
    network = PursuitNetwork().double().requires_grad_(False)
    for name, parameter in network.state_dict().items():
        found = stored.arrays.get(name)
        if found is None or found.shape != parameter.shape or found.dtype != np.dtype("<i2"):
            raise FORMAT.damaged(path, f"{name!r} must be int16 of shape {list(parameter.shape)}")
        parameter.copy_(torch.from_numpy(found.astype(np.float64)) / _UNITS)
    return PursuitWeights(network=network, identifier=stored.identifier, metadata=stored.metadata)
