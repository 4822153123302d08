#!/usr/bin/env bash
# For those who start all hosts from one script. Run it on each, with its own HOST_RANK.
set -euo pipefail

if [ "$#" -lt 3 ]; then
  cat >&2 <<USAGE
usage: $0 FIRST_HOST HOSTS HOST_RANK [--insecure] [SCRIPT.py] [ARGUMENTS...]

  FIRST_HOST  the address of the host whose HOST_RANK is 0
  HOSTS       how many hosts there are
  HOST_RANK   this host's number, from 0

With no script it runs "actc train ARGUMENTS".
Give every host the same ACTC_SECRET. If host 0 has none, it makes one and prints it.
With --insecure on every host the job has no secret, and anyone who reaches it can join.
Environment: AGENTS_PER_HOST (1), PORT (29500), MAX_RESTARTS (as for actc launch).
USAGE
  exit 2
fi
first_host=$1 hosts=$2 host_rank=$3
shift 3
if [ "${1:-}" = --insecure ]; then
  export ACTC_INSECURE=1
  shift
fi
if [[ ${1:-} != *.py ]]; then
  set -- train "$@"
fi
if [ -n "${MAX_RESTARTS:-}" ]; then
  set -- --max-restarts "$MAX_RESTARTS" "$@"
fi

exec actc launch --join "$first_host:${PORT:-29500}" --hosts "$hosts" --host "$host_rank" \
  --agents-per-host "${AGENTS_PER_HOST:-1}" "$@"
