"""Drives DuckDB as the JSON job on stdin says, and prints times and answers as JSON."""

import itertools
import json
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from typing import TypedDict

import duckdb

# It would be drawn on stdout, in the middle of the JSON.
NO_PROGRESS_BAR = "SET enable_progress_bar = false"


class Repeats(TypedDict):
    warmups: int
    runs: int


class Queries(TypedDict):
    load: str
    queries: list[str]
    repeats: Repeats


class Inserts(TypedDict):
    create: str
    insert: str
    check: str
    files: list[str]
    connections: int
    seconds: int


class Timing(TypedDict):
    seconds: list[float]
    rows: list[tuple[object, ...]]


def measure(connection: duckdb.DuckDBPyConnection, sql: str, repeats: Repeats) -> Timing:
    for _ in range(repeats["warmups"]):
        connection.execute(sql).fetchall()
    timing = Timing(seconds=[], rows=[])
    for _ in range(repeats["runs"]):
        start = time.perf_counter()
        rows = connection.execute(sql).fetchall()
        timing["seconds"].append(time.perf_counter() - start)
        timing["rows"] = rows
    return timing


def load_and_query(connection: duckdb.DuckDBPyConnection, job: Queries) -> dict[str, object]:
    start = time.perf_counter()
    connection.execute(job["load"])
    # So that the queries read the table in its final, compressed form.
    connection.execute("CHECKPOINT")
    load_seconds = time.perf_counter() - start
    timings = [measure(connection, sql, job["repeats"]) for sql in job["queries"]]
    return {"load_seconds": load_seconds, "queries": timings}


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
        if "inserts" in job:
            results = insert(connection, job["inserts"])
        else:
            results = load_and_query(connection, job["queries"])
    json.dump({"version": duckdb.__version__, **results}, sys.stdout)


if __name__ == "__main__":
    main()
