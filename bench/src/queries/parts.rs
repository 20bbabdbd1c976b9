//! Filters, keys, time buckets and metrics, each in native JSON and in SQL.

use serde_json::{Value, json};

use super::{Dialect, Sql};

/// How far a distinct count may be from the exact one: four standard errors of the default HLL sketch.
pub const DISTINCT_ERROR: f64 = 0.065;
/// How far a quantile's rank may be from the one that was asked for.
pub const RANK_ERROR: f64 = 0.025;

#[derive(Clone)]
pub struct Filter {
    pub native: Value,
    pub sql: Sql,
}

fn filter(native: Value, sql: impl Into<Sql>) -> Filter {
    Filter { native, sql: sql.into() }
}

pub fn is(column: &str, value: &str) -> Filter {
    let native = json!({"type": "equals", "column": column, "matchValueType": "STRING", "matchValue": value});
    filter(native, format!("{column} = '{value}'"))
}

pub fn is_in(column: &str, values: &[impl AsRef<str>]) -> Filter {
    let values: Vec<&str> = values.iter().map(AsRef::as_ref).collect();
    let sql = format!("{column} IN ('{}')", values.join("', '"));
    filter(json!({"type": "in", "dimension": column, "values": values}), sql)
}

/// A string column has a value. ClickHouse's users store a blank for none, as `Nullable` is slower.
pub fn is_set(column: &str) -> Filter {
    let native = json!({"type": "not", "field": {"type": "null", "column": column}});
    filter(native, Sql::new(format!("{column} IS NOT NULL"), format!("{column} != ''")))
}

/// A multi-value column has this among its values.
pub fn has(column: &str, value: &str) -> Filter {
    let sql = Sql::new(format!("list_contains({column}, '{value}')"), format!("has({column}, '{value}')"));
    filter(is(column, value).native, sql)
}

pub fn at_least(column: &str, bound: impl Into<Value>) -> Filter {
    let bound = bound.into();
    let kind = if bound.is_f64() { "DOUBLE" } else { "LONG" };
    let native = json!({"type": "range", "column": column, "matchValueType": kind, "lower": bound});
    filter(native, format!("{column} >= {bound}"))
}

pub fn like(column: &str, pattern: &str) -> Filter {
    let native = json!({"type": "like", "dimension": column, "pattern": pattern});
    filter(native, format!("{column} LIKE '{pattern}'"))
}

/// The paper's regular expression. `LIKE` selects the same rows, and costs less.
pub fn matches_around(column: &str, text: &str) -> Filter {
    let native = json!({"type": "regex", "dimension": column, "pattern": format!(".*{text}.*")});
    filter(native, like(column, &format!("%{text}%")).sql)
}

pub fn not(inner: Filter) -> Filter {
    filter(json!({"type": "not", "field": inner.native}), Sql::each(|it| format!("NOT ({})", inner.sql[it])))
}

pub fn and(filters: &[Filter]) -> Filter {
    join("and", filters)
}

pub fn or(filters: &[Filter]) -> Filter {
    join("or", filters)
}

fn join(word: &str, filters: &[Filter]) -> Filter {
    let fields: Vec<&Value> = filters.iter().map(|filter| &filter.native).collect();
    let sql = Sql::each(|dialect| {
        let terms: Vec<&str> = filters.iter().map(|filter| &*filter.sql[dialect]).collect();
        format!("({})", terms.join(&format!(" {} ", word.to_uppercase())))
    });
    filter(json!({"type": word, "fields": fields}), sql)
}

/// What rows are grouped by.
#[derive(Clone)]
pub struct Key {
    pub name: &'static str,
    pub is_long: bool,
    /// The native expression, if it is a virtual column.
    pub expression: Option<&'static str>,
    pub is_list: bool,
    pub sql: Sql,
}

pub fn key(column: &'static str) -> Key {
    Key { name: column, is_long: false, expression: None, is_list: false, sql: column.into() }
}

pub fn long_key(column: &'static str) -> Key {
    Key { is_long: true, ..key(column) }
}

/// Each value of a multi-value column, which SQL calls `item`.
pub fn each_of(column: &'static str) -> Key {
    Key { is_list: true, sql: "item".into(), ..key(column) }
}

impl Key {
    pub fn computed(self, expression: &'static str, sql: impl Into<Sql>) -> Self {
        Self { expression: Some(expression), sql: sql.into(), ..self }
    }
}

#[derive(Clone)]
pub struct Bucket {
    pub granularity: Value,
    /// What SQL groups by.
    pub sql: Sql,
    /// The bucket's start in milliseconds, which is computed once for each group.
    pub start: Sql,
}

fn bucket(granularity: Value, duckdb: &str, clickhouse: &str) -> Bucket {
    let start = Sql::new(format!("epoch_ms({duckdb})"), format!("toUnixTimestamp({clickhouse}) * 1000"));
    Bucket { granularity, sql: Sql::new(duckdb, clickhouse), start }
}

