//! Tables whose columns each lead to another encoding, stored in several ways.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use dolmen_model::{Interval, Timestamp};
use dolmen_query::Slice;

use super::Dice;
use crate::table::{Cell, Row, at, slice, text};

pub static SMALL: LazyLock<Table> = LazyLock::new(|| Table::new(150));
/// Several blocks, and enough rows for bitmap indexes.
pub static MEDIUM: LazyLock<Table> = LazyLock::new(|| Table::new(7_000));
/// Several morsels in one segment, and work for three threads.
pub static LARGE: LazyLock<Table> = LazyLock::new(|| Table::new(76_000));

pub const COLUMNS: [&str; 15] = [
    "color", "city", "user", "phase", "digits", "tags", "serial", "small", "wide", "huge", "tenths", "price",
    "fine", "odd", "mixed",
];

const DAY: i64 = 86_400_000;
const DAYS: i64 = 45;

pub struct Table {
    /// In the order of time and of `serial`.
    pub rows: Vec<Row>,
    /// The same rows as a few large segments, as segments that follow one another in time, and as
    /// segments that also hold hidden rows.
    pub layouts: [Vec<Slice>; 3],
}

impl Table {
    fn new(count: usize) -> Self {
        let (mut dice, start) = (Dice::from_seed(count as u64), at("2021-01-20"));
        let mut times: Vec<Timestamp> = (0..count).map(|_| start + time_of_row(&mut dice)).collect();
        times.sort_unstable();
        let row = |(serial, time)| Row { time, cells: cells(&mut dice, serial, count) };
        let rows: Vec<Row> = times.into_iter().enumerate().map(row).collect();
        let layouts =
            [split(&rows, |_| 0), split(&rows, |time| (time - start) / (8 * DAY)), striped(&rows, start)];
        Self { rows, layouts }
    }
}

/// Some days have no rows, and many rows share a time or lie on the edge of a bucket.
fn time_of_row(dice: &mut Dice) -> i64 {
    let day = match dice.within(0, DAYS - 1) {
        20..=23 => 30,
        day => day,
    };
    day * DAY + if dice.one_in(2) { dice.within(0, 23) * DAY / 24 } else { dice.within(0, DAY - 1) }
}

/// Every sum is exact in a double, except those of `price`, `wide`, `huge` and the time.
fn cells(dice: &mut Dice, serial: usize, count: usize) -> Vec<Cell> {
    let unless_null = |dice: &mut Dice, cell| if dice.one_in(8) { Cell::Null } else { cell };
    let fifth = 5 * serial / count;
    let color = text(dice.pick(&["red", "Red", "green", "blue", "", "é", "\u{FF21}", "📦", "a \"b\"\n"]));
    let city = text(format!("city{}", if dice.one_in(3) { dice.below(4) } else { dice.below(50) }));
    let digits = text(dice.pick(&["7", "7.0", "-3", "2.5", "10", "007", "1e2", "0", "x", ""]));
    let tags = dice.several(0, 3, |dice| match dice.below(30) {
        0 => Cell::Null,
        1..=4 => text(format!("rare{}", dice.below(9))),
        _ => text(dice.pick(&["a", "b", "c", "3", "1.5"])),
    });
    let small = Cell::Long(dice.within(-20, 20));
    let wide = Cell::Long((dice.within(-999, 9999) << 32) + dice.within(0, u32::MAX.into()));
    let huge = match dice.below(count / 6) {
        0 => dice.pick(&[i64::MAX, i64::MIN, i64::MAX - 1, i64::MIN + 1]),
        _ => 1000 * dice.within(-3, 3),
    };
    let tenths = Cell::Float(dice.within(-10, 50) as f32 / 10.0);
    let price = Cell::Double(dice.within(1, 99_999) as f64 / 100.0);
    let odd = match dice.below(count / 6) {
        0 => dice.pick(&[f64::NAN, f64::INFINITY, f64::NEG_INFINITY]),
        _ => dice.within(-8, 8) as f64 / 2.0,
    };
    let mixed = match dice.below(if count > 1000 { 40 } else { 5 }) {
        0 => text(dice.pick(&["1", "2.5", "3.0", "x"])),
        1 => Cell::Double(dice.within(0, 8) as f64 / 2.0),
        2 => Cell::Float(dice.within(0, 8) as f32 / 2.0),
        3 => Cell::Null,
        _ => Cell::Long(dice.within(0, 4)),
    };
    vec![
        unless_null(dice, color),
        if dice.one_in(40) { Cell::Null } else { city },
        text(format!("user{}", dice.below(4 * count))),
        if fifth == 3 { Cell::Null } else { text(format!("phase{}", 12 * serial / count)) },
        unless_null(dice, digits),
        Cell::List(tags),
        Cell::Long(serial as i64),
        // Whole blocks have no nulls, and others nothing else.
        match fifth {
            0 | 1 => small,
            2 => Cell::Null,
            _ => unless_null(dice, small),
        },
        unless_null(dice, wide),
        Cell::Long(huge),
        unless_null(dice, tenths),
        unless_null(dice, price),
        Cell::Double(dice.within(0, u32::MAX.into()) as f64 / f64::from(1 << 30)),
        unless_null(dice, Cell::Double(odd)),
        mixed,
    ]
}

/// A column has one type in a segment, so rows are kept apart by the type of `mixed`.
fn type_of_mixed(row: &Row) -> u8 {
    match row.cells.last() {
        Some(Cell::Long(_)) => 0,
        Some(Cell::Text(_)) => 1,
        Some(Cell::Double(_)) => 2,
        Some(Cell::Float(_)) => 3,
        _ => 4,
    }
}

fn split(rows: &[Row], chunk_of: impl Fn(Timestamp) -> i64) -> Vec<Slice> {
    let mut segments: BTreeMap<_, Vec<&Row>> = BTreeMap::new();
    for row in rows {
        segments.entry((type_of_mixed(row), -chunk_of(row.time))).or_default().push(row);
    }
    segments.into_values().map(|rows| slice(&COLUMNS, rows)).collect()
}

/// Each segment appears twice, with alternate stripes of time hidden.
fn striped(rows: &[Row], start: Timestamp) -> Vec<Slice> {
    const STRIPE: i64 = 7 * DAY / 2;
    let stripes = |first: i64| {
        let starts = (first..=DAYS * DAY / STRIPE).step_by(2).map(|stripe| start + stripe * STRIPE);
        starts.map(|start| Interval::new(start, start + STRIPE)).collect()
    };
    let halves = |slice: Slice| [0, 1].map(|first| Slice { intervals: stripes(first), ..slice.clone() });
    split(rows, |time| i64::from(time % 5 == 1)).into_iter().flat_map(halves).collect()
}
