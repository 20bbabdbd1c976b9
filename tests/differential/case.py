"""A query whose answers differ, and how a known difference is taken out of it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

from .compare import difference
from .dice import Json

Change = Callable[[Json], Json]


def keep(node: Json) -> Json:
    return node


def rewrite(node: Json, change: Change) -> Json:
    """Changes every object in a query or in an answer, the innermost first."""
    if isinstance(node, dict):
        return change({key: rewrite(value, change) for key, value in node.items()})
    return [rewrite(item, change) for item in node] if isinstance(node, list) else node


@dataclass(frozen=True)
class Rule:
    """It explains a difference only if the answers agree once it has been applied."""

    # Gives Druid a query that means the same by its documentation, and that it answers otherwise.
    druid: Change = keep
    # Where there is none, takes the feature out for both.
    both: Change = keep
    # Gives, for a query, a change that spells both answers alike.
    spelling: Callable[[Json], Change] = lambda _: keep
    # What must be true of the answers as they were.
    shows: Callable[["Case"], bool] = lambda _: True


@dataclass(frozen=True)
class Case:
    query: Json
    # Each gives the answer, or else the message of the error.
    ask_druid: Change
    ask_dolmen: Change
    rules: tuple[Rule, ...] = ()

    def under(self, *rules: Rule) -> "Case":
        return replace(self, rules=rules)

    def sent(self, to_druid: bool) -> Json:
        query = self.query
        for change in [it.both for it in self.rules] + [it.druid for it in self.rules if to_druid]:
            query = rewrite(query, change)
        return query

    def spelt(self, answer: Json) -> Json:
        for rule in self.rules:
            answer = rewrite(answer, rule.spelling(self.query))
        return answer

    @cached_property
    def druid(self) -> Json:
        return self.spelt(self.ask_druid(self.sent(to_druid=True)))

    @cached_property
    def dolmen(self) -> Json:
        return self.spelt(self.ask_dolmen(self.sent(to_druid=False)))

    def agrees(self) -> bool:
        return not isinstance(self.druid, str) and not difference(self.query, self.druid, self.dolmen)

    def is_changed_by(self, rule: Rule) -> bool:
        return self.under(rule).sent(to_druid=True) != self.query or rule.spelling(self.query) is not keep


def rows(answer: Json) -> list[Json]:
    """Those of a topN, a search or a groupBy, without their times."""
    bodies = (it.get("result", it.get("event")) if isinstance(it, dict) else [it] for it in answer)
    return [row for body in bodies for row in (body if isinstance(body, list) else [body])]
