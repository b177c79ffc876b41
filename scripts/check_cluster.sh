#!/usr/bin/env bash
# Runs sweeps and training under a real Slurm and torchrun, on two hosts made of network namespaces.
#
#     sudo apt-get install slurmctld slurmd slurm-client iproute2
#     sudo env PATH="$PATH" scripts/check_cluster.sh [CHECK ...]
#
# It needs Linux, root, and torchcsi's environment with the extra 'train' on the PATH. The checks
# are the functions check_NAME below; without arguments all of them run. The two hosts can reach
# only each other, so their Slurm needs no authentication. Everything is removed at the end.
set -euo pipefail
cd "$(dirname "$0")/.."

work=$(mktemp -d)
namespace=torchcsi$$
export SLURM_CONF=$work/slurm.conf OMP_NUM_THREADS=1 PYTHONPATH=$PWD
own=$work/own # on each host this is another folder: $work/host1 or $work/host2

SIZES="--num-subcarriers 128 --num-antennas 4 --num-taps 16 --device cpu"
SWEEP="$SIZES --methods tracker $work/logged.py:logged --figures snr --snrs 10 --trials 16"
TRAINING="$SIZES --overhead 0.4 --learn symbols --batch-size 4 --steps 80 --validate-every 4
    --validation-trials 4 --test-trials 4 --test-snrs 20"

# The cluster.

on() { # on HOST COMMAND ...: with that host's network, its name and its own folder
    local host=$1
    shift
    # Unlike `ip netns exec`, nsenter leaves /sys as it is, and slurmd reads it.
    nsenter --net="/run/netns/$namespace-$host" unshare --uts --mount bash -ec '
        hostname "$1"
        mount --bind "$2/hosts" /etc/hosts
        mount --bind "$2/$1" "$2/own"
        exec "${@:3}"' on "$host" "$work" "$@"
}

wait_until() {
    local deadline=$((SECONDS + 300))
    until "$@"; do
        ((SECONDS < deadline)) || fail "timed out waiting for: $*"
        sleep 0.1
    done
}

