"""Random queries of every type. A table is named `$raw` or `$rolled` until the query is sent."""

from . import data, times
from .aggregators import aggregate, having
from .dice import Dice, Json, Scope
from .dimensions import ORDERINGS, dimension, search_spec, virtual_column
from .filters import any_filter


def any_query(dice: Dice) -> Json:
    kinds = {timeseries: 20, top_n: 18, group_by: 38, scan: 12, search: 6, metadata: 4}
    make = dice.choices(list(kinds), list(kinds.values()))[0]
    if make is metadata:
        return metadata(dice, Scope())
    source, scope = data_source(dice, may_be_derived=make is not search)
    query = base(dice, source, scope) | make(dice, scope)
    # A subquery has no first or last time, so every bucket is filled, and all time has too many days.
    if (
        make in (timeseries, top_n)
        and not is_table(source)
        and times.is_finer_than_months(query["granularity"])
    ):
        query["intervals"] = [times.FEW_YEARS]
    return query


def is_table(source: Json) -> bool:
    return isinstance(source, str) or source["type"] == "union"


def base(dice: Dice, source: Json, scope: Scope) -> Json:
    narrows = is_table(source) and dice.chance(0.3)
    query = {"dataSource": source, "intervals": times.intervals(dice) if narrows else [times.ALWAYS]}
    if dice.chance(0.35):
        query["virtualColumns"] = [
            virtual_column(dice, scope, f"v{number}") for number in range(dice.pick(1, 1, 2))
        ]
    if dice.chance(0.5):
        query["filter"] = any_filter(dice, scope)
    return query


def data_source(dice: Dice, may_be_derived: bool) -> tuple[Json, Scope]:
    roll = dice.random() if may_be_derived else 1
    if roll < 0.08:
        source, scope = data_source(dice, dice.chance(0.3))
        inner, outputs = base(dice, source, scope), Scope(has_time=False)
        inner |= grouping(dice, scope, outputs, has_sketches=False)
        outputs.strings.append("absent")
        return {"type": "query", "query": inner}, outputs
    if roll < 0.1:
        columns = ["__time", "word", "qty", "price"]
        inner = {**base(dice, "$raw", data.scope("raw")), "queryType": "scan", "columns": columns}
        return {"type": "query", "query": inner}, Scope(["word"], [], ["qty"], ["price"])
    if roll < 0.13:
        values: list[list[Json]] = [list(data.TEXTS["word"]), list(data.LONGS), list(data.FRACTIONS)]
        rows = [[dice.choice([*column, None]) for column in values] for _ in range(dice.randint(1, 8))]
        signature = {"columnNames": ["word", "qty", "price"], "columnTypes": ["STRING", "LONG", "DOUBLE"]}
        return {"type": "inline", **signature, "rows": rows}, Scope(
            ["word"], [], ["qty"], ["price"], has_time=False
        )
    if roll < 0.145:
        return {"type": "lookup", "lookup": data.LOOKUP}, Scope(["k", "v"], has_time=False)
    if roll < 0.18:
        scope = data.scope("raw")
        scope.has_unique_times = False
        return {"type": "union", "dataSources": ["$raw", "$rolled"]}, scope
    table = "rolled" if dice.chance(0.15) else "raw"
    return f"${table}", data.scope(table)


def granularity(dice: Dice, scope: Scope, probability: float) -> Json:
    return times.granularity(dice) if scope.has_time and dice.chance(probability) else "all"


def timeseries(dice: Dice, scope: Scope) -> Json:
    return {
        "queryType": "timeseries",
        "granularity": granularity(dice, scope, 0.6),
        **aggregate(dice, scope, Scope(has_time=False), has_sketches=True),
        **dice.options(0.2, descending=True, limit=dice.randint(1, 5)),
        "context": dice.options(0.3, skipEmptyBuckets=True, grandTotal=True),
    }


def top_n(dice: Dice, scope: Scope) -> Json:
    outputs = Scope(has_time=False)
    query = {"queryType": "topN", "dimension": dimension(dice, scope, "d0", Scope())}
    query |= aggregate(dice, scope, outputs, has_sketches=True)
    stop = dice.options(0.2, previousStop=data.text_for(dice, ""))
    metric: Json = {"type": "dimension", "ordering": dice.choice(ORDERINGS), **stop}
    if outputs.numbers() and dice.chance(0.7):
        metric = {"type": "numeric", "metric": dice.choice(outputs.numbers())}
    if dice.chance(0.25):
        metric = {"type": "inverted", "metric": metric}
    return {
        **query,
        "metric": metric,
        "threshold": dice.pick(1, 3, 10, 100),
        "granularity": granularity(dice, scope, 0.2),
    }


