"""Inserts batches into DuckDB as the JSON job on stdin says, and prints the times and totals as JSON."""

import itertools
import json
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from typing import TypedDict

import duckdb

# It would be drawn on stdout, in the middle of the JSON.
NO_PROGRESS_BAR = "SET enable_progress_bar = false"


class Inserts(TypedDict):
    create: str
    insert: str
    check: str
    files: list[str]
    connections: int
    seconds: int


def insert(connection: duckdb.DuckDBPyConnection, job: Inserts) -> dict[str, object]:
    connection.execute(job["create"])
    turns, files = itertools.count(), job["files"]
    start, cpu_start = time.perf_counter(), time.process_time()

    def send() -> None:
        with connection.cursor() as own:
            own.execute(NO_PROGRESS_BAR)
            while time.perf_counter() - start < job["seconds"]:
                own.execute(job["insert"], [files[next(turns) % len(files)]])

    with ThreadPoolExecutor(job["connections"]) as pool:
        for sender in [pool.submit(send) for _ in range(job["connections"])]:
            sender.result()
    connection.execute("CHECKPOINT")
    seconds, cpu_seconds = time.perf_counter() - start, time.process_time() - cpu_start
    check = connection.execute(job["check"]).fetchone()
    return {"batches": next(turns), "seconds": seconds, "cpu_seconds": cpu_seconds, "check": check}


def main() -> None:
    job = json.load(sys.stdin)
    with duckdb.connect(job["database"], config={"threads": job["threads"]}) as connection:
        connection.execute(NO_PROGRESS_BAR)
        results = insert(connection, job["inserts"])
    json.dump({"version": duckdb.__version__, **results}, sys.stdout)


if __name__ == "__main__":
    main()
