//! The paper's nine queries. Each is described once and written out both as native JSON and as SQL,
//! so the two systems cannot be asked different things.

use serde_json::{Value, json};

use crate::lineitem::{TABLE, TIME_COLUMN};

/// Covers every ship date at any scale.
const ALL_TIME: (&str, &str) = ("1992-01-01", "1999-01-01");
const TOP: usize = 100;

#[derive(Clone, Copy)]
pub struct Aggregate {
    pub name: &'static str,
    aggregator: &'static str,
    function: &'static str,
    column: Option<&'static str>,
}

const fn of(
    name: &'static str,
    aggregator: &'static str,
    function: &'static str,
    column: &'static str,
) -> Aggregate {
    Aggregate { name, aggregator, function, column: Some(column) }
}

const COUNT: Aggregate =
    Aggregate { name: "row_count", aggregator: "count", function: "count", column: None };
const QUANTITY: Aggregate = of("quantity", "longSum", "sum", "l_quantity");
const PRICE: Aggregate = of("price", "doubleSum", "sum", "l_extendedprice");
const DISCOUNT: Aggregate = of("discount", "doubleSum", "sum", "l_discount");
const TAX: Aggregate = of("tax", "doubleSum", "sum", "l_tax");
const MIN_DISCOUNT: Aggregate = of("min_discount", "doubleMin", "min", "l_discount");
const MAX_DISCOUNT: Aggregate = of("max_discount", "doubleMax", "max", "l_discount");

#[derive(Clone, Copy)]
pub enum Grouping {
    None,
    Year,
    /// The values of this dimension with the greatest sum of quantity; ties go to the lesser text.
    Top(&'static str),
}

#[derive(Clone, Copy)]
pub struct Query {
    pub name: &'static str,
    pub grouping: Grouping,
    pub aggregates: &'static [Aggregate],
    /// The end is excluded.
    interval: Option<(&'static str, &'static str)>,
    ship_mode_contains: Option<&'static str>,
}

pub fn all() -> Vec<Query> {
    let query = |name, grouping, aggregates| Query {
        name,
        grouping,
        aggregates,
        interval: None,
        ship_mode_contains: None,
    };
    let sums: &[_] = &[PRICE, DISCOUNT, TAX, QUANTITY];
    let details: &[_] = &[QUANTITY, PRICE, MIN_DISCOUNT, MAX_DISCOUNT];
    let parts = Grouping::Top("l_partkey");
    vec![
        Query {
            interval: Some(("1992-01-03", "1998-11-30")),
            ..query("count_star_interval", Grouping::None, &[COUNT][..])
        },
        query("sum_price", Grouping::None, &[PRICE]),
        query("sum_all", Grouping::None, sums),
        query("sum_all_year", Grouping::Year, sums),
        Query { ship_mode_contains: Some("AIR"), ..query("sum_all_filter", Grouping::None, sums) },
        query("top_100_parts", parts, &[QUANTITY]),
        query("top_100_parts_details", parts, details),
        Query {
            interval: Some(("1996-01-15", "1998-03-15")),
            ..query("top_100_parts_filter", parts, details)
        },
        query("top_100_commitdate", Grouping::Top("l_commitdate"), &[QUANTITY]),
    ]
}

impl Query {
    pub fn native(&self, use_block_statistics: bool) -> Value {
        let (start, end) = self.interval.unwrap_or(ALL_TIME);
        let aggregations =
            self.aggregates.iter().map(|Aggregate { name, aggregator, column, .. }| match column {
                Some(column) => json!({"type": aggregator, "name": name, "fieldName": column}),
                None => json!({"type": aggregator, "name": name}),
            });
        let mut query = json!({
            "queryType": "timeseries",
            "dataSource": TABLE,
            "intervals": [format!("{start}/{end}")],
            "granularity": "all",
            "aggregations": aggregations.collect::<Value>(),
            "context": {"useCache": false, "populateCache": false},
        });
        match self.grouping {
            Grouping::None => {}
            Grouping::Year => query["granularity"] = json!("year"),
            Grouping::Top(dimension) => {
                query["queryType"] = json!("topN");
                query["dimension"] = json!(dimension);
                query["metric"] = json!(QUANTITY.name);
                query["threshold"] = json!(TOP);
            }
        }
        if let Some(text) = self.ship_mode_contains {
            query["filter"] =
                json!({"type": "regex", "dimension": "l_shipmode", "pattern": format!(".*{text}.*")});
        }
        if !use_block_statistics {
            query["context"]["useBlockStatistics"] = json!(false);
        }
        query
    }

    /// The query as a user of SQL would write it: the group's key, if any, then the aggregates.
    pub fn sql(&self) -> String {
        let (key, tail) = match self.grouping {
            Grouping::None => (None, String::new()),
            Grouping::Year => (Some(format!("year({TIME_COLUMN})")), " GROUP BY 1 ORDER BY 1".to_owned()),
            Grouping::Top(dimension) => (
                Some(dimension.to_owned()),
                format!(" GROUP BY 1 ORDER BY {} DESC, 1 LIMIT {TOP}", QUANTITY.name),
            ),
        };
        let aggregates = self.aggregates.iter().map(|Aggregate { name, function, column, .. }| {
            format!("{function}({}) AS {name}", column.unwrap_or("*"))
        });
        let columns = key.into_iter().chain(aggregates).collect::<Vec<_>>().join(", ");

        let mut conditions = Vec::new();
        if let Some((start, end)) = self.interval {
            conditions.push(format!("{TIME_COLUMN} >= DATE '{start}' AND {TIME_COLUMN} < DATE '{end}'"));
        }
        if let Some(text) = self.ship_mode_contains {
            // LIKE selects the same rows as the paper's regular expression, and costs DuckDB less.
            conditions.push(format!("l_shipmode LIKE '%{text}%'"));
        }
        let filter = if conditions.is_empty() {
            String::new()
        } else {
            format!(" WHERE {}", conditions.join(" AND "))
        };
        format!("SELECT {columns} FROM {TABLE}{filter}{tail}")
    }
}
