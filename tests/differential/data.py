"""The rows, and the tasks that load them in two layouts."""

import json
import zlib
from dataclasses import dataclass

from .dice import Dice, Json, Scope

# From 10 February 2021 for 80 days, which takes in the changes to summer time.
START = 1_612_915_200_000
DAY = 86_400_000
DAYS = 80
ROWS = 500

TEXTS: dict[str, list[str]] = {
    "word": ["a", "A", "ab", "abc", "b c", " b", "", "é", "Zed", "日本", "50%", "a_b", "true", "null"],
    "digits": ["0", "1", "2", "02", "10", "-3", "1.5", "2.0", "1e2", "abc", "", "7", "9999999999"],
    "item": [f"item{number}" for number in (1, 2, 3, 7, 10, 11, 20, 21, 100)] + ["Item5", "x1y2", "x1y10"],
    "release": ["1.0", "1.2", "1.10", "1.2.3", "2", "10.0", "0.9"],
    "day": ["2021-01-31", "2021-02-28", "2020-02-29", "2021-03-14", "1999-12-31"],
    "late": ["a", "b", "late"],
}
TAGS = ["red", "green", "blue", "a", "1", "2", "Red"]
LONGS = [-7, -1, 0, 1, 2, 3, 5, 10, 12, 100, 1000]
# Sums of these are exact, in any order.
FRACTIONS = [-2.5, -1.0, -0.25, 0.0, 0.5, 1.0, 1.5, 2.0, 3.75, 10.0, 100.125]

MAP = {"a": "first", "A": "first", "ab": "", "é": "e", "1": "one", "2": "two", "red": "warm", "item1": "1"}
LOOKUP = f"differential_{zlib.crc32(json.dumps(MAP).encode()):08x}"

LAYOUTS = {"months": "month", "whole": "year"}
METRICS = [
    {"type": "count", "name": "n"},
    {"type": "longSum", "name": "qty", "fieldName": "qty"},
    {"type": "longMax", "name": "id", "fieldName": "id"},
    {"type": "doubleSum", "name": "price", "fieldName": "price"},
    {"type": "floatMin", "name": "weight", "fieldName": "weight"},
    {"type": "hyperUnique", "name": "unique", "fieldName": "item"},
    {"type": "HLLSketchBuild", "name": "hll", "fieldName": "item"},
    {"type": "thetaSketch", "name": "theta", "fieldName": "item"},
    {"type": "quantilesDoublesSketch", "name": "quantiles", "fieldName": "price", "k": 1024},
]


def scope(table: str) -> Scope:
    """The columns of `raw` or of `rolled`."""
    if table == "raw":
        strings = [*TEXTS, "word", "digits", "absent"]
        return Scope(strings, ["tags", "pair"], ["qty", "id"], ["price"], ["weight"], has_unique_times=True)
    sketches = ["unique", "hll", "theta", "quantiles"]
    return Scope(["word", "late", "absent"], [], ["qty", "id", "n"], ["price"], ["weight"], sketches)


def make_row(dice: Dice, number: int, time: int) -> Json:
    row: Json = {name: dice.choice(texts) for name, texts in TEXTS.items()}
    row |= {"qty": dice.choice(LONGS), "price": dice.choice(FRACTIONS), "weight": dice.choice(FRACTIONS)}
    row["tags"] = dice.choices(TAGS, k=dice.randrange(4))
    row = {name: None if dice.chance(0.12) else value for name, value in row.items()}
    # The first segments lack this column.
    if time < START + 50 * DAY:
        del row["late"]
    return {"ts": time, "id": number, "pair": dice.some(TAGS, 2), **row}


@dataclass
class Data:
    lines: str
    # It names the data sources, so a Druid that has them from an earlier run need not load them again.
    digest: str

    @staticmethod
    def make(seed: int) -> "Data":
        dice = Dice(f"data {seed}")
        hours = sorted(dice.sample(range(DAYS * 24), ROWS))
        times = [START + hour * 3_600_000 + dice.pick(0, dice.randrange(3_600_000)) for hour in hours]
        lines = "\n".join(json.dumps(make_row(dice, number, time)) for number, time in enumerate(times))
        recipe = json.dumps([lines, schema("raw"), schema("rolled"), LAYOUTS])
        return Data(lines, f"{zlib.crc32(recipe.encode()):08x}")

    def name(self, table: str, layout: str) -> str:
        return f"differential_{self.digest}_{table}_{layout}"

    def schema(self, table: str, layout: str) -> Json:
        whole = {"dataSource": self.name(table, layout), **schema(table)}
        whole["granularitySpec"]["segmentGranularity"] = LAYOUTS[layout]
        return whole

    def task(self, table: str, layout: str) -> Json:
        source = {"inputSource": {"type": "inline", "data": self.lines}, "inputFormat": {"type": "json"}}
        spec = {
            "dataSchema": self.schema(table, layout),
            "ioConfig": {"type": "index", **source},
            "tuningConfig": {"type": "index", "awaitSegmentAvailabilityTimeoutMillis": 120_000},
        }
        return {"type": "index", "spec": spec}


def schema(table: str) -> Json:
    numbers = {"qty": "long", "id": "long", "price": "double", "weight": "float"}
    raw = [*TEXTS, "tags", "pair", *({"type": kind, "name": name} for name, kind in numbers.items())]
    is_raw = table == "raw"
    return {
        "timestampSpec": {"column": "ts", "format": "millis"},
        "dimensionsSpec": {"dimensions": raw if is_raw else ["word", "late"]},
        "metricsSpec": [] if is_raw else METRICS,
        "granularitySpec": {"queryGranularity": "none" if is_raw else "day", "rollup": not is_raw},
    }


def text_for(dice: Dice, column: str) -> str:
    """A value that the column may well hold."""
    if column in ("qty", "id", "n"):
        return str(dice.choice(LONGS))
    if column in ("price", "weight"):
        return str(dice.choice(FRACTIONS))
    return dice.choice(
        TAGS if column in ("tags", "pair") else TEXTS.get(column, TEXTS["word"] + TEXTS["digits"])
    )
