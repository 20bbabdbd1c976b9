"""Opens a DuckDB or ClickHouse database, prints its version, and times each statement that it is sent."""

import importlib
import json
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager

Rows = Sequence[Sequence[object]]
Execute = Callable[[str], tuple[float, Rows]]


@contextmanager
def open_duckdb(path: str) -> Iterator[Execute]:
    import duckdb

    def execute(sql: str) -> tuple[float, Rows]:
        start = time.perf_counter()
        rows = connection.execute(sql).fetchall()
        return time.perf_counter() - start, rows

    with duckdb.connect(path) as connection:
        # It would be drawn on stdout, in the middle of the JSON.
        execute("SET enable_progress_bar = false")
        yield execute


@contextmanager
def open_clickhouse(path: str) -> Iterator[Execute]:
    def execute(sql: str) -> tuple[float, Rows]:
        start = time.perf_counter()
        text = session.query(sql, "JSONCompact").bytes()
        seconds = time.perf_counter() - start
        answer = json.loads(text) if text else {"meta": [], "data": []}
        types = [column["type"] for column in answer["meta"]]
        return seconds, [list(map(cell, types, row)) for row in answer["data"]]

    def cell(type_name: str, value: str | float | None) -> object:
        # A blank string stands for null, and a whole double is printed as an integer.
        if value is None or value == "":
            return None
        return float(value) if "Float" in type_name else value

    # By name, so that linting does not need a package of a gigabyte.
    with closing(importlib.import_module("chdb.session").Session(path)) as session:
        execute("SET output_format_json_quote_64bit_integers = 0")
        yield execute


def main() -> None:
    engine, path = sys.argv[1:]
    with {"duckdb": open_duckdb, "clickhouse": open_clickhouse}[engine](path) as execute:
        print(json.dumps(execute("SELECT version()")[1][0][0]), flush=True)
        for line in sys.stdin:
            try:
                seconds, rows = execute(json.loads(line))
                reply = json.dumps({"seconds": seconds, "rows": rows})
            except Exception as error:
                reply = json.dumps({"error": str(error)})
            print(reply, flush=True)


if __name__ == "__main__":
    main()
