"""The known differences of searches."""

from .case import Case
from .compare import difference, without
from .dice import Json
from .known_filters import narrowed
from .known_groups import innermost, multi_valued

BUCKETS_CHECKED = 5


def unlimited(node: Json) -> Json:
    return without(node, "limit") if node.get("queryType") == "search" else node


def is_cut_rightly(case: Case) -> bool:
    """Whether the limit is reached, and Dolmen's hits are the first of all its hits."""
    limit, whole = case.query["limit"], case.spelt(case.ask_dolmen(unlimited(case.sent(to_druid=False))))
    cut = [{**bucket, "result": bucket["result"][:limit]} for bucket in whole]
    return any(len(bucket["result"]) == limit for bucket in cut) and cut == case.dolmen


def in_one_bucket(node: Json) -> Json:
    return {**node, "granularity": "all"} if node.get("queryType") == "search" else node


def has_right_buckets(case: Case) -> bool:
    """Whether some of Dolmen's buckets, spread over all, have what Druid finds in the time of each."""
    sent, buckets = in_one_bucket(case.sent(to_druid=True)), case.ask_dolmen(case.sent(to_druid=False))
    ends = [bucket["timestamp"] for bucket in buckets[1:]] + ["3000"]

    def is_right(bucket: Json, end: str) -> bool:
        during = {"type": "interval", "dimension": "__time", "intervals": [f"{bucket['timestamp']}/{end}"]}
        hits = [hit for it in case.ask_druid(narrowed(sent, during)) for hit in it["result"]]
        return not difference(sent, hits, bucket["result"])

    pairs = list(zip(buckets, ends, strict=False))
    return all(is_right(*pair) for pair in pairs[:: 1 + len(pairs) // BUCKETS_CHECKED])


def without_repeats(node: Json) -> Json:
    columns = {innermost(spec).get("dimension") for spec in node.get("searchDimensions", [])}
    are_distinct = "nvl(array_length({0}) == array_length(array_set_add_all({0}, {0})), 1)"
    tests = (are_distinct.format(column) for column in sorted(columns & multi_valued(node) - {"pair"}))
    return narrowed(node, *({"type": "expression", "expression": test} for test in tests))


def without_index(node: Json) -> Json:
    if not any("delegate" in spec for spec in node.get("searchDimensions", [])):
        return node
    return {**node, "context": {"searchStrategy": "cursorOnly"}}
