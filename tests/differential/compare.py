"""Whether two answers are the same."""

import json
import math
import struct

from .dice import Json

# Estimates depend on the hash function.
APPROXIMATE = 0.06


def normalize(query: Json, answer: Json) -> Json:
    """Removes what depends on how rows are split into segments and batches, or on how they are stored."""
    kind = query["queryType"]
    if kind == "scan":
        rows = [row for batch in answer for row in batch["events"]]
        rows = [
            {k: v for k, v in row.items() if v is not None} if isinstance(row, dict) else row for row in rows
        ]
        return rows if "order" in query else sorted(rows, key=lambda row: json.dumps(row, sort_keys=True))
    if kind == "segmentMetadata":
        return [
            {
                **without(it, "id", "size"),
                "columns": {name: without(column, "size") for name, column in it["columns"].items()},
            }
            for it in answer
        ]
    if kind in ("timeseries", "topN", "search") and query.get("granularity", "all") == "all":
        return [{**row, "timestamp": row["timestamp"] and "any"} for row in answer]
    return answer


def without(fields: Json, *names: str) -> Json:
    return {name: value for name, value in fields.items() if name not in names}


def difference(query: Json, want: Json, got: Json) -> str | None:
    """The first difference. Row order counts, and so does `1` against `1.0`."""
    text = json.dumps(query)
    # A float has seven digits, and Druid rounds a sum of them after each row.
    tolerance = 1e-4 if '"floatSum"' in text else 1e-9
    # Rows that are lists do not say which value is an estimate.
    if '"resultAsArray"' in text and '"approx' in text:
        tolerance = APPROXIMATE
    return compare(want, got, tolerance, "")


def compare(want: Json, got: Json, tolerance: float, at: str) -> str | None:
    if isinstance(want, dict) and isinstance(got, dict) and want.keys() == got.keys():
        found = (
            compare(value, got[key], APPROXIMATE if key.startswith("approx") else tolerance, f"{at}.{key}")
            for key, value in want.items()
        )
        return next(filter(None, found), None)
    if isinstance(want, list) and isinstance(got, list):
        for index in range(max(len(want), len(got))):
            ours, theirs = (rows[index] if index < len(rows) else "(no more)" for rows in (got, want))
            if inner := compare(theirs, ours, tolerance, f"{at}[{index}]"):
                is_row = isinstance(theirs, dict) and "\n" not in inner
                return f"{inner}\n  Druid:  {brief(theirs)}\n  Dolmen: {brief(ours)}" if is_row else inner
        return None
    if type(want) is type(got):
        is_rounded = isinstance(want, float) or (type(want) is int and tolerance == APPROXIMATE)
        slack = 1.01 if tolerance == APPROXIMATE else tolerance
        if (
            want == got
            or is_same_float(want, got)
            or (is_rounded and math.isclose(want, got, rel_tol=tolerance, abs_tol=slack))
        ):
            return None
    return f"at {at or 'the top'}, Druid has {brief(want, 80)} and Dolmen {brief(got, 80)}"


def is_same_float(want: Json, got: Json) -> bool:
    """Java 17 writes some floats beyond the longs with a digit more than it takes to tell them apart."""
    are_short = all(
        isinstance(it, float) and 2**63 <= abs(it) < 1e38 and float(f"{it:.9g}") == it for it in (want, got)
    )
    return are_short and struct.pack("f", want) == struct.pack("f", got)


def brief(value: Json, most: int = 240) -> str:
    return json.dumps(value, ensure_ascii=False, separators=(",", ":"))[:most]
