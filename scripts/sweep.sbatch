#!/usr/bin/env bash
# A sweep on several hosts. From the checkout: sbatch scripts/sweep.sbatch --trials 10000
# A requeued job resumes, provided that --out is on a shared file system.
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=16
#SBATCH --time=02:00:00
#SBATCH --requeue
set -euo pipefail

head=$(scontrol show hostnames "$SLURM_JOB_NODELIST" | head -n 1)
# With GPUs, request them above and use --nproc-per-node gpu.
# Since Slurm 22.05, srun may not inherit --cpus-per-task from the job.
srun --cpus-per-task "$SLURM_CPUS_PER_TASK" \
    .venv/bin/torchrun --nnodes "$SLURM_JOB_NUM_NODES" --nproc-per-node "$SLURM_CPUS_PER_TASK" \
    --rdzv-backend c10d --rdzv-endpoint "$head:29500" --rdzv-id "$SLURM_JOB_ID" \
    eval/nmse.py "$@"
