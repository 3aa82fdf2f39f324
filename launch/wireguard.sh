#!/usr/bin/env bash
# Join the sites of a job in a WireGuard network. Site 0 opens one UDP port, and the others only dial out.
# It needs root, wireguard-tools, and wireguard-go if the kernel has no WireGuard. Site N gets 10.88.0.(N + 1).
#
#   launch/wireguard.sh key N                   prints site N's public key, and keeps its private one
#   launch/wireguard.sh up N KEYS HOST[:PORT]   KEYS is a file of all public keys in order; HOST is site 0's address
#   launch/wireguard.sh down N
set -euo pipefail
usage="usage: $0 key N | up N KEYS HOST[:PORT] | down N"
fail() { echo "$0: $1" >&2 && exit 2; }
[[ ${2-} =~ ^(0|[1-9][0-9]?)$ ]] || fail "N is from 0 to 99. $usage"
site=$2 net=10.88.0 base=${WIREGUARD_DIR:-/etc/wireguard}/asydagp$2
umask 077

case $1 in
key)
  [[ -s $base.key ]] || wg genkey >"$base.key"
  wg pubkey <"$base.key"
  ;;
up)
  [[ $# == 4 ]] || fail "$usage"
  mapfile -t keys < <(sed 's/#.*//' "$3" | grep -aoE '[A-Za-z0-9+/]{43}=')
  [[ ${#keys[@]} -ge 2 && -z $(printf '%s\n' "${keys[@]}" | sort | uniq -d) ]] ||
    fail "$3 must be UTF-8 text with each site's key once"
  [[ ${keys[site]-} == "$(wg pubkey <"$base.key")" ]] || fail "key $site in $3, counted from 0, is not this site's"
  [[ $4 =~ :[0-9]+$ ]] && hub=$4 || hub=$4:51820
  {
    echo "[Interface]"
    echo "Address = $net.$((site + 1))/24"
    echo "PrivateKey = $(<"$base.key")"
    # Nothing from these addresses may leave but into the tunnel. So no other network gets an answer from them.
    for rule in "pref 8800 from $net.0/24 to $net.0/24 lookup main" "pref 8801 from $net.0/24 blackhole"; do
      printf 'PostUp = ip rule add %s\nPostDown = ip rule del %s\n' "$rule" "$rule"
    done
    if ((site)); then
      printf '[Peer]\nPublicKey = %s\nEndpoint = %s\nAllowedIPs = %s\n' "${keys[0]}" "$hub" "$net.0/24"
      echo "PersistentKeepalive = 15"  # It keeps the way back through a NAT open.
    else
      echo "ListenPort = ${hub##*:}"
      echo "PostUp = echo 1 >/proc/sys/net/ipv4/conf/%i/forwarding"  # The other sites reach each other through here.
      for ((other = 1; other < ${#keys[@]}; other++)); do
        printf '[Peer]\nPublicKey = %s\nAllowedIPs = %s\n' "${keys[other]}" "$net.$((other + 1))/32"
      done
    fi
  } >"$base.conf"
  wg-quick up "$base.conf"
  ;;
down) wg-quick down "$base.conf" ;;
*) fail "$usage" ;;
esac
