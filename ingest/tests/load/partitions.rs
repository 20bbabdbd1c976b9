//! Dividing rows among segments by their values.

use std::collections::BTreeSet;

use dolmen_ingest::{LoadSpec, Progress, Resources, load};
use dolmen_model::Shard;
use serde_json::{Value, json};

use crate::rows::read_rows;
use crate::task;

/// Loads rows that roll up in pairs, and returns each segment's with its shard.
fn segments(count: usize, partitions: Value, memory_bytes: u64) -> Vec<(Vec<Value>, Option<Shard>)> {
    let row =
        |n: usize| format!("{{\"t\": {}, \"k\": \"k{:02}\", \"id\": \"{n}\", \"v\": 1}}\n", n % 3, n % 20);
    let changes = json!({
        "dataSchema": {
            "granularitySpec": {"rollup": true},
            "metricsSpec": [
                {"type": "longSum", "name": "v", "fieldName": "v"},
                {"type": "thetaSketch", "name": "ids", "fieldName": "v"},
            ],
        },
        "tuningConfig": {"forceGuaranteedRollup": true, "partitionsSpec": partitions},
    });
    let spec =
        LoadSpec::from_task(&task(&(0..count).map(row).collect::<String>().repeat(2), changes)).unwrap();
    let scratch = tempfile::tempdir().unwrap();
    let resources = Resources { scratch_dir: scratch.path().into(), memory_bytes, threads: 2 };
    let loaded = load(&spec, spec.inputs().unwrap(), &resources, &Progress::default()).unwrap();
    let segments: Vec<_> = loaded.segments.iter().map(|it| read_rows(&it.path)).zip(loaded.shards).collect();
    let rows = || segments.iter().flat_map(|(rows, _)| rows);
    assert!(rows().count() == count && rows().all(|row| row["v"] == 2));
    segments
}

fn keys(rows: &[Value]) -> BTreeSet<&str> {
    rows.iter().map(|row| row["k"].as_str().unwrap()).collect()
}

#[test]
fn ranges_are_apart_and_of_about_their_target() {
    let spec = json!({"type": "single_dim", "partitionDimension": "k", "targetRowsPerSegment": 100});
    let segments = segments(400, spec, 64 << 20);
    let mut last = "";
    for (rows, shard) in &segments {
        let (keys, Some(Shard::Ranged(extents))) = (keys(rows), shard) else { panic!("{shard:?}") };
        let (least, most) = (*keys.first().unwrap(), *keys.last().unwrap());
        assert_eq!((&extents[0].bounds, rows.len()), (&Some((least.into(), most.into())), 100));
        assert!(std::mem::replace(&mut last, most) < least);
    }
}

#[test]
fn a_partition_beyond_the_memory_is_several_segments_and_still_rolls_up() {
    let segments =
        segments(30_000, json!({"type": "hashed", "numShards": 2, "partitionDimensions": ["k"]}), 8 << 20);
    assert!(segments.len() > 2);
    for (rows, shard) in &segments {
        let Some(Shard::Hashed { number, count: 2, .. }) = shard else { panic!("{shard:?}") };
        assert!(keys(rows).iter().all(|key| Shard::hash(Shard::SEED, Some(key)) % 2 == u64::from(*number)));
    }
}

#[test]
fn a_hash_of_whole_rows_tells_nothing_of_any_column() {
    let segments = segments(400, json!({"type": "hashed", "targetRowsPerSegment": 100}), 64 << 20);
    assert!(segments.len() == 4 && segments.iter().all(|(rows, shard)| rows.len() > 50 && shard.is_none()));
}
