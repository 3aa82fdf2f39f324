#!/usr/bin/env bash
# All ranks on this machine. One that fails is restarted alone. It succeeds if every rank does in the end.
#
#   [NPROC=4] [MAX_RESTARTS=3] launch/resilient.sh SCRIPT [ARGS...]
set -euo pipefail
: "${1:?usage: [NPROC=4] $0 SCRIPT [ARGS...]}"
export OMP_NUM_THREADS=${OMP_NUM_THREADS:-1}
exec python -m torch_asydagp.launcher --nproc-per-node="${NPROC:-4}" --max-restarts="${MAX_RESTARTS:-3}" "$@"
