"""The known differences of filters."""

import re

from .case import rewrite
from .data import TEXTS
from .dice import Json
from .shrink import nodes

STORED_STRINGS = (*TEXTS, "tags", "pair", "absent", "k", "v")
UNKNOWN = {"type": "like", "dimension": "absent", "pattern": "%"}


def all_of(*fields: Json) -> Json:
    return {"type": "and", "fields": list(fields)}


def any_of(*fields: Json) -> Json:
    return {"type": "or", "fields": list(fields)}


def negated(field: Json) -> Json:
    return {"type": "not", "field": field}


def narrowed(query: Json, *filters: Json) -> Json:
    own = [query["filter"]] if "filter" in query else []
    return {**query, "filter": all_of(*own, *filters)} if filters else query


def null_number_as_absent(node: Json) -> Json:
    is_test = node.get("type") in ("in", "bound", "like") and "extractionFn" in node
    if not is_test or node.get("dimension") in STORED_STRINGS:
        return node
    is_null = {"type": "null", "column": node.get("dimension")}
    return any_of(all_of(is_null, {**node, "dimension": "absent"}), all_of(negated(is_null), node))


def unknown_for_null(node: Json) -> Json:
    if node.get("type") != "bound":
        return node
    is_null = {"type": "selector", **{key: node[key] for key in ("dimension", "extractionFn") if key in node}}
    # Only null is less than the empty string.
    lower = {} if "lower" in node else {"lower": "", "lowerStrict": False}
    return any_of({**node, **lower}, all_of(is_null, UNKNOWN))


def selector_as_in(node: Json) -> Json:
    """An `in` of one value is run as a selector."""
    if node.get("type") not in ("selector", "in") or "extractionFn" in node:
        return node
    values = list(set(node.get("values", [node.get("value")])))
    if (
        node.get("dimension") in STORED_STRINGS
        or len(values) != 1
        or re.fullmatch(r"-?\d+|None", str(values[0]))
    ):
        return node
    return {"type": "in", "dimension": node.get("dimension"), "values": [*values, "no row has this"]}


def unoptimized_lookups(node: Json) -> Json:
    def changed(part: Json) -> Json:
        return {**part, "optimize": False} if part.get("type") in ("lookup", "registeredLookup") else part

    return rewrite(node, changed) if node.get("type") == "isfalse" else node


def empty_in_as_false(node: Json) -> Json:
    return {"type": "false"} if node.get("type") == "in" and node.get("values") == [] else node


def without_version_zero(node: Json) -> Json:
    """To Maven, `-0.25` equals `0`."""
    is_version = node.get("type") == "bound" and node.get("ordering") == "version"
    is_at_zero = is_version and any(node.get(end) in ("", "0", "0.0", "-0.25") for end in ("lower", "upper"))
    return {**node, "ordering": "strlen"} if is_at_zero else node


def in_type_as_equals(node: Json) -> Json:
    if node.get("type") != "inType" or node.get("matchValueType") == "STRING":
        return node
    equals = {"type": "equals", "column": node.get("column"), "matchValueType": node.get("matchValueType")}
    return any_of(*({**equals, "matchValue": value} for value in node.get("sortedValues", [])))


def without_negative_zero(node: Json) -> Json:
    """Adding zero changes no other double."""
    tests = [it for it in nodes([node.get("filter"), node.get("aggregations")]) if "type" in it]
    names = {it.get("column", it.get("dimension")) for it in tests if has_zero(it)}

    def changed(column: Json) -> Json:
        if column["name"] not in names or column.get("expression", {}).get("kind") != "D":
            return column
        return {**column, "expression": {"form": "({} + 0.0)", "of": [column["expression"]], "kind": "D"}}

    return (
        {**node, "virtualColumns": list(map(changed, node["virtualColumns"]))}
        if "virtualColumns" in node
        else node
    )


def has_zero(test: Json) -> bool:
    values = (it for value in test.values() for it in (value if isinstance(value, list) else [value]))
    return any(str(value) in ("0", "0.0") for value in values)
