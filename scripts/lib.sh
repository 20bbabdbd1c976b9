# shellcheck shell=bash
# Shared by the scripts here and by .ci/run. Source it from the root of the repository.

# What is slow to make lives outside the clone, so that a fresh clone starts warm.
export DOLMEN_CACHE=${DOLMEN_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/dolmen}
# Set by make_scratch. One from the environment must never be taken for it, as it is deleted.
scratch=

die() {
  echo "error: $*" >&2
  exit 1
}

# Prints where cargo keeps its work.
target_dir() {
  cargo metadata --no-deps --format-version 1 | sed 's/.*"target_directory":"\([^"]*\)".*/\1/'
}

# Sets $scratch to a temporary directory, unless that has been done. The directory, the nodes and any other
# background jobs are gone when the calling script exits, however it exits.
make_scratch() {
  [ -z "$scratch" ] || return 0
  trap stop_servers EXIT
  trap 'exit 130' INT
  trap 'exit 143' TERM HUP
  scratch=$(mktemp -d)
}

# start_server BINARY [FLAG...]
# Starts a node on a free loopback port and sets $url and $server_pid. All nodes log to $scratch/server.log.
# shellcheck disable=SC2034 # The caller reads those variables.
start_server() {
  local line dir
  make_scratch
  dir=$(mktemp -d "$scratch/node-XXXX")
  mkfifo "$dir/stdout"
  "$1" serve --data-dir "$dir/data" --listen 127.0.0.1:0 "${@:2}" >"$dir/stdout" 2>>"$scratch/server.log" &
  server_pid=$!
  if ! read -r -t 60 line <"$dir/stdout" || [[ $line != "dolmen is ready at "* ]]; then
    cat "$scratch/server.log" >&2
    die "$1 did not start"
  fi
  url=${line##* }
}

# kill_server PID...
kill_server() {
  { kill -KILL "$@" || true; wait "$@" || true; } 2>/dev/null
}

stop_servers() {
  # A second Ctrl-C must not cut this short.
  trap '' INT TERM HUP PIPE
  # The data is about to be deleted, so there is nothing for a graceful stop to save.
  # shellcheck disable=SC2046 # One word for each job.
  kill_server $(jobs -p)
  rm -rf "$scratch"
}
