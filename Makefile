# Each target does its own set-up. The work is in scripts/, where shellcheck can see it.
.PHONY: build setup test lint demo bench bench-cluster simulate

# Leaves target/release/dolmen.
build: setup
	@scripts/build

# Installs missing system packages and compiles RocksDB, once per machine.
setup:
	@scripts/setup

test: setup
	@scripts/venv jepsen/requirements.txt >/dev/null
	@scripts/packages memcached
	@scripts/kafka >/dev/null
	cargo test --workspace --locked

lint: setup
	@scripts/lint

# Starts a node, loads sample events, prints a few queries with their answers, and cleans up.
demo: build
	@scripts/demo

# The paper's TPC-H queries beside DuckDB. For example: make bench ARGS='--scale 0.1 --runs 5'
bench: build
	@scripts/bench $(ARGS)

# Three nodes on this machine: failover, frozen nodes, and the same queries beside one node.
bench-cluster: build
	@scripts/bench --cluster $(ARGS)

# The coordinator with 100 nodes and a million segments. For fewer: make simulate ARGS=100000
simulate:
	cargo run --release --locked --package dolmen-metadata --example simulate -- $(ARGS)
