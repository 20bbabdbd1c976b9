"""The known differences of aggregators and expressions."""

import re
import struct

from .case import Case, Change, keep, rewrite
from .compare import difference
from .dice import Json
from .expressions import spell
from .known_filters import STORED_STRINGS, all_of
from .queries import is_table
from .shrink import nodes

TYPES = {"__time": "LONG", "word": "STRING", "qty": "LONG", "price": "DOUBLE"}


def with_column_types(node: Json) -> Json:
    inner = node.get("query") if node.get("type") == "query" else None
    if not inner or inner["queryType"] != "scan":
        return node
    return {**node, "query": {**inner, "columnTypes": [TYPES[name] for name in inner["columns"]]}}


def as_floats(query: Json) -> Change:
    """Druid widens them to doubles where a timeseries or a topN merges two results."""
    names = [
        it["name"] for it in nodes(query.get("aggregations")) if it.get("type") in ("floatMin", "floatMax")
    ]

    def changed(row: Json) -> Json:
        floats = (name for name in names if isinstance(row.get(name), float))
        return {**row, **{name: struct.pack("f", row[name]).hex() for name in floats}}

    return changed if names and query["queryType"] in ("timeseries", "topN") else keep


def without_numbers_picked_from_text(node: Json) -> Json:
    if "aggregations" not in node:
        return node
    virtual = [
        it["name"] for it in node.get("virtualColumns", []) if it.get("outputType", "STRING") == "STRING"
    ]

    def picks(it: Json) -> bool:
        is_pick = re.fullmatch("(long|double|float)(First|Last)", it["type"])
        return bool(is_pick) and it.get("fieldName") in (*STORED_STRINGS, *virtual)

    counts = [{"type": "count", "name": it["name"]} if picks(it) else it for it in node["aggregations"]]
    return {**node, "aggregations": counts}


def summing_doubles(node: Json) -> Json:
    return {**node, "type": "doubleSum"} if node.get("type") == "longSum" else node


def overflows(case: Case) -> bool:
    return isinstance(case.dolmen, str) and "long overflow" in case.dolmen


def dividing_plainly(node: Json) -> Json:
    if not node.get("form", "").startswith("safe_divide"):
        return node
    return {**node, "form": "if({1} == 0, null, safe_divide({0}, {1}))"}


def with_typed_arrays(node: Json) -> Json:
    if node.get("kind") != "A" or not node["form"].startswith(("array(", "map(")):
        return node
    return {**node, "form": f"cast({node['form']}, 'ARRAY<STRING>')"}


def without_nested_arrays(node: Json) -> Json:
    """Puts a constant for a multi-value column where a function that gives an array takes one value."""

    def changed(part: Json) -> Json:
        return (
            {**part, "form": "'a-b'"} if part.get("kind") == "S" and part["form"] in ("tags", "v0") else part
        )

    return rewrite(node, changed) if node.get("kind") in ("A", "I") else node


def wrapping_arrays(query: Json, form: str, applies: Change) -> Json:
    def changed(column: Json) -> Json:
        tree = column.get("expression", {})
        wraps = tree.get("kind") == "A" and applies(tree)
        return {**column, "expression": {"form": form, "of": [tree], "kind": "A"}} if wraps else column

    has_some = "virtualColumns" in query
    return {**query, "virtualColumns": list(map(changed, query["virtualColumns"]))} if has_some else query


def empty_arrays_as_null(node: Json) -> Json:
    return wrapping_arrays(node, "mv_harmonize_nulls({})", lambda tree: "array_slice" in spell(tree))


def reads_no_table(query: Json) -> bool:
    return "dataSource" in query and not is_table(query["dataSource"])


def first_of_arrays(node: Json) -> Json:
    return wrapping_arrays(node, "array_slice({}, 0, 1)", lambda _: reads_no_table(node))


def without_blanks(node: Json) -> Json:
    if node.get("type") != "cardinality":
        return node
    filled = all_of(*({"type": "like", "dimension": field, "pattern": "_%"} for field in node["fields"]))
    return {"type": "filtered", "filter": filled, "aggregator": node}


def null_tests_of_lengths(node: Json) -> Json:
    if node.get("form") in ("isnull({})", "notnull({})") and node["of"][0]["form"] in ("tags", "v0"):
        return {**node, "form": node["form"].format("array_length({})")}
    return node


def without_absent_lists(node: Json) -> Json:
    """Only one table of the union has the columns that are filtered."""
    listed = [it["name"] for it in node.get("virtualColumns", []) if it["type"] == "mv-filtered"]
    is_read = any(it.get("fieldName") in listed for it in nodes(node.get("aggregations")))
    return {**node, "dataSource": "$raw"} if is_read and "dataSources" in node["dataSource"] else node


def in_fixed_zone(node: Json) -> Json:
    """Subtotals round the times of their rows as `timestamp_floor` does."""
    if "subtotalsSpec" in node and re.search(r"'PT\d+H'.*Kathmandu", str(node["granularity"])):
        return {**node, "granularity": {**node["granularity"], "timeZone": "+05:45"}}
    if not re.match(r"timestamp_(floor|ceil)\(.*'PT\d+H'", node.get("form", "")):
        return node
    return {**node, "form": node["form"].replace("Asia/Kathmandu", "+05:45")}


def is_one_short(case: Case) -> bool:
    """Whether the answers agree once one is added to each of Dolmen's estimates."""

    def raised(row: Json) -> Json:
        return {
            name: it + 1 if name.startswith("approx") and it is not None else it for name, it in row.items()
        }

    return not difference(case.query, case.druid, rewrite(case.dolmen, raised))


def with_finer_sketch(node: Json) -> Json:
    if node.get("type") != "cardinality" or len(node["fields"]) != 1:
        return node
    same = {"name": node["name"], "fieldName": node["fields"][0], "round": node.get("round", False)}
    return {"type": "HLLSketchBuild", "lgK": 14, **same}


def floats_of_text_as_doubles(node: Json) -> Json:
    """For a virtual column of floats that reads one column, which holds strings."""
    if node.get("outputType") != "FLOAT" or "expression" not in node:
        return node
    leaves = {it["form"] for it in nodes(node["expression"]) if not it["of"]}
    columns = [leaf for leaf in leaves if re.fullmatch(r"[a-z_]\w*", leaf)]
    return {**node, "outputType": "DOUBLE"} if len(columns) == 1 and columns[0] in STORED_STRINGS else node
