#!/usr/bin/env bash
# All ranks on this machine, each under its own launcher, so that a crash takes down only that rank.
# It succeeds if every rank does in the end.
#
#   [NPROC=4] [MAX_RESTARTS=3] launch/resilient.sh SCRIPT [ARGS...]
set -euo pipefail
: "${1:?usage: [NPROC=4] $0 SCRIPT [ARGS...]}"
here=$(dirname "$0")
export WORLD_SIZE=${NPROC:-4} MASTER_ADDR=127.0.0.1 MASTER_PORT
launchers=()
exec 3< <(echo "$BASHPID" && exec python "$here/store.py" 0)
read -r store <&3
trap 'kill "$store" "${launchers[@]}" 2>/dev/null || true; wait' EXIT
read -r MASTER_PORT <&3
for ((rank = 0; rank < WORLD_SIZE; rank++)); do
  RANK=$rank LOCAL_RANK=$rank "$here/per_rank.sh" "$@" &
  launchers+=($!)
done
status=0
for rank in "${!launchers[@]}"; do
  wait "${launchers[rank]}" || status=$?
  unset "launchers[rank]"
done
exit "$status"
