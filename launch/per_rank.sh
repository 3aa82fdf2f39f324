#!/usr/bin/env bash
# One rank, which is restarted if it fails. launch/store.py must be running at MASTER_ADDR.
#
#   RANK=0 WORLD_SIZE=4 MASTER_ADDR=ADDRESS [MASTER_PORT=29500] [MAX_RESTARTS=3] launch/per_rank.sh SCRIPT [ARGS...]
set -euo pipefail
: "${1:?give the script to run}" "${RANK:?this rank, from 0}" "${WORLD_SIZE:?the number of ranks}"
: "${MASTER_ADDR:?the address of the host that runs launch/store.py}"
export OMP_NUM_THREADS=${OMP_NUM_THREADS:-1}
exec python -m torch_asydagp.launcher --store=external --nnodes="$WORLD_SIZE" --node-rank="$RANK" \
  --master-addr="$MASTER_ADDR" --master-port="${MASTER_PORT:-29500}" --max-restarts="${MAX_RESTARTS:-3}" \
  --no-python env LOCAL_RANK="${LOCAL_RANK:-0}" python -u "$@"
