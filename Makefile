# Each target does its own set-up. The work is in scripts/, where shellcheck can see it.
.PHONY: build setup test lint demo dist jepsen differential fuzz bench bench-cluster bench-streams simulate

# Leaves target/release/dolmen.
build: setup
	@scripts/build

# Installs missing system packages and compiles RocksDB, once per machine.
setup:
	@scripts/setup

test: setup
	@scripts/venv jepsen/requirements.txt >/dev/null
	@scripts/venv tests/clients/requirements.txt >/dev/null
	@scripts/npm tests/clients >/dev/null
	@scripts/npm tests/console >/dev/null
	@scripts/packages chromium memcached
	@scripts/kafka >/dev/null
	cargo test --workspace --locked

lint: setup
	@scripts/lint

# Streams events to three nodes, queries them, kills the leader, checks the count, and cleans up.
# DOLMEN_BINARY names a binary to use instead of building one.
demo: $(if $(DOLMEN_BINARY),,build)
	@scripts/demo

# Leaves a tarball and a .deb in target/dist. It takes DOLMEN_BINARY too.
dist: $(if $(DOLMEN_BINARY),,build)
	@scripts/dist

# An hour of random faults. For one run: make jepsen ARGS='--seed 7 --minutes 0'
jepsen: setup
	@scripts/jepsen $(ARGS)

# 5,000 random queries on a node and on a real Druid. For example: make differential ARGS='--seed 7 --queries 500'
differential: $(if $(DOLMEN_BINARY),,build)
	@scripts/differential $(ARGS)

# Ten minutes on each of four targets. For example: make fuzz ARGS='--seconds 60 segment'
fuzz:
	@scripts/fuzz $(ARGS)

# Queries, loads and memory beside DuckDB, ClickHouse and Druid. For a part: ARGS='--suites tpch --peers duckdb'
bench: build
	@scripts/bench $(ARGS)

# Three nodes on this machine: failover, frozen nodes, and the same queries beside one node.
bench-cluster: build
	@scripts/bench --cluster $(ARGS)

# Pushed events: their rate, the time until a query sees them, and memory. For one part: ARGS='--phases three'
bench-streams: build
	@scripts/bench --streams $(ARGS)

# The coordinator with 100 nodes and a million segments. For fewer: make simulate ARGS=100000
simulate:
	cargo run --release --locked --package dolmen-metadata --example simulate -- $(ARGS)
