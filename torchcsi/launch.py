"""How this process was started: alone, by torchrun, or as a task of Slurm's srun.

Both launchers describe the job in environment variables. Slurm calls one `srun` within a job a
"step". Imports no torch.
"""

import os
import re
from dataclasses import dataclass

from torchcsi.checks import InputError

# The ports from which a Slurm step takes one. They lie below those that Linux hands out itself.
_FIRST_PORT = 20000
_NUM_PORTS = 10000
_PORTS_PER_JOB = 101  # shares no factor with _NUM_PORTS, so jobs in a row start at different ports


@dataclass(frozen=True)
class Launch:
    """This process's place in its job.

    Attributes:
        launcher: "torchrun" (or anything that sets its variables), "srun", or None if alone.
        rank: this process's number among the job's `size` processes.
        local_rank: its number among the `local_size` processes that see the same GPUs.
        node_rank: its host's number.
        address, port: where the process of rank 0 waits for the others.
    """

    launcher: str | None = None
    rank: int = 0
    size: int = 1
    local_rank: int = 0
    local_size: int = 1
    node_rank: int = 0
    address: str = "localhost"
    port: int = 0


def current_launch() -> Launch:
    """Read the environment. torchrun comes first, because srun may have started torchrun."""
    if "WORLD_SIZE" in os.environ:
        return _from_torchrun()
    # A batch script sees SLURM_NTASKS too, but only the tasks that srun starts are in a step.
    if _number("SLURM_STEP_NUM_TASKS", 1) > 1:
        return _from_srun()
    return Launch()


def _from_torchrun() -> Launch:
    size = _number("WORLD_SIZE", 1)
    return Launch(
        launcher="torchrun" if size > 1 else None,
        rank=_number("RANK", 0) if size > 1 else 0,
        size=size,
        local_rank=_number("LOCAL_RANK", 0),
        local_size=_number("LOCAL_WORLD_SIZE", 1),
        node_rank=_number("GROUP_RANK", 0),
        address=os.environ.get("MASTER_ADDR", ""),
        port=_number("MASTER_PORT", 0),
    )


def _from_srun() -> Launch:
    node_rank = _number("SLURM_NODEID", 0)
    local_rank = _number("SLURM_LOCALID", 0)
    tasks = tasks_per_node(os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    local_size = tasks[node_rank] if node_rank < len(tasks) else local_rank + 1
    if "SLURM_GPUS_PER_TASK" in os.environ or "gpu" in os.environ.get("SLURM_TRES_PER_TASK", ""):
        # Slurm shows each task only its own GPU.
        local_rank = 0
        local_size = 1
    # Steps that run at once on one host need different ports.
    port_offset = _PORTS_PER_JOB * _number("SLURM_JOB_ID", 0) + _number("SLURM_STEP_ID", 0)
    hosts = os.environ.get("SLURM_STEP_NODELIST", "localhost")
    return Launch(
        launcher="srun",
        rank=_number("SLURM_PROCID", 0),
        size=_number("SLURM_STEP_NUM_TASKS", 1),
        local_rank=local_rank,
        local_size=local_size,
        node_rank=node_rank,
        address=os.environ.get("MASTER_ADDR") or first_host(hosts),
        port=_number("MASTER_PORT", _FIRST_PORT + port_offset % _NUM_PORTS),
    )


def first_host(hosts: str) -> str:
    """The first of Slurm's list of hosts: "gpu07" for "gpu[07-09,12],login"."""
    first_of_each_range = re.sub(r"\[(\d+)[^\]]*\]", r"\1", hosts)
    return first_of_each_range.split(",")[0]


def tasks_per_node(counts: str) -> list[int]:
    """Slurm's counts of tasks, written out: [2, 2, 2, 1] for "2(x3),1"."""
    tasks = []
    for count, repeats in re.findall(r"(\d+)(?:\(x(\d+)\))?", counts):
        tasks += [int(count)] * int(repeats or 1)
    return tasks


def _number(variable: str, default: int) -> int:
    text = os.environ.get(variable) or str(default)
    try:
        return int(text)
    except ValueError:
        raise InputError(
            f"the environment variable {variable} is {text!r}; set it to a whole number or unset it"
        ) from None
