"""Who starts the processes of a training run: torchrun, srun, or Lightning itself."""

import os
from dataclasses import dataclass

from lightning.pytorch.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    TorchElasticEnvironment,
)

from torchcsi.checks import require
from torchcsi.launch import Launch, current_launch


@dataclass(frozen=True)
class Cluster:
    """The processes of a training run, as this one sees them.

    Attributes:
        environment: tells Lightning the ranks.
        local_size: the number of processes on this host.
        is_first: whether this process has rank 0, and so writes the files.
        is_running: whether all processes have started. Otherwise Lightning will start them.
    """

    environment: ClusterEnvironment
    local_size: int
    is_first: bool
    is_running: bool


def find_cluster(devices: int, num_nodes: int) -> Cluster:
    """The processes of a run with `devices` of them on each of `num_nodes` hosts.

    The size of a step's batch depends on their number, so a launcher must have started that many.
    """
    launch = current_launch()
    # Lightning gives its own processes most of torchrun's variables, so ask for torchrun itself.
    if launch.launcher == "srun" or TorchElasticEnvironment.detect():
        require(
            launch.size == devices * num_nodes,
            f"--devices {devices} and --num-nodes {num_nodes} make {devices * num_nodes} "
            f"processes, but {launch.launcher or 'torchrun'} started {launch.size}; "
            "pass the processes per host as --devices, and the hosts as --num-nodes",
        )
        return Cluster(_Launched(launch), launch.local_size, launch.rank == 0, is_running=True)

    require(
        num_nodes == 1 or "MASTER_ADDR" in os.environ,
        "several hosts need srun, torchrun, or MASTER_ADDR and NODE_RANK on each",
    )
    environment = LightningEnvironment()
    is_first = environment.node_rank() == 0 and environment.local_rank() == 0
    return Cluster(environment, devices, is_first, is_running=False)


class _Launched(ClusterEnvironment):
    """Processes that a launcher placed on the hosts in any way.

    Lightning's own class for Slurm refuses `srun -n 2`, as it wants --ntasks-per-node.
    """

    def __init__(self, launch: Launch) -> None:
        self._launch = launch

    @property
    def creates_processes_externally(self) -> bool:
        return True

    @property
    def main_address(self) -> str:
        return self._launch.address

    @property
    def main_port(self) -> int:
        return self._launch.port

    @staticmethod
    def detect() -> bool:
        return current_launch().size > 1

    def world_size(self) -> int:
        return self._launch.size

    def global_rank(self) -> int:
        return self._launch.rank

    def local_rank(self) -> int:
        return self._launch.local_rank

    def node_rank(self) -> int:
        return self._launch.node_rank

    def set_world_size(self, size: int) -> None:
        """The launcher has settled it."""

    def set_global_rank(self, rank: int) -> None:
        """The launcher has settled it."""
