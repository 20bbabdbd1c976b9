"""Random extraction functions, dimension specs and virtual columns."""

from . import data, times
from .dice import Dice, Json, Scope
from .expressions import expression

ORDERINGS = ["lexicographic", "alphanumeric", "numeric", "strlen", "version"]
REGEXES = ["a", "^a", "^(.)", "(\\d+)", "([a-z]+)(\\d)", "e.$", "^$", "[A-Z]", "(red|blue)"]


def search_spec(dice: Dice) -> Json:
    part, cased = dice.pick("a", "A", "1", "em", "RE", "é", ""), dice.options(caseSensitive=dice.chance(0.7))
    return dice.pick(
        {"type": "insensitive_contains", "value": part},
        {"type": "contains", "value": part, **cased},
        {"type": "fragment", "values": [part, dice.pick("b", "t", "d")], **cased},
        {"type": "regex", "pattern": dice.choice(REGEXES)},
    )


def missing_values(dice: Dice) -> Json:
    return dice.pick({}, {"retainMissingValue": True}, {"replaceMissingValueWith": "other"})


def extraction(dice: Dice, column: str, may_cascade: bool = True) -> Json:
    if column == "__time":
        options = dice.options(timeZone=dice.choice(times.ZONES), granularity=times.granularity(dice))
        return {"type": "timeFormat", **options, **dice.options(0.8, format=dice.choice(times.PATTERNS))}
    if column == "day" and dice.chance(0.5):
        formats = {"timeFormat": "yyyy-MM-dd", "resultFormat": dice.pick("MM/yyyy", "dd MMM", "EEEE")}
        return {"type": "time", **formats, **dice.options(joda=True)}
    if may_cascade and dice.chance(0.12):
        return {
            "type": "cascade",
            "extractionFns": [extraction(dice, column, False), extraction(dice, "", False)],
        }
    replacing = dice.pick(
        {}, {"replaceMissingValue": True}, {"replaceMissingValue": True, "replaceMissingValueWith": "?"}
    )
    nulls = dice.options(nullHandling=dice.pick("nullString", "emptyString", "returnNull"))
    return dice.pick(
        {
            "type": "regex",
            "expr": dice.choice(REGEXES[2:5]),
            **dice.options(index=dice.pick(0, 1)),
            **replacing,
        },
        {"type": "partial", "expr": dice.choice(REGEXES)},
        {"type": "searchQuery", "query": search_spec(dice)},
        {"type": "substring", "index": dice.randrange(4), **dice.options(0.6, length=dice.randint(1, 3))},
        {"type": "strlen"},
        {"type": dice.pick("upper", "lower")},
        {"type": "stringFormat", "format": dice.pick("[%s]", "%5s", "%-3s|"), **nulls},
        {"type": "bucket", **dice.options(0.7, size=dice.pick(2, 5, 0.5), offset=dice.pick(1, 0.25))},
        {"type": "lookup", "lookup": {"type": "map", "map": data.MAP}, **missing_values(dice)},
        {"type": "registeredLookup", "lookup": data.LOOKUP, **missing_values(dice)},
    )


def dimension(dice: Dice, scope: Scope, name: str, outputs: Scope) -> Json:
    """Adds its output to `outputs`."""
    column = dice.choice(scope.plain())
    kind = "STRING"
    spec: Json = {"dimension": column, "outputName": name}
    roll = dice.random()
    if roll < 0.55:
        if column in scope.numbers() and dice.chance(0.7) or dice.chance(0.1):
            kind = dice.pick("LONG", "DOUBLE", "FLOAT", "LONG" if column in scope.longs else "DOUBLE")
        spec |= {"type": "default", "outputType": kind}
    elif roll < 0.92:
        column = "__time" if scope.has_time and dice.chance(0.2) else column
        kind = "LONG" if dice.chance(0.1) else kind
        spec |= {
            "type": "extraction",
            "dimension": column,
            "extractionFn": extraction(dice, column),
            "outputType": kind,
        }
    else:
        source = dice.pick({"name": data.LOOKUP}, {"lookup": {"type": "map", "map": data.MAP}})
        spec |= {"type": "lookup", **source, **missing_values(dice)}
    outputs.add(name, kind)
    if (
        kind != "STRING"
        or column in scope.numbers()
        or not dice.chance(0.4 if column in scope.lists else 0.05)
    ):
        return spec
    values = [data.text_for(dice, column) for _ in range(3)]
    return dice.pick(
        {"type": "listFiltered", "delegate": spec, "values": values, **dice.options(isWhitelist=False)},
        {"type": "regexFiltered", "delegate": spec, "pattern": dice.pick(".*e.*", "[a-z]+", "red")},
        {"type": "prefixFiltered", "delegate": spec, "prefix": dice.pick("r", "a", "item1")},
    )


def virtual_column(dice: Dice, scope: Scope, name: str) -> Json:
    """Adds it to `scope`, several times so that it is likely to be used."""
    letter, kind = dice.pick(
        ("L", "LONG"),
        ("D", "DOUBLE"),
        ("D", "FLOAT"),
        ("S", "STRING"),
        ("S", "STRING"),
        ("T", "LONG"),
        ("A", "STRING"),
    )
    spec = {
        "type": "expression",
        "name": name,
        "expression": expression(dice, scope, letter),
        "outputType": kind,
    }
    if scope.lists and dice.chance(0.08):
        letter, listed = "A", {"values": dice.some(data.TAGS, 3), **dice.options(isAllowList=False)}
        spec = {"type": "mv-filtered", "name": name, "delegate": dice.choice(scope.lists), **listed}
    for _ in range(8):
        scope.add(name, "LIST" if letter == "A" else kind)
    return spec
