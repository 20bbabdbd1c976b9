"""Loads and queries DuckDB as the JSON job in its argument says, and prints times and answers as JSON."""

import json
import sys
import time
from typing import TypedDict

import duckdb


class Repeats(TypedDict):
    warmups: int
    runs: int


class Job(TypedDict):
    database: str
    threads: int
    load: str
    queries: list[str]
    repeats: Repeats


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


def main() -> None:
    job: Job = json.loads(sys.argv[1])
    with duckdb.connect(job["database"], config={"threads": job["threads"]}) as connection:
        # It would be drawn on stdout, in the middle of the JSON.
        connection.execute("SET enable_progress_bar = false")
        start = time.perf_counter()
        connection.execute(job["load"])
        # So that the queries read the table in its final, compressed form.
        connection.execute("CHECKPOINT")
        load_seconds = time.perf_counter() - start
        timings = [measure(connection, sql, job["repeats"]) for sql in job["queries"]]
    json.dump({"version": duckdb.__version__, "load_seconds": load_seconds, "queries": timings}, sys.stdout)


if __name__ == "__main__":
    main()
