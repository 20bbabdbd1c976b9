//! A damaged segment gives the right answer or an error that names its file.

use dolmen_query::Error;
use dolmen_segment::Segment;
use serde_json::json;

use crate::nodes::{Nodes, query};
use crate::table::{Cell, row, slice, slice_of, text, write};

#[test]
fn a_flipped_bit_is_never_a_wrong_answer() {
    let names = ["d", "m"];
    let rows = [("2020-01-01", "a", 3), ("2020-01-02", "b", 50), ("2020-01-04", "a", 700)]
        .map(|(time, d, m)| row(time, [text(d), Cell::Long(m)]));
    let (bytes, healthy, nodes) = (write(&names, &rows), slice(&names, &rows), Nodes::new(2, 2));
    let sums = json!([{"type": "longSum", "name": "s", "fieldName": "m"}]);
    let filter = json!({"type": "selector", "dimension": "d", "value": "a"});
    for query in [
        query("timeseries", json!({"granularity": "day", "aggregations": sums})),
        query("topN", json!({"dimension": "d", "metric": "s", "threshold": 2, "aggregations": sums})),
        query("groupBy", json!({"dimensions": ["d", "m"]})),
        query("timeBoundary", json!({"filter": filter})),
        query("scan", json!({"order": "ascending"})),
        query("scan", json!({"order": "descending", "filter": filter, "limit": 3})),
    ] {
        let expected = nodes.ask(&[healthy.clone(), healthy.clone()], &query).unwrap();
        let mut errors = 0;
        for position in 0..bytes.len() {
            let mut damaged = bytes.clone();
            damaged[position] ^= 1 << (position % 8);
            let Ok(segment) = Segment::from_bytes("damaged.seg", damaged) else { continue };
            match nodes.ask(&[healthy.clone(), slice_of(segment)], &query) {
                Ok(answer) => assert_eq!(answer, expected, "byte {position} in {query}"),
                Err(error) => {
                    assert!(
                        matches!(error, Error::Segment(_)) && error.to_string().contains("damaged.seg"),
                        "{error}"
                    );
                    errors += 1;
                }
            }
        }
        assert!(errors > 0, "{query}");
    }
}
