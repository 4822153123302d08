#!/usr/bin/env bash
# With the environment activated, and the arguments of `actc train` or a script with its own:
#   sbatch --nodes 8 launch/slurm.sh --dataset fashion-mnist --data-dir /shared/fashion-mnist
#   sbatch --nodes 8 --gpus-per-node 4 launch/slurm.sh train.py
# Environment: FIRST_HOST (the first node's name), PORT (from the job's id), AGENTS_PER_HOST (one
# for each GPU, or 1), MAX_RESTARTS, and RUN_FOLDER (from the job's name and arguments). The job gets
# a secret of its own, unless ACTC_SECRET or ACTC_SECRET_FILE is set.
#SBATCH --job-name=actc
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=4
#SBATCH --signal=TERM@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

first_host=${FIRST_HOST:-$(scontrol show hostnames "$SLURM_JOB_NODELIST" | sed -n 1p)}
port=${PORT:-$((20000 + SLURM_JOB_ID % 10000))}
agents=${AGENTS_PER_HOST:-${SLURM_GPUS_ON_NODE:-1}}
cores=${SLURM_CPUS_PER_TASK:-1}
export OMP_NUM_THREADS=$((cores > agents ? cores / agents : 1))

# srun hands the secret to the nodes as a variable, which no list of processes shows.
if [ -z "${ACTC_SECRET:-}${ACTC_SECRET_FILE:-}" ]; then
  ACTC_SECRET=$(od -An -N16 -tx1 /dev/urandom | tr -d ' \n')
fi
export ACTC_SECRET SLURM_EXPORT_ENV=ALL # also after sbatch --export=NONE

if [[ ${1:-} != *.py ]]; then
  # Not the job's id: the same job, submitted again, has another and should go on where it was.
  digest=$(printf '%s\0' "${SLURM_ARRAY_TASK_ID:-}" "$@" | cksum | cut -d ' ' -f 1)
  folder=${RUN_FOLDER:-runs/${SLURM_JOB_NAME:-actc}-$digest}
  set -- train --out "$folder" --resume "$@"
fi
if [ -n "${MAX_RESTARTS:-}" ]; then
  set -- --max-restarts "$MAX_RESTARTS" "$@"
fi

status=0
# shellcheck disable=SC2016  # each node expands its own SLURM_NODEID
srun --cpus-per-task "$cores" sh -c 'exec actc launch --host "$SLURM_NODEID" "$@"' actc \
  --join "$first_host:$port" --hosts "$SLURM_JOB_NUM_NODES" --agents-per-host "$agents" "$@" ||
  status=$?

# Two minutes before the time limit Slurm sends SIGTERM to the agents, but not to this script. They
# save and end with 143. Slurm would not requeue by itself. scancel ends this script too.
if [ "$status" -eq 143 ]; then
  scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
