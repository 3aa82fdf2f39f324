#!/usr/bin/env bash
# One launcher a task, each with NPROC ranks (1) that it restarts if they fail. The batch step holds the store.
#
#   sbatch [--nodes=4] launch/slurm.sbatch SCRIPT [ARGS...]     with the environment active
#SBATCH --job-name=asydagp
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=4
#SBATCH --time=01:00:00
#SBATCH --no-kill
set -euo pipefail
MASTER_ADDR=${MASTER_ADDR:-$(hostname -I | cut -d' ' -f1)}
export ASYDAGP_SECRET=${ASYDAGP_SECRET:-$(python -c 'import secrets; print(secrets.token_hex())')}
cpus=$((SLURM_CPUS_PER_TASK / ${NPROC:-1}))
export OMP_NUM_THREADS=$((cpus > 0 ? cpus : 1))
exec 3< <(exec python -m torch_asydagp.launcher --store=only --master-port=0)
store=$!
trap 'kill "$store"' EXIT
read -r port <&3
# shellcheck disable=SC2016  # Each task expands its own place.
srun --kill-on-bad-exit=0 --no-kill --wait=0 --cpus-per-task="$SLURM_CPUS_PER_TASK" \
  bash -c 'exec python -m torch_asydagp.launcher --node-rank="$SLURM_PROCID" "$@"' task \
  --store=external --master-addr="$MASTER_ADDR" --master-port="$port" --nnodes="$SLURM_NTASKS" \
  --nproc-per-node="${NPROC:-1}" --max-restarts="${MAX_RESTARTS:-3}" "$@"
