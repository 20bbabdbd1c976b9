//! The heap of a load, a push or a stream's merge stays within its budget, whatever the shape of the input.

use std::alloc::{GlobalAlloc, Layout, System};
use std::io::{self, BufRead, Cursor, Read};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use dolmen_ingest::events::{EventSchema, PushOptions, ReadError, read_push};
use dolmen_ingest::stream::{Events, Old, Packing, Reshape, Sizing, finish, persist, rewrite};
use dolmen_ingest::{BuiltSegment, Input, LoadSpec, Loaded, Progress, Resources, load};
use dolmen_model::json::Json;
use dolmen_model::{ColumnType, Granularity};
use dolmen_segment::{Field, Residence, RowBuffer, Segment};
use parking_lot::Mutex;
use serde_json::json;

const MIB: usize = 1 << 20;

static HELD: AtomicUsize = AtomicUsize::new(0);
static PEAK: AtomicUsize = AtomicUsize::new(0);
/// The counters are the whole process's, so one load runs at a time.
static TURN: Mutex<()> = Mutex::new(());

/// Growing a block counts as holding the old and the new one at once, which is the worst case.
struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: every call is passed on to the system's allocator unchanged.
#[allow(unsafe_code)]
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        PEAK.fetch_max(HELD.fetch_add(layout.size(), Relaxed) + layout.size(), Relaxed);
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        HELD.fetch_sub(layout.size(), Relaxed);
        unsafe { System.dealloc(pointer, layout) }
    }
}

/// A file that is written as it is read.
struct Generated<I> {
    lines: I,
    line: Cursor<String>,
}

impl<I: Iterator<Item = String>> Read for Generated<I> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.line.fill_buf()?.is_empty() {
            self.line = Cursor::new(self.lines.next().unwrap_or_default());
        }
        self.line.read(buffer)
    }
}

#[track_caller]
fn within<T>(memory: usize, work: impl FnOnce() -> T) -> T {
    let before = HELD.load(Relaxed);
    PEAK.store(before, Relaxed);
    let result = work();
    let peak = PEAK.load(Relaxed) - before;
    assert!(peak <= memory, "held {peak} bytes of {memory}");
    result
}

/// Loads JSON lines, each with the time and the other fields that `row` gives for its number.
#[track_caller]
fn load_within(memory: usize, granularity: &str, rows: u64, row: fn(u64) -> (u64, String)) -> Loaded {
    let _turn = TURN.lock();
    let spec = LoadSpec::detecting("events", [("segmentGranularity".into(), granularity.into())]).unwrap();
    let lines = (0..rows)
        .map(row)
        .map(|(second, fields)| format!("{{\"ts\":{},{fields}}}\n", 1_600_000_000 + second));
    let input =
        Input { name: "generated".into(), reader: Box::new(Generated { lines, line: Cursor::default() }) };
    let scratch = tempfile::tempdir().unwrap();
    let resources = Resources { scratch_dir: scratch.path().into(), memory_bytes: memory as u64, threads: 4 };

    let inputs = Box::new(vec![input].into_iter());
    let loaded = within(memory, || load(&spec, inputs, &resources, &Progress::default()).unwrap());
    assert_eq!(loaded.segments.iter().map(|segment| u64::from(segment.rows)).sum::<u64>(), rows);
    loaded
}

fn scatter(number: u64) -> u64 {
    number.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 8
}

