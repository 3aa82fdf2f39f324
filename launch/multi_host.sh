#!/usr/bin/env bash
# Run this on each host. MASTER_ADDR is the host with NODE_RANK=0. If a rank fails, its host's others are ended.
#
#   NNODES=3 NODE_RANK=0 MASTER_ADDR=ADDRESS [MASTER_PORT=29500] [NPROC=1] launch/multi_host.sh SCRIPT [ARGS...]
set -euo pipefail
: "${1:?give the script to run}" "${NNODES:?the number of hosts}" "${NODE_RANK:?this host, from 0}"
: "${MASTER_ADDR:?the address of the host with NODE_RANK=0}"
export OMP_NUM_THREADS=${OMP_NUM_THREADS:-1}
exec python -m torch_asydagp.launcher --nnodes="$NNODES" --node-rank="$NODE_RANK" --nproc-per-node="${NPROC:-1}" \
  --master-addr="$MASTER_ADDR" --master-port="${MASTER_PORT:-29500}" --max-restarts=0 --fail-together "$@"
