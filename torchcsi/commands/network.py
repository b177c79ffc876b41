"""`torchcsi network`."""

from dataclasses import dataclass
from typing import Any, ClassVar

from torchcsi.commands.common import RunFlags, show
from torchcsi.comparisons.network.options import QUICK_NETWORK, NetworkOptions, check_unused
from torchcsi.options import field_names


@dataclass(frozen=True, kw_only=True)
class NetworkFlags(NetworkOptions, RunFlags):
    """Compare codecs by the throughput of a network of cells, as 3GPP does."""

    EVERYDAY: ClassVar[tuple[str, ...]] = (
        "scenario",
        "sites",
        "drops",
        "codecs",
        "bits",
        "rank",
        "traffic",
        "load",
        "seed",
        "out",
        "quick",
    )
    EXAMPLES: ClassVar[tuple[str, ...]] = (
        "--quick",
        "--codecs etype2 my_codec.py:MyCodec --bits 124 544 --traffic full-buffer ftp",
    )
    QUICK: ClassVar[dict[str, Any]] = QUICK_NETWORK

    processes: int | None = None
    """Processes that share the work on this host's CPU, each with a whole drop in memory: 1."""
    quick: bool = False
    """One site and a fraction of the time, to see that everything runs."""

    def run(self) -> None:
        from torchcsi.comparisons.network.plan import simulate_network

        check_unused(self.unused_in("network"))
        options = {name: getattr(self, name) for name in field_names(NetworkOptions)}
        show(simulate_network(**options, **self.running), self.out)