#[test]
fn with_an_input_many_times_the_budget() {
    let row = |number| {
        (number / 100, format!(r#""id":"{:0120x}","n":{number},"k":{}"#, scatter(number), number % 7))
    };
    load_within(8 * MIB, "year", 300_000, row);
}

#[test]
fn with_several_threads() {
    load_within(64 * MIB, "year", 600_000, |number| {
        (number / 100, format!(r#""id":"{:0120x}""#, scatter(number)))
    });
}

#[test]
fn with_thousands_of_intervals_in_no_order() {
    let loaded = load_within(8 * MIB, "hour", 60_000, |number| {
        (scatter(number) % 4_000 * 3_600, format!("\"n\":{number}"))
    });
    assert_eq!(loaded.segments.len(), 4_000);
}

#[test]
fn with_a_wide_row_after_many_narrow_ones() {
    load_within(8 * MIB, "year", 20_500, |number| {
        let fields: Vec<_> =
            (0..if number == 20_000 { 2_000 } else { 1 }).map(|key| format!("\"k{key}\":1")).collect();
        (number, fields.join(","))
    });
}

#[test]
fn with_rows_near_the_limit_on_their_size() {
    load_within(8 * MIB, "year", 80, |number| match number % 2 {
        0 => (number, format!("\"text\":\"{}\"", format!("{number:08}\\n").repeat(25_000))),
        _ => (number, format!("\"list\":[{}0]", "1,".repeat(60_000))),
    });
}

/// Pushes ever more rows in 4 MiB, until they are refused.
#[track_caller]
fn push_until_refused(fields: fn(u64, u64) -> String) {
    let _turn = TURN.lock();
    let (schema, options) = (EventSchema::discovering(), PushOptions::default());
    for rows in (0..).map(|step| (4.0 * 1.5_f64.powi(step)) as u64) {
        let line = |number| format!("{{\"ts\":{},{}}}\n", 1_600_000_000 + number, fields(number, rows));
        let body: String = (0..rows).map(line).collect();
        let push = || read_push(body.as_bytes(), &schema, &options, 0, &|_| None, 4 * MIB);
        match within(4 * MIB, || push().map(|read| read.events.unwrap().encode())) {
            Ok(_) => {}
            Err(ReadError::TooLarge(_)) if rows > 4 => return,
            Err(error) => panic!("{error}"),
        }
    }
}

#[test]
fn with_pushes_of_any_size() {
    fn numbers(count: u64, value: u64) -> String {
        Vec::from_iter((0..count).map(|key| format!("\"k{key}\":{value}"))).join(",")
    }
    push_until_refused(|number, _| format!("\"id\":\"{:0120x}\"", scatter(number)));
    push_until_refused(|number, _| numbers(20, scatter(number)));
    push_until_refused(|number, _| format!("\"list\":[{}{number}]", "1,".repeat(1_000)));
    // The last row makes many columns, or turns them all into text.
    push_until_refused(|number, rows| numbers(if number + 1 == rows { 500 } else { 1 }, 7));
    push_until_refused(|number, rows| match number + 1 == rows {
        true => numbers(20, 0).replace(":0", ":\"word\""),
        false => numbers(20, number),
    });
}

/// Finishes one part of a day in 8 MiB, and returns the number of segments.
#[track_caller]
fn finish_within(rollup: bool, rows: u64, values: fn(u64) -> Vec<String>) -> usize {
    let _turn = TURN.lock();
    let (mut buffer, field) =
        (RowBuffer::default(), Field { name: "id".into(), kind: ColumnType::String, fold: None });
    buffer.add_field(field.clone());
    for number in 0..rows {
        buffer.set_texts(0, values(number).iter().map(|value| Some(&**value)));
        buffer.commit_row((number / 1_000) as i64);
    }
    let events =
        Events::new(&buffer, &[Some(field)], Packing { segment_granularity: Granularity::DAY, rollup });
    let scratch = tempfile::tempdir().unwrap();
    let parts = [persist(&[events.unwrap().into()], scratch.path(), "all").unwrap().remove(0).into()];
    let resources =
        Resources { scratch_dir: scratch.path().into(), memory_bytes: 8 * MIB as u64, threads: 4 };
    let finished =
        within(8 * MIB, || finish(&parts, Sizing::default(), &resources, &Progress::default()).unwrap());
    assert_eq!(finished.iter().map(|finished| u64::from(finished.segment.rows)).sum::<u64>(), rows);
    finished.len()
}

#[test]
fn with_a_part_many_times_the_budget() {
    for rollup in [false, true] {
        finish_within(rollup, 100_000, |number| vec![format!("{:0120x}", scatter(number))]);
        finish_within(rollup, 200_000, |number| vec![number.to_string()]);
    }
    finish_within(false, 400_000, |number| vec![(number % 40).to_string()]);
}

#[test]
fn with_a_part_whose_bulk_is_in_a_few_rows() {
    let segments = finish_within(true, 50_000, |number| match number {
        0..20 => vec![format!("{number:08}").repeat(25_000)],
        30_000..30_020 => (0..30_000).map(|value| (number + value % 9).to_string()).collect(),
        _ => vec![number.to_string()],
    });
    assert!(segments < 20, "{segments}");
}

#[test]
fn with_sketches_far_larger_than_their_records() {
    let _turn = TURN.lock();
    let kinds = ["thetaSketch", "HLLSketchBuild", "quantilesDoublesSketch", "stringLast"].into_iter().cycle();
    let metric = |(number, kind)| json!({"type": kind, "name": format!("m{number}"), "fieldName": "n"});
    let metrics: Vec<_> = kinds.take(12).enumerate().map(metric).collect();
    let line = |number| format!("{{\"ts\":{},\"n\":{}}}\n", number / 2, scatter(number));
    let task = json!({"type": "index_parallel", "spec": {
        "dataSchema": {"dataSource": "events", "timestampSpec": {"column": "ts"}, "metricsSpec": metrics},
        "ioConfig": {"inputSource": {"type": "inline", "data": line(0)}, "inputFormat": {"type": "json"}},
    }});
    let (spec, scratch) = (LoadSpec::from_task(&task).unwrap(), tempfile::tempdir().unwrap());
    let reader = Box::new(Generated { lines: (0..60_000).map(line), line: Cursor::default() });
    let inputs = Box::new(vec![Input { name: "generated".into(), reader }].into_iter());
    let resources =
        Resources { scratch_dir: scratch.path().into(), memory_bytes: 8 * MIB as u64, threads: 4 };
    let loaded = within(8 * MIB, || load(&spec, inputs, &resources, &Progress::default()).unwrap());
    assert!(loaded.segments.iter().map(|segment| segment.bytes).sum::<u64>() > 8 * MIB as u64);

    let open = |built: &BuiltSegment| {
        let segment = Segment::open(&built.path, Residence::Mapped).unwrap().into();
        Old { segment, interval: built.interval, intervals: vec![built.interval], folds: None }
    };
    let old: Vec<_> = loaded.segments.iter().map(open).collect();
    let renamed = json!({"type": "thetaSketch", "name": "new", "fieldName": "m0"});
    let task = json!({"granularitySpec": {"queryGranularity": "day"}, "metricsSpec": [metrics[2], renamed]});
    let (reshape, scratch) =
        (Json::root(&task).object(Reshape::from_task).unwrap(), tempfile::tempdir().unwrap());
    let resources = Resources { scratch_dir: scratch.path().into(), ..resources };
    let new =
        within(8 * MIB, || rewrite(&old, &reshape, Sizing::default(), &resources, &Progress::default()));
    assert!(new.unwrap().iter().all(|new| new.segment.rows == 1));
}
