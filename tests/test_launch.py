"""Processes that torchrun or Slurm started. scripts/check_cluster.sh tries the real launchers."""

import os
import socket
import subprocess
import sys
from ast import literal_eval

import pytest
from dice import Dice, run_dice
from problems import ROOT

from torchcsi.launch import Launch, current_launch, first_host, tasks_per_node

STEP = {
    "SLURM_JOB_ID": "7",
    "SLURM_STEP_ID": "1",
    "SLURM_STEP_NUM_TASKS": "5",
    "SLURM_STEP_NODELIST": "gpu[07-09]",
    "SLURM_STEP_TASKS_PER_NODE": "2(x2),1",
    "SLURM_PROCID": "3",
    "SLURM_NODEID": "1",
    "SLURM_LOCALID": "1",
}
TWO_TASKS = """
import sys, torchcsi as tc
from dice import Dice, run_dice
from torchcsi.launch import current_launch
folder, rank = sys.argv[1], current_launch().rank
shared = Dice()
rows = run_dice(shared, f"{folder}/host{rank}").rows()
apart = Dice(scale=3 + rank)
run_dice(apart, f"{folder}/apart{rank}")
try:
    run_dice(apart, f"{folder}/same")
except tc.InputError as error:
    print(repr((shared.measured, rows, len(apart.measured), str(error))))
"""


def launch_in(monkeypatch, variables):
    monkeypatch.setattr(os, "environ", variables)
    return current_launch()


def test_sruns_variables_give_the_rank_and_the_meeting_place(monkeypatch):
    assert launch_in(monkeypatch, STEP) == Launch("srun", 3, 5, 1, 2, 1, "gpu07", 20708)
    own_gpu = launch_in(monkeypatch, STEP | {"SLURM_GPUS_PER_TASK": "1"})
    assert (own_gpu.local_rank, own_gpu.local_size) == (0, 1)


def test_a_batch_script_is_alone_and_torchrun_comes_before_srun(monkeypatch):
    assert launch_in(monkeypatch, {"SLURM_NTASKS": "4", "SLURM_PROCID": "0"}).size == 1
    assert launch_in(monkeypatch, STEP | {"WORLD_SIZE": "1"}).size == 1
    inner = launch_in(monkeypatch, STEP | {"WORLD_SIZE": "10", "RANK": "7"})
    assert (inner.launcher, inner.rank, inner.size) == ("torchrun", 7, 10)


@pytest.mark.parametrize(
    ("hosts", "first"),
    [("a,b", "a"), ("n[3,5-7],m", "n3"), ("r[1-2]n[08-10].ib", "r1n08.ib"), ("x,n[1-2]", "x")],
)
def test_the_first_of_slurms_hosts(hosts, first):
    assert first_host(hosts) == first


def test_slurms_counts_of_tasks():
    assert tasks_per_node("16(x2),3,1(x2)") == [16, 16, 3, 1, 1]


def test_sruns_tasks_share_a_run_unless_they_were_given_different_ones(tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    variables = os.environ | STEP | {"SLURM_STEP_NUM_TASKS": "2", "MASTER_PORT": str(port)}
    variables |= {"SLURM_STEP_NODELIST": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo"}
    variables |= {"PYTHONPATH": f"{ROOT}:{ROOT / 'tests'}", "CUDA_VISIBLE_DEVICES": ""}
    tasks = [
        subprocess.Popen(
            [sys.executable, "-c", TWO_TASKS, tmp_path],
            env=variables | {"SLURM_PROCID": str(rank)},
            stdout=subprocess.PIPE,
        )
        for rank in range(2)
    ]
    printed = [task.communicate(timeout=200)[0] for task in tasks]
    measured, rows, measured_apart, refusals = zip(
        *map(literal_eval, map(bytes.decode, printed)), strict=True
    )

    alone = Dice()
    assert rows[0] == rows[1] == run_dice(alone, None).rows()
    assert sorted(measured[0] + measured[1]) == sorted(alone.measured)
    assert len(measured[0]) == 3
    assert measured_apart == (6, 6)
    assert all("scale was 3 and is now 4" in refusal for refusal in refusals)
    assert {x.name for x in tmp_path.iterdir()} == {"host0", "apart0", "apart1"}
