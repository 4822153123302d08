#!/usr/bin/env bash
# Run this on every host, with the same arguments but for HOST_RANK.
set -euo pipefail

if [ "$#" -lt 3 ]; then
  cat >&2 <<USAGE
usage: $0 FIRST_HOST HOSTS HOST_RANK [SCRIPT.py] [ARGUMENTS...]

  FIRST_HOST  the address of the host whose HOST_RANK is 0
  HOSTS       how many hosts there are
  HOST_RANK   this host's number, from 0

With no script it runs "actc train ARGUMENTS".
Environment: AGENTS_PER_HOST (1), PORT (29500), MAX_RESTARTS (0), GLOO_SOCKET_IFNAME.
USAGE
  exit 2
fi
first_host=$1 hosts=$2 host_rank=$3
shift 3
if [[ ${1:-} != *.py ]]; then
  set -- -m actc_torch train "$@"
fi

# gloo offers the address of the hostname, which is often loopback. Use the interface that leads to
# the first host instead; on that host itself, the one that has its address.
if [ -z "${GLOO_SOCKET_IFNAME:-}" ] && [ "$hosts" -gt 1 ] && command -v ip >/dev/null; then
  address=$first_host
  if [[ ! $address =~ ^[0-9.]+$ ]]; then
    address=$(getent ahostsv4 "$first_host" | awk 'NR == 1 { print $1 }') || true
  fi
  if [ -z "$address" ] || [[ $address == 127.* ]]; then
    echo "$first_host has no address that other hosts can reach. Give its IP address." >&2
    exit 2
  fi
  GLOO_SOCKET_IFNAME=$(ip -o -4 address show to "$address" | awk 'NR == 1 { print $2 }')
  if [ -z "$GLOO_SOCKET_IFNAME" ]; then
    GLOO_SOCKET_IFNAME=$(ip -o route get "$address" | sed 's/.* dev \([^ ]*\).*/\1/')
  fi
  export GLOO_SOCKET_IFNAME
fi

exec torchrun --nnodes "$hosts" --node-rank "$host_rank" --nproc-per-node "${AGENTS_PER_HOST:-1}" \
  --master-addr "$first_host" --master-port "${PORT:-29500}" --max-restarts "${MAX_RESTARTS:-0}" "$@"
