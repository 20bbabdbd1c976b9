//! Extraction functions, value by value. Unless a test says otherwise, the answers are Druid's.

use serde_json::{Value, json};

use crate::nodes::{ask, items, query, rows_of, with};
use crate::refusals::assert_refused;
use crate::table::{Cell, Row, at, row, slice, text};

/// What `function` makes of `cell` in a dimension. A filter and a having spec must see the same.
fn extract(function: &Value, cell: Cell) -> Value {
    let slices = [slice(&["c"], &[row("2020-01-01", [cell])])];
    let dimension = json!({"type": "extraction", "dimension": "c", "extractionFn": function});
    let rows = |fields| rows_of(&ask(&slices, &query("groupBy", fields)).unwrap());
    let found = rows(json!({"dimensions": [dimension]}))[0]["c"].clone();
    let test = json!({"type": "selector", "dimension": "c", "value": found, "extractionFn": function});
    let negated = json!({"type": "not", "field": test});
    for (filter, count) in [(test, 1), (negated, 0)] {
        assert_eq!(items(&rows(json!({"dimensions": ["c"], "filter": filter}))).len(), count, "{filter}");
        let having = json!({"type": "filter", "filter": filter});
        let kind = slices[0].segment.schema().find(|(name, _)| &***name == "c").map(|it| it.1.to_string());
        let dimension = json!({"dimension": "c", "outputType": kind});
        assert_eq!(
            items(&rows(json!({"dimensions": [dimension], "having": having}))).len(),
            count,
            "{having}"
        );
    }
    found
}

/// `cases` holds pairs of a value and its result.
#[track_caller]
fn check(function: Value, cases: Value) {
    for case in items(&cases) {
        let cell = match &case[0] {
            Value::String(value) => text(value),
            Value::Number(number) => {
                number.as_i64().map_or(Cell::Double(number.as_f64().unwrap()), Cell::Long)
            }
            _ => Cell::Null,
        };
        assert_eq!(extract(&function, cell), case[1], "{function} of {}", case[0]);
    }
}

#[test]
fn patterns() {
    let regex = |fields| with(json!({"type": "regex", "expr": r"(z)?b(\d*)"}), fields);
    check(regex(json!({})), json!([["zb", "z"], ["ab1", null], ["x", "x"], [null, null]]));
    check(regex(json!({"index": 0})), json!([["ab12c", "b12"]]));
    check(regex(json!({"index": 2, "replaceMissingValue": true})), json!([["b", ""], ["x", null]]));
    check(regex(json!({"replaceMissingValueWith": "m"})), json!([["x", "x"]]));
    check(
        regex(json!({"replaceMissingValue": true, "replaceMissingValueWith": "m"})),
        json!([["x", "m"], [null, "m"], ["b", null]]),
    );
    check(json!({"type": "partial", "expr": r"1\."}), json!([[21.5, "21.5"], [21, null], [null, null]]));
    let search = |query| json!({"type": "searchQuery", "query": query});
    check(search(json!({"type": "contains", "value": "É"})), json!([["café", "café"], ["cafe", null]]));
    check(search(json!({"type": "all"})), json!([["", ""], [null, null]]));
    check(search(json!({"type": "fragment"})), json!([["a", null]]));
}

#[test]
fn strings() {
    check(
        json!({"type": "substring", "index": 1, "length": 2}),
        json!([["茶abc", "ab"], [123, "23"], ["a", null]]),
    );
    check(json!({"type": "substring"}), json!([["ab", "ab"], ["", null]]));
    check(json!({"type": "strlen"}), json!([["📦x", "3"], ["", "0"], [5.0, "3"], [null, null]]));
    check(json!({"type": "upper"}), json!([["straße", "STRASSE"], ["", ""], [null, null]]));
    check(json!({"type": "lower", "locale": "fr"}), json!([["ÉI ΑΣ", "éi ας"]]));
    check(json!({"type": "identity"}), json!([[1e7, "1.0E7"], [null, null]]));
    let format =
        |handling| json!({"type": "stringFormat", "format": "%3s|%1$.1S%%", "nullHandling": handling});
    check(format("nullString"), json!([["ab", " ab|A%"], [null, "null|N%"]]));
    check(format("emptyString"), json!([[null, "   |%"]]));
    check(format("returnNull"), json!([[null, null], [7, "  7|7%"]]));
    let cascade = |functions| json!({"type": "cascade", "extractionFns": functions});
    let inner = cascade(json!([{"type": "substring", "index": 2}, format("nullString")]));
    check(cascade(json!([inner, {"type": "lower"}])), json!([["abC", "  c|c%"], ["a", "null|n%"]]));
    check(cascade(json!([])), json!([["a", null]]));
}

/// As Druid documents it. Its own servers lose the locale on the way from one to another.
#[test]
fn turkish_has_two_letters_i() {
    check(json!({"type": "upper", "locale": "tr"}), json!([["iı", "İI"]]));
    check(json!({"type": "lower", "locale": "az-AZ"}), json!([["İI", "iı"]]));
}

