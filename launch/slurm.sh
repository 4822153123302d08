#!/usr/bin/env bash
# From the checkout, with the environment activated:
#   sbatch --nodes 8 launch/slurm.sh --dataset fashion-mnist --data-dir /shared/fashion-mnist
#SBATCH --job-name=actc
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=4
#SBATCH --signal=TERM@120
#SBATCH --requeue
set -euo pipefail

# Slurm sends SIGTERM two minutes before the time limit, and the agents save. A requeued job keeps
# its id, and so resumes from its own folder.
first_host=$(scontrol show hostnames "$SLURM_JOB_NODELIST" | sed -n 1p)
export PORT=$((20000 + SLURM_JOB_ID % 10000))
export OMP_NUM_THREADS=${SLURM_CPUS_PER_TASK:-1}

# shellcheck disable=SC2016  # each node expands its own SLURM_NODEID
srun bash -c 'exec launch/multi_host.sh "$1" "$SLURM_JOB_NUM_NODES" "$SLURM_NODEID" "${@:2}"' \
  actc "$first_host" --out "runs/slurm-$SLURM_JOB_ID" --resume "$@"
