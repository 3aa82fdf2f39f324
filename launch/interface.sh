# shellcheck shell=bash
# Source this before a launcher other than asydagp-run, which does the same by itself. Unless
# GLOO_SOCKET_IFNAME is set, it becomes the interface that leads to MASTER_ADDR.
if [ -z "${GLOO_SOCKET_IFNAME:-}" ]; then
  GLOO_SOCKET_IFNAME=$(python -m torch_asydagp.launcher.interface "$MASTER_ADDR") || exit 2
  export GLOO_SOCKET_IFNAME
fi
