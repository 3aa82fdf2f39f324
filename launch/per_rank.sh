#!/usr/bin/env bash
# One rank under a torchrun of its own, which restarts it if it fails. The other ranks keep running.
# launch/store.py must be running at MASTER_ADDR.
#
#   RANK=0 WORLD_SIZE=4 MASTER_ADDR=ADDRESS [MASTER_PORT=29500] [MAX_RESTARTS=3] launch/per_rank.sh SCRIPT [ARGS...]
set -euo pipefail
: "${1:?give the script to run}" "${RANK:?this rank, from 0}" "${WORLD_SIZE:?the number of ranks}"
: "${MASTER_ADDR:?the address of the host that runs launch/store.py}"
# shellcheck source=launch/interface.sh
source "$(dirname "$0")/interface.sh"
export OMP_NUM_THREADS=${OMP_NUM_THREADS:-1}
# torchrun sees a job of one, so the real job's settings go on after its own. With USE_AGENT_STORE rank 0
# does not host the store. With LAZY_INIT a restarted rank's init_process_group waits for nobody.
exec torchrun --standalone --local-addr=127.0.0.1 --max-restarts="${MAX_RESTARTS:-3}" --no-python -- \
  env RANK="$RANK" WORLD_SIZE="$WORLD_SIZE" LOCAL_RANK="${LOCAL_RANK:-0}" \
  MASTER_ADDR="$MASTER_ADDR" MASTER_PORT="${MASTER_PORT:-29500}" \
  TORCHELASTIC_USE_AGENT_STORE=True TORCH_GLOO_LAZY_INIT=1 python -u "$@"
