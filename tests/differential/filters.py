"""Random filters."""

from . import data, times
from .dice import Dice, Json, Scope
from .dimensions import ORDERINGS, REGEXES, extraction, search_spec
from .expressions import expression


def any_filter(dice: Dice, scope: Scope, depth: int = 2) -> Json:
    roll = dice.random()
    if depth > 0 and roll < 0.17:
        fields = [any_filter(dice, scope, depth - 1) for _ in range(dice.randint(2, 3))]
        return {"type": dice.pick("and", "or", "or"), "fields": fields}
    if depth > 0 and roll < 0.35:
        return {
            "type": dice.pick("not", "not", "not", "istrue", "isfalse"),
            "field": any_filter(dice, scope, depth - 1),
        }
    return dice.pick(untyped, untyped, untyped, typed, typed, other)(dice, scope)


def untyped(dice: Dice, scope: Scope) -> Json:
    column = dice.choice(scope.plain())

    def text() -> str:
        return data.text_for(dice, column)

    ends = dice.pick({"lower": text()}, {"upper": text()}, {"lower": text(), "upper": text()})
    ordering = "numeric" if column in scope.numbers() and dice.chance(0.7) else dice.choice(ORDERINGS)
    bound = {
        "type": "bound",
        **ends,
        "ordering": ordering,
        **dice.options(lowerStrict=True, upperStrict=True),
    }
    like = dice.pick(
        {"pattern": dice.pick("a%", "%1%", "_", "%e_", "item1_", "%")}, {"pattern": "%!%", "escape": "!"}
    )
    spec = dice.pick(
        {"type": "selector", "value": dice.pick(text(), text(), None)},
        {"type": "in", "values": [text() for _ in range(dice.randrange(5))] + [None] * dice.chance(0.2)},
        bound,
        bound,
        {"type": "like", **like},
        {"type": "regex", "pattern": dice.choice(REGEXES)},
        {"type": "search", "query": search_spec(dice)},
    )
    return {**spec, "dimension": column, **dice.options(0.2, extractionFn=extraction(dice, column))}


def typed(dice: Dice, scope: Scope) -> Json:
    column = dice.choice(scope.plain())
    own = "LONG" if column in scope.longs else "DOUBLE" if column in scope.numbers() else "STRING"
    kind = own if dice.chance(0.75) else dice.pick("STRING", "LONG", "DOUBLE", "FLOAT")

    def value() -> Json:
        if kind == "STRING":
            return data.text_for(dice, column)
        return dice.choice(data.LONGS) if kind == "LONG" else dice.choice(data.FRACTIONS)

    low, high = sorted([value(), value()])
    ends = dice.pick({"lower": low}, {"upper": high}, {"lower": low, "upper": high})
    spec = dice.pick(
        {"type": "null"},
        {"type": "equals", "matchValueType": kind, "matchValue": value()},
        {"type": "range", "matchValueType": kind, **ends, **dice.options(lowerOpen=True, upperOpen=True)},
        {"type": "inType", "matchValueType": kind, "sortedValues": sorted({low, high, value()})},
        {"type": "arrayContainsElement", "elementMatchValueType": kind, "elementMatchValue": value()},
    )
    return {**spec, "column": column}


def other(dice: Dice, scope: Scope) -> Json:
    roll = dice.random()
    if roll < 0.6:
        return {"type": "expression", "expression": expression(dice, scope, dice.pick("B", "B", "B", "N"))}
    if roll < 0.75:
        return {"type": "columnComparison", "dimensions": [dice.choice(scope.plain()) for _ in range(2)]}
    if roll < 0.8 or not scope.has_time:
        return {"type": dice.pick("true", "false")}
    if roll < 0.87:
        weekday = {"type": "timeFormat", "format": "EEEE", **dice.options(timeZone=dice.choice(times.ZONES))}
        return {"type": "selector", "dimension": "__time", "value": "Monday", "extractionFn": weekday}
    if roll < 0.93:
        return {"type": "range", "column": "__time", "matchValueType": "LONG", "lower": times.millis(dice)}
    return {"type": "interval", "dimension": "__time", "intervals": times.intervals(dice)}