#[test]
fn lookups() {
    let lookup = |fields| {
        with(json!({"type": "lookup", "lookup": {"type": "map", "map": {"": "e", "1": ""}}}), fields)
    };
    check(lookup(json!({})), json!([["", "e"], [1, ""], [1.0, null], [null, null]]));
    check(lookup(json!({"retainMissingValue": true})), json!([["x", "x"], [null, null]]));
    check(lookup(json!({"replaceMissingValueWith": "m"})), json!([["x", "m"], [null, "m"], ["1", ""]]));
}

#[test]
fn buckets() {
    let cases =
        json!([[-0.5, "-1"], [" 5", "5"], [1e20, "1.0E20"], ["1e7", "10000000"], ["x", null], [null, null]]);
    check(json!({"type": "bucket"}), cases);
    check(json!({"type": "bucket", "size": 0.1}), json!([[0.3, "0.2"], [1.24, "1.2000000000000002"]]));
    check(json!({"type": "bucket", "size": 5, "offset": 2}), json!([[1, "-3"], [2, "2"], [7, "7"]]));
    assert_eq!(extract(&json!({"type": "bucket", "size": 0.25}), Cell::Float(0.7)), "0.5");
}

#[test]
fn time_formats() {
    let (winter, summer) = (at("2020-01-02T03:04:05.067Z"), at("2020-07-02T13:04:05Z"));
    let function = |fields| with(json!({"type": "timeFormat"}), fields);
    for (fields, time, expected) in [
        (json!({}), winter, "2020-01-02T03:04:05.067Z"),
        (json!({"granularity": "day", "timeZone": "Asia/Tokyo"}), winter, "2020-01-02T09:00:00.000+09:00"),
        (json!({"granularity": "year", "asMillis": true}), summer, "1577836800000"),
        (json!({"format": "G C YY x w e E D S SSSS"}), winter, "AD 20 20 2020 1 4 Thu 2 0 0670"),
        (json!({"format": "G C Y YY y yyyy x w e"}), at("-0005-03-01"), "BC 0 6 05 -5 -0005 -5 9 3"),
        (json!({"format": "HH'h''Z"}), summer, "13h'Z"),
        (json!({"format": "yyyy"}), -9_007_199_254_741_410, "-283457"),
        (json!({"format": "z Z ZZ h a", "timeZone": "America/New_York"}), summer, "EDT -0400 -04:00 9 AM"),
        (json!({"format": "z ZZZ", "timeZone": "+05:30"}), summer, "+05:30 +05:30"),
        (json!({"format": "EEEE d MMM", "locale": "fr"}), summer, "jeudi 2 juil."),
        (json!({"format": "MMMM", "locale": "de-AT"}), winter, "Jänner"),
        (json!({"format": "HH'h'", "locale": "sw-KE"}), summer, "13h"),
    ] {
        check(function(fields), json!([[time, expected], [null, null]]));
    }
    check(function(json!({"format": "yyyy"})), json!([["2020", "2020"]]));
    check(
        function(json!({"format": "yyyy", "asMillis": true})),
        json!([["2020", "1970"], ["2020-05", "2020"]]),
    );
    // Here Druid fails.
    check(function(json!({"format": "yyyy"})), json!([["soon", null], [1.6e12, "2020"]]));
}

/// Rows lie close on both sides of each change of the clocks, and some blocks within one day.
#[test]
fn times_share_a_text_only_where_they_should() {
    for (zone, change) in [
        ("America/Sao_Paulo", "2018-02-18T02:00Z"),
        ("America/Sao_Paulo", "2018-11-04T03:00Z"),
        ("Australia/Lord_Howe", "2020-04-04T15:00Z"),
        ("Africa/Monrovia", "1972-01-07T00:44:30Z"),
    ] {
        let times = Vec::from_iter((-5_000..5_000).map(|step| at(change) + step * 30_000));
        let rows = Vec::from_iter(times.iter().map(|&time| Row { time, cells: Vec::new() }));
        let slices = [slice(&[], &rows)];
        let in_zone = dolmen_model::Zone::parse(zone).unwrap();
        for format in ["yyyy-MM-dd", "yyyy-MM-dd'T'HH", "yyyy-MM-dd'T'HH:mm"] {
            let mut counts = std::collections::BTreeMap::<String, u64>::new();
            for &time in &times {
                let written = dolmen_model::time::format_in(time, &in_zone);
                *counts.entry(written[..format.replace('\'', "").len()].into()).or_default() += 1;
            }
            let function = json!({"type": "timeFormat", "format": format, "timeZone": zone});
            let fields = json!({
                "intervals": "1970/2030",
                "dimensions": [{"type": "extraction", "dimension": "__time", "outputName": "t", "extractionFn": function}],
                "aggregations": [{"type": "count", "name": "n"}],
            });
            let expected =
                Value::from_iter(counts.iter().map(|(time, count)| json!({"t": time, "n": count})));
            assert!(
                rows_of(&ask(&slices, &query("groupBy", fields)).unwrap()) == expected,
                "{format} in {zone}"
            );
        }
    }
}