fail() {
    echo "FAILED: $*" >&2
    tail -n 12 "$work"/*.log >&2
    exit 1
}

take_down() {
    for host in host1 host2; do
        ip netns pids "$namespace-$host" 2>/dev/null | xargs -r kill -KILL || true
        ip netns delete "$namespace-$host" 2>/dev/null || true
    done
    rm -rf "$work"
}

both_hosts_idle() {
    sleep 1
    ! grep -q "initialization failed\|fatal" "$work"/slurm*.log || fail "Slurm did not start"
    [[ $(on host1 sinfo -h -t idle -o %D 2>/dev/null) == 2 ]]
}

set_up() {
    mkdir -p "$own" "$work"/{host1,host2,state}
    printf '127.0.0.1 localhost\n10.77.0.1 host1\n10.77.0.2 host2\n' >"$work/hosts"
    ip netns add "$namespace-host1"
    ip netns add "$namespace-host2"
    ip -n "$namespace-host1" link add eth0 type veth peer name eth0 netns "$namespace-host2"
    for n in 1 2; do
        ip -n "$namespace-host$n" address add "10.77.0.$n/24" dev eth0
        ip -n "$namespace-host$n" link set lo up
        ip -n "$namespace-host$n" link set eth0 up
    done
    cat >"$SLURM_CONF" <<END
ClusterName=check
SlurmctldHost=host1
SlurmUser=root
AuthType=auth/none
CredType=cred/none
MpiDefault=none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
MessageTimeout=60
MailProg=/bin/true
StateSaveLocation=$work/state
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$own/slurmd.pid
SlurmdSpoolDir=$own
NodeName=host[1-2] CPUs=2
PartitionName=all Nodes=ALL Default=YES State=UP
END
    on host1 slurmctld -D >"$work/slurmctld.log" 2>&1 &
    disown
    for host in host1 host2; do
        on $host slurmd -D >"$work/slurmd-$host.log" 2>&1 &
        disown
    done
    wait_until both_hosts_idle
}

# Sweeps. The method `logged` writes down on which host it met which pilots.

write_the_logged_method() {
    cat >"$work/logged.py" <<'END'
import os, socket, time

def logged(y, theta):
    calls = os.environ["CALLS"]
    with open(calls, "a") as file:
        print(socket.gethostname(), f"{y.abs().sum():.3f}", file=file)
    while os.path.exists(calls + ".hold") and os.path.getsize(calls) > 80:
        time.sleep(0.1)
    return theta.adjoint(y) / theta.num_pilots
END
}

expect_the_local_samples() { # FOLDER
    if [[ ! -e $work/local ]]; then
        CALLS=$work/local.calls python eval/nmse.py $SWEEP --processes 1 --out "$work/local" \
            >"$work/local.log" 2>&1 || fail "the local sweep"
    fi
    python -c 'import json, sys
local, found = (json.load(open(f"{x}/nmse.json"))["points"] for x in sys.argv[1:])
sys.exit(local != found)' "$work/local" "$1" || fail "$1 differs from the local sweep"
}

expect_each_block_once() {
    blocks() { cut -d ' ' -f 2 "$1" | sort; }
    [[ $(blocks "$CALLS") == $(blocks "$work/local.calls") ]] || fail "blocks were repeated or lost"
    grep -q host1 "$CALLS" && grep -q host2 "$CALLS" || fail "one host did nothing"
    cut -d ' ' -f 1 "$CALLS" | sort | uniq -c | awk '{print "    " $2 " did " $1 " blocks"}'
}

check_srun_sweep() {
    on host1 srun -N 2 -n 2 python eval/nmse.py $SWEEP --out "$own/srun" >"$log" 2>&1 || fail srun
    expect_the_local_samples "$work/host1/srun"
    expect_each_block_once
    [[ ! -e $work/host2/srun ]] || fail "the second task wrote results too"
}

check_torchrun_sweep() {
    local started=()
    for rank in 0 1; do
        on "host$((rank + 1))" torchrun --nnodes 2 --node-rank $rank --nproc-per-node 1 \
            --master-addr host1 --master-port 29500 \
            eval/nmse.py $SWEEP --out "$own/torchrun" >>"$log" 2>&1 &
        started+=($!)
    done
    for pid in "${started[@]}"; do wait "$pid" || fail torchrun; done
    expect_the_local_samples "$work/host1/torchrun"
    expect_each_block_once
}

check_cancelled_batch_job() {
    local submit="sbatch --nodes 2 --ntasks-per-node 1 --output $log --open-mode append"
    touch "$CALLS.hold"
    job=$(on host1 $submit --parsable scripts/sweep.sbatch $SWEEP --out "$work/batch")
    wait_until test -e "$work/batch/nmse.partial/block-0-3.json"
    on host1 scancel "$job"
    wait_until both_hosts_idle
    rm "$CALLS.hold"
    on host1 $submit --wait scripts/sweep.sbatch $SWEEP --out "$work/batch" >/dev/null || fail sbatch
    grep resuming "$log" || fail "the second job did not resume"
    expect_the_local_samples "$work/batch"
}

# Training.

check_srun_training() {
    on host1 srun -n 2 python train/pilots.py $TRAINING --devices 2 --out "$work/unbroken" \
        >"$log" 2>&1 || fail "srun -n 2"
}

leave_a_checkpoint_on_host1() { # NAME
    on host1 srun -N 2 -n 2 --job-name "$1" python train/pilots.py $TRAINING --num-nodes 2 \
        --out "$own/$1" >"$log" 2>&1 &
    local srun=$!
    wait_until test -e "$work/host1/$1/last.ckpt"
    on host1 scancel --signal TERM --name "$1"
    wait $srun || true
    grep -q "Stopped at step" "$log" || fail "the training did not stop early"
    [[ ! -e $work/host2/$1/last.ckpt ]] || fail "the hosts share a folder"
}

check_resumed_training() {
    [[ -e $work/unbroken ]] || check_srun_training
    leave_a_checkpoint_on_host1 resumed
    on host1 srun -N 2 -n 2 python train/pilots.py $TRAINING --num-nodes 2 --out "$own/resumed" \
        >>"$log" 2>&1 || fail "the resumed training"
    grep -o "resuming.*" "$log" || fail "the training did not resume"
    python -c 'import sys, numpy as np
unbroken, resumed = (np.load(f"{x}/design.npz")["pilots"] for x in sys.argv[1:])
sys.exit(not np.array_equal(unbroken, resumed))' "$work/unbroken" "$work/host1/resumed" ||
        fail "the resumed design differs from the unbroken one"
}

check_training_without_a_launcher() {
    [[ -e $work/host1/resumed ]] || leave_a_checkpoint_on_host1 resumed
    local started=()
    for rank in 0 1; do
        MASTER_ADDR=host1 MASTER_PORT=29501 NODE_RANK=$rank on "host$((rank + 1))" timeout 300 \
            python train/pilots.py $TRAINING --num-nodes 2 --out "$own/resumed" >>"$log" 2>&1 &
        started+=($!)
    done
    for pid in "${started[@]}"; do wait "$pid" || true; done
    [[ $(grep -c "do not see the same checkpoint" "$log") == 2 ]] || fail "it was not refused"
}

checks=(srun_sweep torchrun_sweep cancelled_batch_job)
checks+=(srun_training resumed_training training_without_a_launcher)
(($# == 0)) || checks=("$@")

trap take_down EXIT
set_up
write_the_logged_method
for name in "${checks[@]}"; do
    log=$work/$name.log
    export CALLS=$work/$name.calls
    started_at=$SECONDS
    "check_$name"
    echo "ok: $name ($((SECONDS - started_at)) s)"
done
