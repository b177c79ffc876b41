"""Uses Sionna without leaving a trace in any global state."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

from torchcsi.checks import missing_extra


def draw_seed(generator: torch.Generator) -> int:
    """A seed for `seeded_sionna`, from a generator on any device."""
    return int(torch.randint(2**62, (), generator=generator, device=generator.device))


@contextmanager
def seeded_sionna(seed: int) -> Iterator[torch.Generator]:
    """Import Sionna, and let it draw from `seed`, on the CPU and in single precision.

    Yields the generator that Sionna draws from. Afterwards Sionna's settings and all generators
    are as they were. Sionna's own `config.seed` would reseed PyTorch's global ones.
    """
    config = _import_sionna().config
    device = config.device
    precision = config.precision
    stream = config.torch_rng("cpu")
    state = stream.get_state()
    try:
        config.device = "cpu"
        config.precision = "single"
        stream.manual_seed(seed)
        with torch.random.fork_rng(devices=[]):
            yield stream
    finally:
        config.device = device
        config.precision = precision
        stream.set_state(state)


def _import_sionna() -> Any:
    """`sionna.phy`, whose first import reseeds the global generators of the CPU and every GPU."""
    first = "sionna.phy" not in sys.modules
    gpus = range(torch.cuda.device_count()) if first and torch.cuda.is_available() else []
    with torch.random.fork_rng(devices=gpus):
        try:
            import sionna.phy
        except ImportError:
            raise missing_extra("a 3GPP channel", "sionna") from None
    return sionna.phy
