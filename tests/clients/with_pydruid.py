"""pydruid, as its users call it. DOLMEN_URL names a node that has `sales.csv` and the lookup `countries`."""

# pydruid has no type annotations.
# mypy: disable-error-code="import-not-found, import-untyped"

import os
import unittest
from typing import Any

from pydruid.client import PyDruid
from pydruid.db import connect
from pydruid.db.exceptions import ProgrammingError
from pydruid.utils import aggregators as agg
from pydruid.utils import dimensions as dim
from pydruid.utils import postaggregator as post
from pydruid.utils.filters import Bound, Dimension, Filter, Interval
from pydruid.utils.having import Aggregation, Having
from pydruid.utils.having import Dimension as DimSelector

URL = os.environ["DOLMEN_URL"]
CLIENT = PyDruid(URL, "druid/v2/")
ALL = {"datasource": "sales", "intervals": "2024-01-01/P1M"}
QTY = {"qty": agg.longsum("qty")}


def total(**parts: Any) -> Any:
    return CLIENT.timeseries(**ALL, granularity="all", **parts).result[0]["result"]


def groups(*dimensions: Any, **parts: Any) -> list[tuple[Any, ...]]:
    """The values of each group's dimensions, which are named as they sort, and its `qty`."""
    rows = CLIENT.groupby(**ALL, granularity="all", dimensions=list(dimensions), aggregations=QTY, **parts)
    return [tuple(value for _, value in sorted(row["event"].items())) for row in rows]


class Queries(unittest.TestCase):
    def test_timeseries(self) -> None:
        rows = CLIENT.timeseries(
            **ALL,
            granularity="day",
            aggregations={"rows": agg.count("rows"), "orders": agg.longsum("orders"), **QTY},
            post_aggregations={"mean": post.Field("qty") / post.Field("orders") * post.Const(2)},
            context={"skipEmptyBuckets": "true"},
        )
        self.assertEqual(
            [(row["timestamp"], row["result"]) for row in rows],
            [
                ("2024-01-01T00:00:00.000Z", {"rows": 2, "orders": 3, "qty": 6, "mean": 4.0}),
                ("2024-01-02T00:00:00.000Z", {"rows": 2, "orders": 2, "qty": 12, "mean": 12.0}),
                ("2024-01-04T00:00:00.000Z", {"rows": 3, "orders": 3, "qty": 20, "mean": 20 / 3 * 2}),
            ],
        )

    def test_top_n(self) -> None:
        top = CLIENT.topn(
            **ALL, granularity="all", dimension="product", metric="qty", threshold=2, aggregations=QTY
        )
        self.assertEqual(
            top.result[0]["result"], [{"product": "plum", "qty": 17}, {"product": "apple", "qty": 15}]
        )

    def test_having_and_limit(self) -> None:
        having = (Aggregation("qty") > 14) & ~(DimSelector("product") == "plum")
        self.assertEqual(groups("product", having=having), [("apple", 15)])
        having = Having(type="filter", filter=Filter.build_filter(Dimension("product") == "pear"))
        self.assertEqual(groups("product", having=having), [("pear", 6)])
        order = [{"dimension": "qty", "direction": "descending", "dimensionOrder": "numeric"}]
        most = groups("country", "product", limit_spec={"type": "default", "limit": 2, "columns": order})
        self.assertEqual(most, [("DE", "plum", 10), ("US", "plum", 7)])

    def test_nested_group_by(self) -> None:
        inner = CLIENT.sub_query(
            **ALL, granularity="all", dimensions=["country", "product"], aggregations=QTY
        )
        counting = {"countries": agg.count("countries"), "most": agg.longmax("qty")}
        rows = CLIENT.groupby(
            **{**ALL, "datasource": inner}, granularity="all", dimensions=["product"], aggregations=counting
        )
        self.assertEqual(
            [(it["event"]["product"], it["event"]["countries"], it["event"]["most"]) for it in rows],
            [("apple", 3, 6), ("pear", 2, 4), ("plum", 2, 10)],
        )

    def test_scan(self) -> None:
        batches = CLIENT.scan(
            **ALL, granularity="all", columns=["tags", "qty"], filter=Dimension("country") == "DE"
        )
        rows = [row for batch in batches for row in batch["events"]]
        self.assertEqual(rows, [{"tags": ["fresh", "red"], "qty": 4}, {"tags": "dried", "qty": 10}])

    def test_metadata(self) -> None:
        bounds = CLIENT.time_boundary(datasource="sales").result[0]["result"]
        self.assertEqual(
            bounds, {"minTime": "2024-01-01T09:00:00.000Z", "maxTime": "2024-01-04T19:00:00.000Z"}
        )
        [segment] = CLIENT.segment_metadata(**ALL, merge=True).result
        columns = segment["columns"]
        self.assertEqual((segment["numRows"], columns["product"]["cardinality"]), (7, 3))
        self.assertEqual(
            [columns[it]["type"] for it in ("tags", "qty", "price")], ["STRING", "LONG", "DOUBLE"]
        )
        self.assertTrue(columns["tags"]["hasMultipleValues"])

    def test_errors_reach_the_caller(self) -> None:
        with self.assertRaisesRegex(OSError, "(?s)400.*javascript"):
            total(
                aggregations=QTY, filter=Filter(type="javascript", dimension="product", function="x => true")
            )
        host, port = URL.removeprefix("http://").split(":")
        with self.assertRaisesRegex(ProgrammingError, "SQL is not supported"):
            connect(host=host, port=int(port)).cursor().execute("SELECT 1")


