"""The differences that docs/compatibility.md lists, each as a test of whether it explains a failure.

Where it can, a test takes the difference out and compares again, so that it hides no other.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass

from .compare import difference
from .dice import Json


@dataclass
class Case:
    query: Json
    druid: Json
    # The answer, or else the message of the refusal.
    dolmen: Json
    ask_druid: Callable[[Json], Json]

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
    if node.get("type") != "bound" or node.get("ordering", "lexicographic") == "lexicographic":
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


DIFFERENCES: dict[str, Callable[[Case], bool]] = {
    "A long sum that overflows": lambda case: case.is_refused("long overflow"),
    "An empty multi-value row in a topN": empty_row_in_top_n,
    "A null in a string or absent column": lambda case: case.agrees_with(unknown_for_null),
}


def explain(case: Case) -> str | None:
    return next((name for name, applies in DIFFERENCES.items() if applies(case)), None)
