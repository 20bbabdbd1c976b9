"""The differences that docs/compatibility.md and docs/expressions.md list, and that the queries can meet.

No rule excuses a query for what it contains. Each changes the query and compares again, so it hides nothing
in the rest of it.
"""

from itertools import combinations

from . import known_filters as filters
from . import known_groups as groups
from . import known_search as search
from . import known_values as values
from .case import Case, Rule

# Where two apply, they do so in this order.
DIFFERENCES: dict[str, Rule] = {
    "A null number under a filter with an extractionFn": Rule(druid=filters.null_number_as_absent),
    "A null string under bound": Rule(druid=filters.unknown_for_null),
    "A selector of text that is no number, on numbers": Rule(druid=filters.selector_as_in),
    "inType of numbers on another type": Rule(druid=filters.in_type_as_equals),
    "A lookup under isfalse": Rule(druid=filters.unoptimized_lookups),
    "An in of no values": Rule(druid=filters.empty_in_as_false),
    "A bound at zero in the version ordering": Rule(both=filters.without_version_zero),
    "A filter on -0.0": Rule(both=filters.without_negative_zero),
    "An empty multi-value row": Rule(both=groups.without_empty_rows),
    "An empty array in a virtual column": Rule(druid=values.empty_arrays_as_null),
    "A dimension spec on a virtual column": Rule(both=groups.plain_dimensions, shows=groups.ignores_spec),
    "Values that an ordering takes for equal": Rule(both=groups.in_total_order, shows=groups.differs_at_tie),
    "A having on a column that the query does not have": Rule(
        both=groups.without_unknown_column, shows=groups.refuses_having
    ),
    "The zone of a topN's timestamp": Rule(spelling=groups.as_instants),
    "Subtotals of a bucket that starts before the intervals": Rule(druid=groups.intervals_as_filter),
    "Subtotals with a limitSpec or sortByDimsFirst": Rule(
        both=groups.unsorted_subtotals, shows=groups.loses_subtotals
    ),
    "The buckets after a day that has no midnight": Rule(both=groups.since_1950),
    "Rounding to hours where clocks have moved": Rule(both=values.in_fixed_zone),
    "A scan subquery without columnTypes": Rule(druid=values.with_column_types),
    "A float minimum or maximum from several segments": Rule(spelling=values.as_floats),
    "A string under a numeric first or last": Rule(both=values.without_numbers_picked_from_text),
    "A long sum that overflows": Rule(both=values.summing_doubles, shows=values.overflows),
    "safe_divide(0.0, 0)": Rule(druid=values.dividing_plainly),
    "A FLOAT virtual column of one string column": Rule(both=values.floats_of_text_as_doubles),
    "The type of an array of nulls": Rule(druid=values.with_typed_arrays),
    "An array from each value of a multi-value column": Rule(both=values.without_nested_arrays),
    "isnull of a multi-value column": Rule(both=values.null_tests_of_lengths),
    "An array as a dimension, over a subquery": Rule(both=values.first_of_arrays),
    "An empty string or a null row in a cardinality": Rule(
        both=values.without_blanks, shows=values.is_one_short
    ),
    "The error of Druid's own HyperLogLog": Rule(druid=values.with_finer_sketch),
    "A sum of an mv-filtered column that is absent": Rule(both=values.without_absent_lists),
    "A search that reaches its limit": Rule(both=search.unlimited, shows=search.is_cut_rightly),
    "A search's time buckets": Rule(both=search.in_one_bucket, shows=search.has_right_buckets),
    "A value that one row has twice, in a search": Rule(both=search.without_repeats),
    "A filtered dimension spec in a search": Rule(druid=search.without_index),
}
RULES_AT_ONCE = 3


def explain(case: Case) -> list[str]:
    """The fewest differences that account for all of this one, if any do."""
    names = [name for name, rule in DIFFERENCES.items() if case.is_changed_by(rule)]
    for count in range(1, RULES_AT_ONCE + 1):
        for some in combinations(names, count):
            rules = [DIFFERENCES[name] for name in some]
            if case.under(*rules).agrees() and all(
                rule.shows(case.under(*(it for it in rules if it is not rule))) for rule in rules
            ):
                return list(some)
    return []