class Parts(unittest.TestCase):
    def test_filters(self) -> None:
        initial = dim.RegexExtraction("^(.)")
        state = dim.DimensionSpec("product", "a", dim.MapLookupExtraction({"pear": "fresh", "plum": "ripe"}))
        for given, qty in [
            ((Dimension("country") == "DE") | (Dimension("tags") == "dried"), 21),
            ((Dimension("country") != "DE") & (Dimension("product") == "apple"), 11),
            (Filter(type="in", dimension="country", values=["FR", None]), 9),
            (Bound("qty", "5", "10", upperStrict=True, ordering="numeric"), 18),
            (Bound("product", "b", None), 23),
            (Interval("__time", ["2024-01-02/P1D"]), 12),
            (Filter(type="regex", dimension="product", pattern="^p.*m$"), 17),
            (Filter(type="like", dimension="product", pattern="p%"), 23),
            (Filter(type="search", dimension="product", value="PL"), 32),
            (Filter(type="columnComparison", dimensions=[state, "tags"]), 6),
            (Filter(type="extraction", dimension="product", value="a", extraction_function=initial), 15),
            (Filter(dimension="product", value="p", extraction_function=initial), 23),
        ]:
            with self.subTest(Filter.build_filter(given)):
                self.assertEqual(total(aggregations=QTY, filter=given), {"qty": qty})

    def test_dimensions(self) -> None:
        def extracted(column: str, function: Any) -> Any:
            return dim.DimensionSpec(column, "a", extraction_function=function)

        mapped = dim.MapLookupExtraction({"pear": "other", "plum": "other"}, retain_missing_values=True)
        registered = dim.RegisteredLookupExtraction("countries")
        weekday = dim.TimeFormatExtraction("EEEE", locale="en", time_zone="Europe/Berlin")
        for given, expected in [
            (extracted("product", dim.PartialExtraction("^pe")), [(None, 32), ("pear", 6)]),
            (extracted("product", mapped), [("apple", 15), ("other", 23)]),
            (extracted("country", registered), [(None, 19), ("France", 5), ("Germany", 14)]),
            (extracted("__time", weekday), [("Monday", 4), ("Thursday", 20), ("Tuesday", 14)]),
            (
                dim.DimensionSpec("tags", "a", filter_spec=dim.ListFilteredSpec(["red"])),
                [(None, 16), ("red", 22)],
            ),
            (
                dim.DimensionSpec("tags", "a", filter_spec=dim.RegexFilteredSpec("d.*")),
                [(None, 21), ("dried", 17)],
            ),
        ]:
            with self.subTest(given.build()):
                self.assertEqual(groups(given), expected)

    def test_aggregators(self) -> None:
        aggregations = {
            "least": agg.doublemin("price"),
            "most": agg.longmax("qty"),
            "first": agg.stringfirst("country"),
            "last": agg.stringlast("country"),
            "german": agg.filtered(Dimension("country") == "DE", agg.doublesum("price")),
        }
        greatest = {"greatest": post.DoubleGreatest([post.Field("german"), post.Field("least")])}
        self.assertEqual(
            total(aggregations=aggregations, post_aggregations=greatest),
            {"least": 1.0, "most": 10, "first": "DE", "last": "US", "german": 6.5, "greatest": 6.5},
        )

    def test_sketches(self) -> None:
        def buyers(product: str) -> Any:
            return agg.filtered(Dimension("product") == product, agg.thetasketch("users_theta"))

        aggregations = {
            "products": agg.cardinality(["product"]),
            "users": agg.hyperunique("users"),
            "apple": buyers("apple"),
            "pear": buyers("pear"),
            "prices": agg.quantilesDoublesSketch("prices"),
        }
        reading = {
            "read": post.HyperUniqueCardinality("users"),
            "both": post.ThetaSketchEstimate(post.ThetaSketch("apple") & post.ThetaSketch("pear")),
            "median": post.QuantilesDoublesSketchToQuantile("median", "prices", 0.5),
        }
        result = total(aggregations=aggregations, post_aggregations=reading)
        self.assertEqual(
            {name: round(value, 1) for name, value in result.items()},
            {
                "products": 3,
                "users": 5,
                "apple": 2,
                "pear": 2,
                "prices": 8,
                "read": 5,
                "both": 1,
                "median": 1.5,
            },
        )


unittest.main()
