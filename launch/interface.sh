# shellcheck shell=bash
# Sourced by the other scripts. Left alone, gloo listens where the host's name resolves, which is often
# loopback. So unless GLOO_SOCKET_IFNAME is set, use the interface that leads to MASTER_ADDR.
if [ -z "${GLOO_SOCKET_IFNAME:-}" ] && command -v ip >/dev/null; then
  address=$(python -c 'import socket, sys; print(socket.gethostbyname(sys.argv[1]))' "$MASTER_ADDR")
  if [[ $address == 127.* && $MASTER_ADDR != 127.* && $MASTER_ADDR != localhost ]]; then
    echo "$MASTER_ADDR resolves to $address here, which other hosts cannot reach." \
      "Set MASTER_ADDR to its IP address, or set GLOO_SOCKET_IFNAME." >&2
    exit 2
  fi
  source_address=$(ip -o route get "$address" | sed -n 's/.* src \([^ ]*\).*/\1/p')
  GLOO_SOCKET_IFNAME=$(ip -o address show to "$source_address" | awk '{print $2; exit}')
  export GLOO_SOCKET_IFNAME
fi
