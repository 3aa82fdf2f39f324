#!/usr/bin/env bash
# All ranks on this machine, under one torchrun. If one fails, torchrun ends the others.
#
#   [NPROC=4] launch/local.sh SCRIPT [ARGS...]
set -euo pipefail
: "${1:?usage: [NPROC=4] $0 SCRIPT [ARGS...]}"
export OMP_NUM_THREADS=${OMP_NUM_THREADS:-1}
exec torchrun --standalone --local-addr=127.0.0.1 --nproc-per-node="${NPROC:-4}" -- "$@"
