//! Puts the parts of a query together.

use serde_json::{Value, json};

use super::parts::{Bucket, Filter, Key, Metric};
use super::{Dialect, Query, Sql};
use crate::data::Table;

/// Which rows a query reads, and how they are cut by time. Its last method says what it does with them.
#[derive(Clone)]
pub struct Select {
    name: &'static str,
    table: &'static Table,
    interval: Option<(&'static str, &'static str)>,
    filter: Option<Filter>,
    bucket: Option<Bucket>,
}

impl Select {
    pub fn new(name: &'static str, table: &'static Table) -> Self {
        Self { name, table, interval: None, filter: None, bucket: None }
    }

    /// The end is excluded.
    pub fn during(self, interval: (&'static str, &'static str)) -> Self {
        Self { interval: Some(interval), ..self }
    }

    pub fn filter(self, filter: Filter) -> Self {
        Self { filter: Some(filter), ..self }
    }

    pub fn by(self, bucket: Bucket) -> Self {
        Self { bucket: Some(bucket), ..self }
    }

    pub fn timeseries(&self, metrics: &[Metric]) -> Query {
        let mut query = self.aggregate("timeseries", &[], metrics, None);
        // SQL has no row for an empty bucket, but has one for an empty table.
        query.native["context"]["skipEmptyBuckets"] = self.bucket.is_some().into();
        query
    }

    /// The values with the greatest first metric. Ties go to the lesser value.
    pub fn top_n(&self, limit: usize, key: Key, metrics: &[Metric]) -> Query {
        let dimension = dimension(&key);
        let mut query = self.aggregate("topN", &[key], metrics, Some(limit));
        query.native["dimension"] = dimension;
        query.native["metric"] = metrics[0].name.into();
        query.native["threshold"] = limit.into();
        query
    }

    /// Every group, in the order of time and keys.
    pub fn group_by(&self, keys: &[Key], metrics: &[Metric]) -> Query {
        self.aggregate("groupBy", keys, metrics, None)
    }

    /// The groups with the greatest first metric. Ties go to the lesser keys.
    pub fn top_groups(&self, limit: usize, keys: &[Key], metrics: &[Metric]) -> Query {
        let mut query = self.aggregate("groupBy", keys, metrics, Some(limit));
        let order = |name, direction, is_number| {
            let ordering = if is_number { "numeric" } else { "lexicographic" };
            json!({"dimension": name, "direction": direction, "dimensionOrder": ordering})
        };
        let mut columns = vec![order(metrics[0].name, "descending", true)];
        columns.extend(keys.iter().map(|key| order(key.name, "ascending", key.is_long)));
        query.native["limitSpec"] = json!({"type": "default", "limit": limit, "columns": columns});
        query
    }

    /// The values that contain `text` in any case, each with its column and its number of rows.
    pub fn search(&self, columns: &[&str], text: &str) -> Query {
        const LIMIT: usize = 1000;
        let mut native = self.native("search");
        native["searchDimensions"] = columns.into();
        native["query"] = json!({"type": "insensitive_contains", "value": text});
        native["limit"] = LIMIT.into();
        let sql = Sql::each(|dialect| {
            let of_column = |column| {
                let rows = self.rows(dialect, None, Some(format!("{column} ILIKE '%{text}%'")));
                format!("SELECT '{column}' AS d, {column} AS v, count(*) AS n {rows} GROUP BY {column}")
            };
            let all = columns.iter().map(of_column).collect::<Vec<_>>().join(" UNION ALL ");
            format!("SELECT d, v, n FROM ({all}) ORDER BY v, d LIMIT {LIMIT}")
        });
        Query { name: self.name, native, sql, bounds: None, columns: vec!["dimension", "value", "count"] }
    }