def grouping(dice: Dice, scope: Scope, outputs: Scope, has_sketches: bool) -> Json:
    dimensions = [
        dimension(dice, scope, f"d{number}", outputs) for number in range(dice.pick(0, 1, 1, 1, 2, 2, 3))
    ]
    query = {"queryType": "groupBy", "granularity": granularity(dice, scope, 0.25), "dimensions": dimensions}
    query |= aggregate(dice, scope, outputs, has_sketches)
    if dice.chance(0.2):
        query["having"] = having(dice, outputs)
    if outputs.plain() and dice.chance(0.35):
        columns = [order(dice, name, outputs) for name in dice.some(outputs.plain(), 2)]
        # Which of equal rows a limit keeps is open, so every dimension has its place in the order.
        named = {column["dimension"] for column in columns}
        columns += [
            order(dice, name, outputs) for name in outputs.plain() if name[0] == "d" and name not in named
        ]
        window = dice.options(0.5, limit=dice.pick(1, 5, 20), offset=dice.pick(0, 2))
        query["limitSpec"] = {"type": "default", "columns": columns, **window}
    return query


def order(dice: Dice, name: str, outputs: Scope) -> Json:
    is_number = name in outputs.numbers() and dice.chance(0.8)
    ordering = "numeric" if is_number else dice.pick("lexicographic", dice.choice(ORDERINGS))
    return {"dimension": name, "direction": dice.pick("ascending", "descending"), "dimensionOrder": ordering}


def group_by(dice: Dice, scope: Scope) -> Json:
    query = grouping(dice, scope, Scope(has_time=False), has_sketches=True)
    names = [f"d{number}" for number in range(len(query["dimensions"]))]
    if names and dice.chance(0.15):
        query["subtotalsSpec"] = [
            dice.pick([], dice.some(names, 2), names) for _ in range(dice.randint(1, 3))
        ]
        if dice.chance(0.5):
            query["aggregations"].append({"type": "grouping", "name": "level", "groupings": names})
    return {**query, "context": dice.options(0.1, sortByDimsFirst=True, resultAsArray=True)}


def scan(dice: Dice, scope: Scope) -> Json:
    columns = sorted(set(dice.some(scope.plain(), 4)))
    query = {"queryType": "scan", "columns": columns, "resultFormat": dice.pick("list", "compactedList")}
    if scope.has_unique_times and dice.chance(0.6):
        query |= {"columns": ["__time", *columns], "order": dice.pick("ascending", "descending")}
        query |= dice.options(0.5, limit=dice.pick(1, 7, 50), offset=dice.pick(1, 30), batchSize=16)
    return query


def search(dice: Dice, scope: Scope) -> Json:
    dimensions = [dimension(dice, scope, f"d{number}", Scope()) for number in range(dice.randint(1, 2))]
    return {
        "queryType": "search",
        "granularity": granularity(dice, scope, 0.2),
        "searchDimensions": dice.pick(dimensions, sorted(set(dice.some(scope.plain(), 3)))),
        "query": search_spec(dice),
        **dice.options(sort={"type": dice.choice(ORDERINGS[:4])}, limit=dice.pick(2, 10)),
    }


def metadata(dice: Dice, _: Scope) -> Json:
    table = dice.pick("raw", "rolled")
    analyses = dice.some(["aggregators", "rollup", "queryGranularity", "minmax", "cardinality"], 3)
    included = dice.options(toInclude={"type": "list", "columns": dice.some(data.scope(table).plain(), 3)})
    bounds = dice.options(
        0.5, bound=dice.pick("minTime", "maxTime"), filter=any_filter(dice, data.scope(table))
    )
    query = dice.pick(
        {"queryType": "timeBoundary", **bounds, **dice.options(intervals=times.intervals(dice))},
        {"queryType": "timeBoundary", **bounds},
        {"queryType": "dataSourceMetadata"},
        {
            "queryType": "segmentMetadata",
            "intervals": [times.ALWAYS],
            "merge": True,
            "analysisTypes": analyses,
            **included,
        },
    )
    return {"dataSource": f"${table}", **query}