#[test]
fn times_are_read_strictly_by_joda_and_leniently_by_icu() {
    for (pattern, value, by_icu, by_joda) in [
        ("dd/MM/yyyy", "1/2/18", "0018-02-01 00:00:00.000", "0018-02-01 00:00:00.000"),
        ("dd/MM/yyyy", "31/02/2018", "2018-03-03 00:00:00.000", ""),
        ("dd/MM/yyyy", " 01/13/2018 x", "2019-01-01 00:00:00.000", ""),
        ("dd/MM/yyyy", "01-02-2018", "", ""),
        ("HH:mm", "07:08", "1970-01-01 07:08:00.000", "1970-01-01 07:08:00.000"),
        ("MM-dd", "02-29", "1970-03-01 00:00:00.000", "2000-02-29 00:00:00.000"),
        ("yy", "60", "1960-01-01 00:00:00.000", "1960-01-01 00:00:00.000"),
        ("yyyyMMdd", "20180203", "2018-02-03 00:00:00.000", "2018-02-03 00:00:00.000"),
        ("yyyyMMdd", "180203", "2018-02-03 00:00:00.000", ""),
        ("MMM d, yyyy h a", "february 3, 2018 12 am", "2018-02-03 00:00:00.000", "2018-02-03 00:00:00.000"),
        (
            "yyyy-DDD HH:mm:ss.SSSZ",
            "2018-045 04:05:06.7+0200",
            "2018-02-14 02:05:06.700",
            "2018-02-14 02:05:06.700",
        ),
        ("EEE yyyy-MM-dd", "Mon 2018-02-03", "2018-02-03 00:00:00.000", "2018-01-29 00:00:00.000"),
        ("yyyy", "99999999999999999999", "", ""),
        ("yyyy", "999999999", "", ""),
    ] {
        for (joda, expected) in [(false, by_icu), (true, by_joda)] {
            let to = "yyyy-MM-dd HH:mm:ss.SSS";
            let function = json!({"type": "time", "timeFormat": pattern, "resultFormat": to, "joda": joda});
            check(function, json!([[value, if expected.is_empty() { value } else { expected }]]));
        }
    }
    let weeks = json!({"type": "time", "timeFormat": "xxxx-ww", "resultFormat": "MM-dd e", "joda": true});
    check(weeks, json!([["2018-05", "01-29 1"], ["2018-53", "2018-53"], [null, null]]));
    check(
        json!({"type": "time", "timeFormat": "dd/MM/yyyy", "resultFormat": "Y w e EEEEE F W QQQ X"}),
        json!([["30/12/2018", "2019 1 1 S 5 6 Q4 Z"], ["02/01/2021", "2021 1 7 S 1 1 Q1 Z"]]),
    );
}

#[test]
fn what_cannot_be_done_is_refused_by_name() {
    let cascade = |function: Value, count| json!({"type": "cascade", "extractionFns": vec![function; count]});
    let format = |format: &str| json!({"type": "stringFormat", "format": format});
    let map = json!({"type": "map", "map": {}});
    for (function, path, cause) in [
        (json!({"type": "javascript", "function": "f"}), ".type:", "javascript"),
        (json!({"type": "regex", "expr": "a"}), ".expr:", "no group 1"),
        (json!({"type": "regex", "expr": "(a)".repeat(65)}), ".expr:", "64 groups"),
        (json!({"type": "substring", "index": -1}), ".index:", "-1"),
        (json!({"type": "substring", "index": 0, "length": 0}), ".length:", "from 1"),
        (format("%d"), ".format:", "%d"),
        (format("%s%s"), ".format:", "one value"),
        (format(""), ".format:", "1 to 4096 bytes"),
        (json!({"type": "lower", "locale": "lt"}), ".locale:", "Lithuanian"),
        (json!({"type": "timeFormat", "format": "MMM", "locale": "sw"}), ".locale:", "\"sw\""),
        (json!({"type": "timeFormat", "format": "q"}), ".format:", "letter q"),
        (json!({"type": "timeFormat", "timeZone": "Mars/Base"}), ".timeZone:", "Mars/Base"),
        (json!({"type": "time", "timeFormat": "YYYY", "resultFormat": "y"}), ".timeFormat:", "letter Y"),
        (json!({"type": "bucket", "size": "wide"}), ".size:", "a number"),
        (json!({"type": "registeredLookup", "lookup": "names"}), ".lookup:", "no lookup named \"names\""),
        (
            json!({"type": "lookup", "lookup": map, "retainMissingValue": true, "replaceMissingValueWith": ""}),
            ":",
            "exclude each other",
        ),
        (cascade(json!({"type": "upper"}), 101), ".extractionFns[100]:", "100 functions"),
        (cascade(format("%1$s%1$s"), 5), ":", "16 times"),
        (cascade(format("%60000s"), 18), ":", "1 MiB"),
    ] {
        let filter = json!({"type": "selector", "dimension": "d", "extractionFn": function});
        assert_refused("scan", json!({"filter": filter}), &format!("filter.extractionFn{path}"), cause);
    }
}
