"""Makes a query smaller for as long as it still fails."""

import re
import time
from collections.abc import Callable, Iterator

from .dice import Json
from .expressions import is_expression

KEPT = (
    "outputType",
    "columns",
    "queryType",
    "type",
    "name",
    "outputName",
    "dataSource",
    "intervals",
    "granularity",
    "lookup",
    "map",
)
PLAINEST: dict[str, Json] = {
    "granularity": "all",
    "intervals": ["1000-01-01/3000-01-01"],
    "dataSource": "$raw",
}
SECONDS_MAX = 15


def shrink(query: Json, fails: Callable[[Json], bool]) -> Json:
    """After a step it goes on from the same place, as what failed to shrink once will mostly fail again."""
    place, has_shrunk, deadline = 0, False, time.monotonic() + SECONDS_MAX
    while True:
        candidates = list(smaller(query))
        while place < len(candidates) and not fails(candidates[place]):
            if time.monotonic() > deadline:
                return query
            place += 1
        if place < len(candidates):
            query, has_shrunk = candidates[place], True
        elif has_shrunk:
            place, has_shrunk = 0, False
        else:
            return query


def smaller(node: Json) -> Iterator[Json]:
    """The node with one thing less, large things first."""
    if is_expression(node):
        # A part of another type would make another query, which may differ for another reason.
        yield from (part for part in node["of"] if part["kind"] == node["kind"])
        for index, part in enumerate(node["of"]):
            yield from (
                {**node, "of": [*node["of"][:index], it, *node["of"][index + 1 :]]} for it in smaller(part)
            )
    elif isinstance(node, list):
        yield from ([*node[:index], *node[index + 1 :]] for index in range(len(node)))
        for index, item in enumerate(node):
            yield from ([*node[:index], it, *node[index + 1 :]] for it in smaller(item))
    elif isinstance(node, dict):
        if "queryType" in node:
            if isinstance(node["dataSource"], dict) and "query" in node["dataSource"]:
                yield node["dataSource"]["query"]
            yield from ({**node, key: it} for key, it in PLAINEST.items() if node.get(key, it) != it)
        for key in ("field", "aggregator", "delegate", "havingSpec", "metric"):
            if "queryType" not in node and isinstance(node.get(key), dict):
                yield node[key]
        for key in ("fields", "havingSpecs", "extractionFns"):
            yield from (item for item in node.get(key, []) if isinstance(item, dict))
        if node.get("type") == "extraction":
            yield {
                "type": "default",
                **{key: it for key, it in node.items() if key not in ("type", "extractionFn")},
            }
        if "fieldName" in node and "name" in node and node["type"] != "count":
            yield {"type": "count", "name": node["name"]}
        yield from ({name: it for name, it in node.items() if name != key} for key in node if key not in KEPT)
        for key, value in node.items():
            if key not in ("map", "intervals"):
                # No columns would mean all of them.
                yield from ({**node, key: it} for it in smaller(value) if it or key != "columns")


def nodes(node: Json) -> Iterator[Json]:
    """Every object in a query."""
    if isinstance(node, dict):
        yield node
    for child in node.values() if isinstance(node, dict) else node if isinstance(node, list) else ():
        yield from nodes(child)


def features(query: Json) -> frozenset[str]:
    """The types, fields, functions and columns that a query uses."""
    found: set[str] = set()
    for node in nodes(query):
        if is_expression(node):
            found.update(re.findall(r"[^\s(){},]+", node["form"]))
        else:
            found.update(node)
            keys = ("type", "queryType", "dimension", "column", "fieldName", "ordering", "outputType")
            found.update(node[key] for key in keys if isinstance(node.get(key), str))
    return frozenset(found - {"count"})
