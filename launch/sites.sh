#!/usr/bin/env bash
# Run an example as separate sites on this machine. Each gets the command that it would run on a machine of its own.
#
#   [SITES=4] [PORT=29400] launch/sites.sh SCRIPT [ARGS...]
set -euo pipefail
: "${1:?usage: [SITES=4] [PORT=29400] $0 SCRIPT [ARGS...]}"
export OMP_NUM_THREADS=${OMP_NUM_THREADS:-1}
export PYTHONPATH=$(cd "$(dirname "$0")/.." && pwd)${PYTHONPATH:+:$PYTHONPATH}  # The examples import each other.
export ASYDAGP_SECRET=$(python -c 'import secrets; print(secrets.token_hex())')
sites=()
trap 'kill "${sites[@]}" 2>/dev/null || true' EXIT
for ((site = 0; site < ${SITES:-4}; site++)); do
  python -m torch_asydagp.launcher --nnodes="${SITES:-4}" --node-rank=$site --rdzv-endpoint="127.0.0.1:${PORT:-29400}" "$@" &
  sites+=($!)
done
for _ in "${sites[@]}"; do wait -n; done