pub fn years(column: &str) -> Bucket {
    let start = Sql::new(
        format!("epoch_ms(make_date(year({column}), 1, 1))"),
        format!("toUnixTimestamp(makeDateTime(toYear({column}), 1, 1, 0, 0, 0, 'UTC')) * 1000"),
    );
    let sql = Sql::new(format!("year({column})"), format!("toYear({column})"));
    Bucket { granularity: "year".into(), sql, start }
}

pub fn days() -> Bucket {
    bucket("day".into(), "date_trunc('day', ts)", "toStartOfDay(ts)")
}

pub fn hours() -> Bucket {
    bucket("hour".into(), "date_trunc('hour', ts)", "toStartOfHour(ts)")
}

/// They begin at half past in UTC. DuckDB is told just that, as its time zones are slow.
pub fn hours_in_india() -> Bucket {
    bucket(
        json!({"type": "period", "period": "PT1H", "timeZone": "Asia/Kolkata"}),
        "time_bucket(INTERVAL 1 HOUR, ts, INTERVAL 30 MINUTE)",
        "toStartOfHour(ts, 'Asia/Kolkata')",
    )
}

pub fn days_in(zone: &str) -> Bucket {
    bucket(
        json!({"type": "period", "period": "P1D", "timeZone": zone}),
        &format!("time_bucket(INTERVAL 1 DAY, ts::TIMESTAMPTZ, '{zone}')"),
        &format!("toStartOfDay(ts, '{zone}')"),
    )
}

#[derive(Clone)]
pub struct Metric {
    pub name: &'static str,
    pub aggregator: Value,
    pub post_aggregator: Option<Value>,
    pub virtual_column: Option<Value>,
    pub sql: Sql,
    /// For an estimate, DuckDB's SQL for the least and the greatest that it may be.
    pub bounds: Option<String>,
}

fn metric(name: &'static str, aggregator: Value, sql: impl Into<Sql>) -> Metric {
    Metric { name, aggregator, post_aggregator: None, virtual_column: None, sql: sql.into(), bounds: None }
}

pub fn count() -> Metric {
    metric("row_count", json!({"type": "count", "name": "row_count"}), "count(*)")
}

pub fn count_if(name: &'static str, filter: &Filter) -> Metric {
    let count = json!({"type": "count", "name": name});
    let [duckdb, clickhouse] = [Dialect::DuckDb, Dialect::ClickHouse].map(|dialect| &filter.sql[dialect]);
    let sql = Sql::new(format!("count(*) FILTER ({duckdb})"), format!("countIf({clickhouse})"));
    metric(name, json!({"type": "filtered", "filter": filter.native, "aggregator": count}), sql)
}

/// `kind` is a native sum, minimum or maximum, such as `longSum`.
pub fn of(name: &'static str, kind: &str, column: &str) -> Metric {
    let function = kind.trim_start_matches(char::is_lowercase).to_lowercase();
    metric(name, json!({"type": kind, "name": name, "fieldName": column}), format!("{function}({column})"))
}

/// The sum of doubles that are computed by an expression that reads the same in SQL.
pub fn sum_of_expression(name: &'static str, expression: &str) -> Metric {
    let column = format!("{name}_each");
    let virtual_column =
        json!({"type": "expression", "name": column, "expression": expression, "outputType": "DOUBLE"});
    let sql = format!("sum({expression})").into();
    Metric { virtual_column: Some(virtual_column), sql, ..of(name, "doubleSum", &column) }
}

/// Each system estimates it with the sketch that its manual recommends.
pub fn distinct(name: &'static str, column: &str) -> Metric {
    let aggregator = json!({"type": "HLLSketchBuild", "name": name, "fieldName": column, "round": true});
    let sql = Sql::new(format!("approx_count_distinct({column})"), format!("uniq({column})"));
    let exact = format!("count(DISTINCT {column})::DOUBLE");
    let bounds = format!("[floor({exact} * (1 - {DISTINCT_ERROR})), ceil({exact} * (1 + {DISTINCT_ERROR}))]");
    Metric { bounds: Some(bounds), ..metric(name, aggregator, sql) }
}

/// Likewise. Quantiles of one column share a native sketch.
pub fn quantile(name: &'static str, column: &str, fraction: f64) -> Metric {
    let sketch = format!("{column}_sketch");
    let aggregator = json!({"type": "quantilesDoublesSketch", "name": sketch, "fieldName": column});
    let post_aggregator = json!({
        "type": "quantilesDoublesSketchToQuantile", "name": name, "fraction": fraction,
        "field": {"type": "fieldAccess", "fieldName": sketch},
    });
    let sql =
        Sql::new(format!("approx_quantile({column}, {fraction})"), format!("quantile({fraction})({column})"));
    let (least, greatest) = (fraction - RANK_ERROR, fraction + RANK_ERROR);
    let bounds = format!("quantile_disc({column}, [{least:.3}, {greatest:.3}])");
    Metric { post_aggregator: Some(post_aggregator), bounds: Some(bounds), ..metric(name, aggregator, sql) }
}
