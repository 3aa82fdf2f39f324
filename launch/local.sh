#!/usr/bin/env bash
# All ranks on this machine. If one fails, the others are ended.
#
#   [NPROC=4] launch/local.sh SCRIPT [ARGS...]
set -euo pipefail
: "${1:?usage: [NPROC=4] $0 SCRIPT [ARGS...]}"
export OMP_NUM_THREADS=${OMP_NUM_THREADS:-1}
exec python -m torch_asydagp.launcher --nproc-per-node="${NPROC:-4}" --max-restarts=0 --fail-together "$@"
