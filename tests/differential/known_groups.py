"""The known differences of dimensions, orders, buckets and subtotals."""

import json
from dataclasses import replace
from datetime import datetime
from itertools import combinations

from . import times
from .case import Case, Change, keep, rewrite, rows
from .compare import difference, without
from .dice import Json
from .known_filters import narrowed, negated
from .queries import is_table
from .shrink import nodes

PARTIAL_ORDERS = ("alphanumeric", "version", "numeric")


def innermost(spec: Json) -> Json:
    return {"dimension": spec} if isinstance(spec, str) else spec.get("delegate", spec)


def multi_valued(query: Json) -> set[str]:
    names = {"tags", "pair"}
    for column in query.get("virtualColumns", []):
        if "delegate" in column or any(
            it.get("kind") == "A" or it.get("form") in names for it in nodes(column)
        ):
            names.add(column["name"])
    return names


def without_empty_rows(node: Json) -> Json:
    """Druid leaves them out of a topN, and gives them to no function that would replace a null."""
    replacing = ("replaceMissingValue", "stringFormat")
    specs = [it for it in node.get("dimensions", []) if any(word in json.dumps(it) for word in replacing)]
    specs += [node.get("dimension", {})] * (node.get("queryType") == "topN")
    specs += [
        it for it in node.get("searchDimensions", []) if any(word in json.dumps(it) for word in replacing)
    ]
    columns = sorted({innermost(it).get("dimension") for it in specs} & multi_valued(node))
    return narrowed(node, *(negated({"type": "null", "column": column}) for column in columns))


def plain(query: Json, names: tuple[str, ...]) -> Json:
    """Makes default specs of those with these output names that read a virtual column."""
    virtual = [column["name"] for column in query.get("virtualColumns", [])]

    def changed(spec: Json) -> Json:
        inner = innermost(spec)
        if inner.get("dimension") not in virtual or inner.get("outputName") not in names:
            return spec
        return {key: inner[key] for key in ("dimension", "outputName", "outputType") if key in inner} | {
            "type": "default"
        }

    lists = {
        key: list(map(changed, query[key])) for key in ("dimensions", "searchDimensions") if key in query
    }
    return {**query, **lists, **({"dimension": changed(query["dimension"])} if "dimension" in query else {})}


def plain_dimensions(node: Json) -> Json:
    return plain(node, ("d0", "d1", "d2")) if "queryType" in node else node


def ignores_spec(case: Case) -> bool:
    """Whether Druid's answer is the same without one of them, on the query's table or on one of its union."""

    def is_ignored(sent: Json, name: str) -> bool:
        changed = rewrite(sent, lambda node: plain(node, (name,)) if "queryType" in node else node)
        return changed != sent and not difference(sent, case.ask_druid(sent), case.ask_druid(changed))

    def reading(table: str) -> Json:
        return rewrite(case.sent(to_druid=True), lambda node: table if node.get("type") == "union" else node)

    return any(
        is_ignored(reading(table), name) for table in ("$raw", "$rolled") for name in ("d0", "d1", "d2")
    )


def in_total_order(node: Json) -> Json:
    def changed(part: Json) -> Json:
        is_metric = part.get("type") == "dimension" and part.get("ordering") in PARTIAL_ORDERS
        is_column = part.get("dimensionOrder") in PARTIAL_ORDERS and part.get("dimension", "").startswith("d")
        return (
            {**part, "ordering" if is_metric else "dimensionOrder": "strlen"}
            if is_metric or is_column
            else part
        )

    if node.get("sort", {}).get("type") in PARTIAL_ORDERS:
        return {**node, "sort": {"type": "strlen"}}
    return changed(node)


