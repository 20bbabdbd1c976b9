# shellcheck shell=bash
# Shared by the scripts here and by .ci/run. Source it from the root of the repository.

# What is slow to make lives outside the clone, so that a fresh clone starts warm.
export DOLMEN_CACHE=${DOLMEN_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/dolmen}

die() {
  echo "error: $*" >&2
  exit 1
}

# start_server BINARY
# Starts a node on a free loopback port and sets $url, and $scratch to a temporary directory.
# The node and the directory are gone when the calling script exits, however it exits.
start_server() {
  local line
  scratch=$(mktemp -d)
  trap stop_server EXIT
  trap 'exit 130' INT
  trap 'exit 143' TERM HUP
  mkfifo "$scratch/stdout"
  "$1" serve --data-dir "$scratch/data" --listen 127.0.0.1:0 >"$scratch/stdout" 2>"$scratch/server.log" &
  server_pid=$!
  exec 8<"$scratch/stdout"
  if ! read -r -t 60 line <&8 || [[ $line != "dolmen is ready at "* ]]; then
    cat "$scratch/server.log" >&2
    die "$1 did not start"
  fi
  # shellcheck disable=SC2034 # Read by the caller.
  url=${line##* }
}

stop_server() {
  if [ -n "${server_pid:-}" ]; then
    # The data is about to be deleted, so there is nothing for a graceful stop to save.
    { kill -KILL "$server_pid" && wait "$server_pid"; } 2>/dev/null || true
  fi
  rm -rf "$scratch"
}
