"""Random aggregators, post-aggregators and having specs.

A name that begins with `approx` is compared loosely, so nothing else may read it or be ordered by it.
"""

from . import data
from .dice import Dice, Json, Scope
from .expressions import expression
from .filters import any_filter


def aggregate(dice: Dice, scope: Scope, outputs: Scope, has_sketches: bool) -> Json:
    """The fields `aggregations` and `postAggregations`. Their exact outputs are added to `outputs`."""
    aggregators = [exact(dice, scope, f"a{number}", outputs) for number in range(dice.pick(1, 1, 2, 3))]
    posts = []
    if outputs.numbers() and dice.chance(0.3):
        posts.append({**post_aggregator(dice, outputs, 2), "name": "p"})
        outputs.add("p", "DOUBLE")
    if has_sketches and dice.chance(0.4 if scope.sketches else 0.12):
        made, read = dice.pick(hyper_unique, hll, theta, quantiles)(dice, scope)
        aggregators += made
        posts += read
    if has_sketches and scope.numbers() and dice.chance(0.08):
        aggregators.append({"type": "doubleMean", "name": "mean", "fieldName": dice.choice(scope.numbers())})
    return {"aggregations": aggregators, **({"postAggregations": posts} if posts else {})}


def exact(dice: Dice, scope: Scope, name: str, outputs: Scope) -> Json:
    kind, roll = dice.pick("long", "long", "double", "double", "float"), dice.random()
    column = dice.choice(scope.numbers() if scope.numbers() and dice.chance(0.9) else scope.plain())
    spec: Json = {"type": kind + dice.pick("Sum", "Sum", "Min", "Max"), "name": name}
    if roll < 0.2:
        kind, spec = "long", {"type": "count", "name": name}
    elif roll < 0.35:
        spec["expression"] = expression(dice, scope, "N")
    elif roll < 0.5 and scope.has_unique_times:
        if scope.strings and dice.chance(0.4):
            kind, column = "string", dice.choice(scope.strings)
            spec |= dice.options(0.2, maxStringBytes=3)
        spec |= {"type": kind + dice.pick("First", "Last"), "fieldName": column}
        # Before they are final these are pairs, which little else can read.
        return spec
    else:
        spec["fieldName"] = column
    outputs.add(name, kind.upper())
    return (
        {"type": "filtered", "filter": any_filter(dice, scope, 1), "aggregator": spec}
        if dice.chance(0.2)
        else spec
    )


def field(name: str) -> Json:
    return {"type": "fieldAccess", "fieldName": name}


def post_aggregator(dice: Dice, outputs: Scope, depth: int) -> Json:
    aggregated = Scope(has_time=False)
    aggregated.longs, aggregated.doubles, aggregated.floats = (
        [name for name in names if name.startswith("a")]
        for names in (outputs.longs, outputs.doubles, outputs.floats)
    )
    if depth == 0 or not aggregated.numbers():
        if not aggregated.numbers() or dice.chance(0.3):
            return {"type": "constant", "name": "k", "value": dice.pick(0, 2, -3, 0.5)}
        return {
            **field(dice.choice(aggregated.numbers())),
            "type": dice.pick("fieldAccess", "finalizingFieldAccess"),
        }
    if dice.chance(0.3):
        return {"type": "expression", "name": "e", "expression": expression(dice, aggregated, "N")}
    fields = [post_aggregator(dice, outputs, dice.randrange(depth)) for _ in range(dice.pick(2, 2, 3))]
    if dice.chance(0.3):
        return {
            "type": dice.pick("long", "double") + dice.pick("Greatest", "Least"),
            "name": "g",
            "fields": fields,
        }
    options = {"fn": dice.pick("+", "-", "*", "/", "quotient"), **dice.options(0.2, ordering="numericFirst")}
    return {"type": "arithmetic", "name": "f", "fields": fields, **options}


def hyper_unique(dice: Dice, scope: Scope) -> tuple[Json, Json]:
    spec = {"type": "cardinality", "fields": dice.some(scope.plain(), 2), **dice.options(byRow=True)}
    if scope.sketches:
        spec = {"type": "hyperUnique", "fieldName": "unique"}
    read = {"type": "hyperUniqueCardinality", "name": "approx_read", "fieldName": "approx"}
    return [{**spec, "name": "approx", **dice.options(round=True)}], [read] * dice.chance(0.4)


def hll(dice: Dice, scope: Scope) -> tuple[Json, Json]:
    kind, column = (
        ("HLLSketchMerge", "hll") if scope.sketches else ("HLLSketchBuild", dice.choice(scope.plain()))
    )
    read = {
        "type": "HLLSketchEstimate",
        "name": "approx_read",
        "field": field("approx"),
        **dice.options(round=True),
    }
    options = dice.options(round=True, lgK=14, tgtHllType="HLL_8")
    return [{"type": kind, "name": "approx", "fieldName": column, **options}], [read] * dice.chance(0.4)


def theta(dice: Dice, scope: Scope) -> tuple[Json, Json]:
    """These have too few values to be approximate."""
    spec = {"type": "thetaSketch", "fieldName": "theta" if scope.sketches else dice.choice(scope.plain())}
    part = {"type": "filtered", "filter": any_filter(dice, scope, 0), "aggregator": {**spec, "name": "part"}}
    function = dice.pick("UNION", "INTERSECT", "NOT")
    both = {
        "type": "thetaSketchSetOp",
        "name": "both",
        "func": function,
        "fields": [field("whole"), field("part")],
    }
    return [{**spec, "name": "whole"}, part], [{"type": "thetaSketchEstimate", "name": "size", "field": both}]


def quantiles(dice: Dice, scope: Scope) -> tuple[Json, Json]:
    """This one keeps every value."""
    column = "quantiles" if scope.sketches else dice.choice(scope.numbers() or ["absent"])
    read = dice.pick(
        {"type": "quantilesDoublesSketchToQuantile", "fraction": dice.pick(0, 0.25, 0.5, 0.9, 1)},
        {"type": "quantilesDoublesSketchToQuantiles", "fractions": [0.1, 0.5]},
        {"type": "quantilesDoublesSketchToRank", "value": dice.choice(data.FRACTIONS)},
        {"type": "quantilesDoublesSketchToCDF", "splitPoints": [0, 2]},
        {"type": "quantilesDoublesSketchToHistogram", "splitPoints": [0, 2]},
    )
    spec = {"type": "quantilesDoublesSketch", "name": "spread", "fieldName": column, "k": 1024}
    return [spec], [{**read, "name": "read", "field": field("spread")}]


def having(dice: Dice, outputs: Scope, depth: int = 1) -> Json:
    roll = dice.random()
    if depth > 0 and roll < 0.15:
        return {"type": dice.pick("and", "or"), "havingSpecs": [having(dice, outputs, 0) for _ in range(2)]}
    if depth > 0 and roll < 0.25:
        return {"type": "not", "havingSpec": having(dice, outputs, 0)}
    metrics = [name for name in outputs.numbers() if not name.startswith("d")]
    if roll < 0.65 and metrics:
        kind, value = dice.pick("greaterThan", "lessThan", "equalTo"), dice.pick(0, 1, 2, 10, 1.5, 100)
        return {"type": kind, "aggregation": dice.choice(metrics), "value": value}
    if roll < 0.75 and outputs.strings:
        return {
            "type": "dimSelector",
            "dimension": dice.choice(outputs.strings),
            "value": data.text_for(dice, ""),
        }
    return (
        {"type": "filter", "filter": any_filter(dice, outputs, 1)} if outputs.plain() else {"type": "always"}
    )
