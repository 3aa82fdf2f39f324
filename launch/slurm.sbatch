#!/usr/bin/env bash
# UNTESTED: a template that has never run on a Slurm cluster. One rank a task, each restarted on failure.
#
#   sbatch launch/slurm.sbatch SCRIPT [ARGS...]     from the repository, with its environment active
#SBATCH --job-name=asydagp
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=4
#SBATCH --time=01:00:00
#SBATCH --no-kill
set -euo pipefail
MASTER_ADDR=$(hostname -I | cut -d' ' -f1)
export MASTER_ADDR MASTER_PORT=$((20000 + SLURM_JOB_ID % 10000)) WORLD_SIZE=$SLURM_NTASKS
export OMP_NUM_THREADS=$SLURM_CPUS_PER_TASK
python launch/store.py &
trap 'kill $!' EXIT
# shellcheck disable=SC2016  # Each task expands its own variables.
srun --kill-on-bad-exit=0 --no-kill --wait=0 \
  bash -c 'RANK=$SLURM_PROCID LOCAL_RANK=$SLURM_LOCALID exec launch/per_rank.sh "$@"' task "$@"