    /// The newest rows.
    pub fn latest(&self, limit: usize, columns: &[&'static str]) -> Query {
        let (mut native, time) = (self.native("scan"), self.table.time_column);
        let (listed, columns) = (columns.join(", "), [&["__time"], columns].concat());
        native["columns"] = columns.clone().into();
        native["order"] = "descending".into();
        native["limit"] = limit.into();
        let millis = Sql::new("epoch_ms", "toUnixTimestamp64Milli");
        let sql = Sql::each(|dialect| {
            let (millis, rows) = (&millis[dialect], self.rows(dialect, None, None));
            format!("SELECT {millis}({time}), {listed} {rows} ORDER BY {time} DESC LIMIT {limit}")
        });
        Query { name: self.name, native, sql, bounds: None, columns }
    }

    /// What all types of query have.
    pub fn native(&self, query_type: &str) -> Value {
        let (start, end) = self.interval.unwrap_or(self.table.interval);
        let mut native = json!({
            "queryType": query_type,
            "dataSource": self.table.name,
            "intervals": [format!("{start}/{end}")],
            "context": {"useCache": false, "populateCache": false},
        });
        if let Some(filter) = &self.filter {
            native["filter"] = filter.native.clone();
        }
        native
    }

    fn aggregate(&self, query_type: &str, keys: &[Key], metrics: &[Metric], limit: Option<usize>) -> Query {
        let mut native = self.native(query_type);
        native["granularity"] = self.bucket.as_ref().map_or("all".into(), |it| it.granularity.clone());
        let mut aggregators: Vec<Value> = metrics.iter().map(|metric| metric.aggregator.clone()).collect();
        aggregators.dedup();
        let of_metrics = metrics.iter().filter_map(|metric| metric.virtual_column.clone());
        for (field, list) in [
            ("virtualColumns", keys.iter().filter_map(virtual_column).chain(of_metrics).collect()),
            ("dimensions", keys.iter().filter(|_| query_type == "groupBy").map(dimension).collect()),
            ("aggregations", aggregators),
            ("postAggregations", metrics.iter().filter_map(|it| it.post_aggregator.clone()).collect()),
        ] {
            if !list.is_empty() {
                native[field] = list.into();
            }
        }

        let sql = Sql::each(|it| self.grouped(it, keys, metrics.iter().map(|metric| &metric.sql[it]), limit));
        let bounds = metrics.iter().any(|metric| metric.bounds.is_some()).then(|| {
            let exact = metrics.iter().map(|it| it.bounds.as_ref().unwrap_or(&it.sql[Dialect::DuckDb]));
            self.grouped(Dialect::DuckDb, keys, exact, limit)
        });
        let columns = keys.iter().map(|key| key.name).chain(metrics.iter().map(|it| it.name)).collect();
        Query { name: self.name, native, sql, bounds, columns }
    }

    fn grouped<'a>(
        &self,
        dialect: Dialect,
        keys: &[Key],
        metrics: impl Iterator<Item = &'a String>,
        limit: Option<usize>,
    ) -> String {
        let of_keys = || keys.iter().map(|key| key.sql[dialect].clone());
        let groups: Vec<_> = self.bucket.iter().map(|it| it.sql[dialect].clone()).chain(of_keys()).collect();
        let start = self.bucket.iter().map(|bucket| bucket.start[dialect].clone());
        let shown: Vec<_> = start.chain(of_keys()).chain(metrics.cloned()).collect();
        let list = keys.iter().find(|key| key.is_list).map(|key| key.name);
        let mut sql = format!("SELECT {} {}", shown.join(", "), self.rows(dialect, list, None));
        if !groups.is_empty() {
            let first_metric = limit.map(|_| format!("{} DESC", groups.len() + 1));
            let by_keys = (1..=groups.len()).map(|position| format!("{position} NULLS FIRST"));
            let order: Vec<_> = first_metric.into_iter().chain(by_keys).collect();
            sql += &format!(" GROUP BY {} ORDER BY {}", groups.join(", "), order.join(", "));
        }
        sql.extend(limit.map(|limit| format!(" LIMIT {limit}")));
        sql
    }

    /// `FROM` and `WHERE`, with a row for each item of the column `list`.
    fn rows(&self, dialect: Dialect, list: Option<&str>, further: Option<String>) -> String {
        let Table { name, time_column: time, .. } = self.table;
        let mut sql = match (list, dialect) {
            (None, _) => format!("FROM {name}"),
            (Some(list), Dialect::DuckDb) => format!("FROM (SELECT *, unnest({list}) AS item FROM {name})"),
            (Some(list), Dialect::ClickHouse) => format!("FROM {name} ARRAY JOIN {list} AS item"),
        };
        let during = self.interval.map(|(start, end)| format!("{time} >= '{start}' AND {time} < '{end}'"));
        let filter = self.filter.as_ref().map(|filter| filter.sql[dialect].clone());
        let conditions: Vec<String> = [during, filter, further].into_iter().flatten().collect();
        if !conditions.is_empty() {
            sql += &format!(" WHERE {}", conditions.join(" AND "));
        }
        sql
    }
}

fn output_type(key: &Key) -> &'static str {
    if key.is_long { "LONG" } else { "STRING" }
}

fn dimension(key: &Key) -> Value {
    match key.is_long {
        true => json!({"type": "default", "dimension": key.name, "outputType": output_type(key)}),
        false => key.name.into(),
    }
}

fn virtual_column(key: &Key) -> Option<Value> {
    let expression = key.expression?;
    Some(
        json!({"type": "expression", "name": key.name, "expression": expression, "outputType": output_type(key)}),
    )
}

#[cfg(test)]
mod tests {
    use super::super::parts::*;
    use super::*;
    use crate::data::events::{EVENTS, LAST_WEEK};

    #[test]
    fn the_sql_filters_groups_and_breaks_ties_as_the_native_query_does() {
        let select = Select::new("q", &EVENTS).during(LAST_WEEK).filter(is_set("city"));
        let query = select.top_groups(5, &[each_of("tags"), key("city")], &[count()]);
        assert_eq!(
            query.sql[Dialect::ClickHouse],
            "SELECT item, city, count(*) FROM events ARRAY JOIN tags AS item \
             WHERE ts >= '2025-03-31' AND ts < '2025-04-07' AND city != '' \
             GROUP BY item, city ORDER BY 3 DESC, 1 NULLS FIRST, 2 NULLS FIRST LIMIT 5"
        );
        assert_eq!(query.native["intervals"], json!(["2025-03-31/2025-04-07"]));
        let order = query.native["limitSpec"]["columns"].as_array().unwrap();
        assert_eq!(
            order.iter().map(|it| &it["dimension"]).collect::<Vec<_>>(),
            ["row_count", "tags", "city"]
        );
    }
}
