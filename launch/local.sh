#!/usr/bin/env bash
# Run one of the examples with all ranks on this machine. If one fails, the others are ended.
#
#   [NPROC=4] launch/local.sh SCRIPT [ARGS...]
set -euo pipefail
: "${1:?usage: [NPROC=4] $0 SCRIPT [ARGS...]}"
export OMP_NUM_THREADS=${OMP_NUM_THREADS:-1}
export PYTHONPATH=$(cd "$(dirname "$0")/.." && pwd)${PYTHONPATH:+:$PYTHONPATH}  # The examples import each other.
exec python -m torch_asydagp.launcher --nproc-per-node="${NPROC:-4}" --max-restarts=0 --fail-together "$@"
