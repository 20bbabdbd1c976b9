"""The differences that docs/compatibility.md lists, each as a test of whether it explains a failure.

Where it can, a test takes the difference out and compares again, so that it hides no other.
"""

import json
import re
from collections.abc import Callable
from dataclasses import dataclass

from .compare import compare, difference
from .data import TEXTS
from .dice import Json
from .shrink import nodes

NUMBERS = ("qty", "id", "n", "price", "weight")


@dataclass
class Case:
    query: Json
    druid: Json
    # The answer, or else the message of the refusal.
    dolmen: Json
    ask_druid: Callable[[Json], Json]

    def has(self, test: Callable[[Json], Json]) -> bool:
        """Whether Dolmen answered, and an object in the query passes."""
        return not isinstance(self.dolmen, str) and any(map(test, nodes(self.query)))

    def names(self, *words: str) -> bool:
        text = json.dumps(self.query)
        return any(word in text for word in words)

    def is_refused(self, *words: str) -> bool:
        return isinstance(self.dolmen, str) and any(word in self.dolmen for word in words)

    def agrees_with(self, change: Callable[[Json], Json]) -> bool:
        """Whether Druid gives Dolmen's answer once every object in the query is changed."""
        changed = rewrite(self.query, change)
        return changed != self.query and not difference(self.query, self.ask_druid(changed), self.dolmen)


def rewrite(node: Json, change: Callable[[Json], Json]) -> Json:
    if isinstance(node, dict):
        return change({key: rewrite(value, change) for key, value in node.items()})
    return [rewrite(item, change) for item in node] if isinstance(node, list) else node


def empty_row_in_top_n(case: Case) -> bool:
    if case.query["queryType"] != "topN" or isinstance(case.dolmen, str):
        return False
    if not case.names("tags", "pair", "Filtered", "array") or len(case.druid) != len(case.dolmen):
        return False
    for buckets in zip(case.druid, case.dolmen, strict=True):
        # Null may have taken the place of one other value.
        want, got = ([row for row in it["result"] if row["d0"] is not None] for it in buckets)
        has_null = len(got) < len(buckets[1]["result"])
        shared = min(len(want), len(got)) if has_null and abs(len(want) - len(got)) <= 1 else None
        if difference(case.query, want[:shared], got[:shared]):
            return False
    return True


def unknown_for_null(node: Json) -> Json:
    if node.get("type") != "bound":
        return node
    known = {
        "type": "like",
        "pattern": "%",
        **{key: node[key] for key in ("dimension", "extractionFn") if key in node},
    }
    return {
        "type": "or",
        "fields": [{"type": "and", "fields": [node, known]}, {"type": "not", "field": known}],
    }


def inexact_search(case: Case) -> bool:
    if not case.has(lambda node: node.get("queryType") == "search"):
        return False
    is_cut = any(len(it["result"]) == case.query.get("limit") for it in case.dolmen)
    dimensions = json.dumps([case.query.get("searchDimensions") or "tags", case.query.get("virtualColumns")])
    may_repeat = any(word in dimensions for word in ("tags", "pair", "array", "map(", "Filtered"))
    return is_cut or may_repeat or case.query["granularity"] != "all"


def scanned_as_computed(case: Case) -> bool:
    def as_doubles(node: Json) -> Json:
        if isinstance(node, dict):
            return {key: as_doubles(value) for key, value in node.items()}
        if isinstance(node, list):
            return [as_doubles(item) for item in node]
        return float(node) if isinstance(node, int) else node

    if not case.has(lambda node: node.get("queryType") == "scan" and "virtualColumns" in node):
        return False
    want, got = (sorted(as_doubles(rows), key=str) for rows in (case.druid, case.dolmen))
    return not compare(want, got, 1e-6, "")


def empty_grand_total(case: Case) -> bool:
    if not case.has(lambda node: node.get("grandTotal")) or not case.druid or not case.dolmen:
        return False
    is_empty = len(case.druid) == 1 and case.druid[0]["timestamp"] is None
    return is_empty and len(case.dolmen) == 1


def has_ordered_subtotals(node: Json) -> bool:
    return "subtotalsSpec" in node and ("limitSpec" in node or "sortByDimsFirst" in node.get("context", {}))


def extracts_from_null_number(node: Json) -> bool:
    is_test = node.get("type") in ("in", "bound", "like") and "extractionFn" in node
    return is_test and (node.get("dimension") in NUMBERS or node.get("dimension") in ("v0", "v1"))


def replaces_empty_row(node: Json) -> bool:
    replaces = any(word in json.dumps(node) for word in ("replaceMissingValue", "stringFormat"))
    return replaces and "outputName" in node and node.get("dimension") in ("tags", "v0", "v1")


def casts_in_type(node: Json) -> bool:
    is_fraction = node.get("type") == "inType" and node.get("matchValueType") in ("DOUBLE", "FLOAT")
    return is_fraction and node.get("column") not in ("price", "weight")


def picks_from_missing_column(node: Json) -> bool:
    return str(node.get("type")).endswith(("First", "Last")) and node.get("fieldName") in ("late", "absent")


def picks_number_from_text(node: Json) -> bool:
    is_pick = re.fullmatch("(long|double|float)(First|Last)", str(node.get("type")))
    return bool(is_pick) and node.get("fieldName") in (*TEXTS, "tags", "pair")


def divides_plainly(node: Json) -> Json:
    """Druid's `safe_divide` gives zero for zero by zero."""
    if not node.get("form", "").startswith("safe_divide"):
        return node
    return {**node, "form": "if({1} == 0, null, safe_divide({0}, {1}))"}


DIFFERENCES: dict[str, Callable[[Case], bool]] = {
    "A long sum that overflows": lambda case: case.is_refused("long overflow"),
    "An empty multi-value row in a topN": empty_row_in_top_n,
    "A null in a string or absent column": lambda case: case.agrees_with(unknown_for_null),
    "safe_divide(0.0, 0)": lambda case: case.agrees_with(divides_plainly),
    "A numeric first or last of strings": lambda case: case.has(picks_number_from_text),
    "A search's limit, buckets, repeated values or filtered dimensions": inexact_search,
    "A value that is not of its virtual column's type": scanned_as_computed,
    "The count in a grandTotal of no rows": empty_grand_total,
    "subtotalsSpec with a limitSpec or sortByDimsFirst": lambda case: case.has(has_ordered_subtotals),
    "A null number with an extractionFn": lambda case: case.has(extracts_from_null_number),
    "An empty multi-value row under a function that replaces null": lambda case: case.has(replaces_empty_row),
    "inType of DOUBLE or FLOAT on longs or text": lambda case: case.has(casts_in_type),
    "First and last in a segment that lacks the column": lambda case: case.has(picks_from_missing_column),
}


def explain(case: Case) -> str | None:
    return next((name for name, applies in DIFFERENCES.items() if applies(case)), None)