def differs_at_tie(case: Case) -> bool:
    """Whether Druid takes two of the values about the first row that differs for equal."""
    source = case.query["dataSource"]
    if (
        isinstance(source, dict)
        and "query" in source
        and differs_at_tie(replace(case, query=source["query"]))
    ):
        return True
    if case.query.get("limitSpec", {}).get("offset"):
        window = without(case.query["limitSpec"], "offset")
        window |= {"limit": window["limit"] + case.query["limitSpec"]["offset"]} if "limit" in window else {}
        return differs_at_tie(replace(case, query={**case.query, "limitSpec": window}))
    is_ordered = case.query["queryType"] in ("topN", "groupBy", "search")
    if not is_ordered or isinstance(case.dolmen, str) or case.agrees():
        return False
    want, got = rows(case.druid), rows(case.dolmen)
    at = next(
        (at for at, row in enumerate(want) if difference(case.query, [row], got[at : at + 1])), len(want)
    )
    near = [*want[at : at + 1], *got[max(at - 1, 0) : at + 2]]
    cells = (it for row in near for it in (row.values() if isinstance(row, dict) else row))
    texts = sorted({cell for cell in cells if isinstance(cell, str)})
    used = json.dumps([case.query.get(key) for key in ("metric", "limitSpec", "sort")])

    def tie(one: str, other: str, ordering: str) -> bool:
        source = {"type": "inline", "columnNames": ["x"], "columnTypes": ["STRING"], "rows": [[one]]}
        between = {"type": "bound", "dimension": "x", "lower": other, "upper": other, "ordering": ordering}
        scan = {"queryType": "scan", "dataSource": source, "intervals": [times.ALWAYS], "filter": between}
        return bool(case.ask_druid(scan) == [{"x": one}])

    return any(tie(*pair, it) for it in PARTIAL_ORDERS if it in used for pair in combinations(texts, 2))


def has_zone(query: Json) -> bool:
    granularity = query.get("granularity") if "queryType" in query else None
    return isinstance(granularity, dict) and "timeZone" in granularity


def as_instants(query: Json) -> Change:
    def changed(node: Json) -> Json:
        is_bucket = "timestamp" in node
        return (
            {**node, "timestamp": str(datetime.fromisoformat(node["timestamp"]).timestamp())}
            if is_bucket
            else node
        )

    return changed if query["queryType"] in ("topN", "search") and has_zone(query) else keep


def intervals_as_filter(node: Json) -> Json:
    if "subtotalsSpec" not in node or node["granularity"] == "all" or node["intervals"] == [times.ALWAYS]:
        return node
    during = {"type": "interval", "dimension": "__time", "intervals": node["intervals"]}
    return narrowed({**node, "intervals": [times.ALWAYS]}, during)


def unsorted_subtotals(node: Json) -> Json:
    if "subtotalsSpec" not in node or not (
        "limitSpec" in node or "sortByDimsFirst" in node.get("context", {})
    ):
        return node
    return {**without(node, "limitSpec"), "context": without(node.get("context", {}), "sortByDimsFirst")}


def loses_subtotals(case: Case) -> bool:
    """Whether Druid's sorted rows are not from among its unsorted ones, or are too few, and Dolmen's are."""
    everything = case.spelt(case.ask_druid(unsorted_subtotals(case.sent(to_druid=True))))
    window = case.query.get("limitSpec", {})
    count = len(everything[window.get("offset", 0) :][: window.get("limit")])

    def is_right(answer: Json) -> bool:
        inexact = (row for row in answer if row not in everything)
        known = (any(not difference(case.query, row, it) for it in everything) for row in inexact)
        return len(answer) == count and all(known)

    return is_right(case.dolmen) and not is_right(case.druid)


def since_1950(node: Json) -> Json:
    """Only rows that are in no table have buckets so far back that a zone changes from local mean time."""
    if not has_zone(node) or is_table(node["dataSource"]) or node["intervals"] != [times.ALWAYS]:
        return node
    return {**node, "intervals": ["1950-01-01/2050-01-01"]}


def without_unknown_column(node: Json) -> Json:
    def changed(part: Json) -> Json:
        return {**part, "form": part["form"].replace("(day", "(null")} if "form" in part else part

    return {**node, "having": rewrite(node["having"], changed)} if "having" in node else node


def refuses_having(case: Case) -> bool:
    return isinstance(case.dolmen, str) and '"day" is not a dimension' in case.dolmen
