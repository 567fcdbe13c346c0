#!/usr/bin/env bash
# A scheduler and workers as separate processes on this machine, until Ctrl-C.
# Usage: [WORKERS=2] [THREADS=1] [MEMORY=auto] [LISTEN=127.0.0.1] [PORT=8786] local.sh [FILE]
# The scheduler writes its address to FILE, by default scheduler.json.
set -euo pipefail

file=${1:-scheduler.json}
# Even without a dashboard each process serves HTTP, by default on every interface.
common=(--host "${LISTEN:-127.0.0.1}" --scheduler-file "$file"
        --no-dashboard --dashboard-address 127.0.0.1:0)

rm -f "$file"
trap 'kill ${workers:-} 2>/dev/null && wait "$workers"; kill "$scheduler" 2>/dev/null; wait' EXIT
trap 'exit 0' INT TERM
dask scheduler "${common[@]}" --port "${PORT:-8786}" &
scheduler=$!
dask worker "${common[@]}" --nworkers "${WORKERS:-2}" --nthreads "${THREADS:-1}" \
    --memory-limit "${MEMORY:-auto}" &
workers=$!
set +e
wait "$scheduler"
