#!/usr/bin/env bash
# A sweep on several hosts. In the checkout, with torchcsi's environment active:
#     sbatch scripts/sweep.sbatch --trials 10000 --out results/large
# A job that is requeued or submitted again resumes, if --out is on a shared file system.
# For GPUs, ask for one task per GPU: --ntasks-per-node=4 --gpus-per-task=1.
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=16
#SBATCH --time=02:00:00
#SBATCH --requeue
set -euo pipefail

export OMP_NUM_THREADS=1
srun python eval/nmse.py "$@"
