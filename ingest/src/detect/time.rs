//! Finds the time column of a file, and the way in which its times are written.

use std::collections::HashSet;
use std::sync::LazyLock;

use dolmen_model::text::quote;
use dolmen_model::{Invalid, TIME_COLUMN, Timestamp, Zone, invalid};

use super::{Hints, Sample};
use crate::format::{Format, Value, Wording};
use crate::timestamp::{DOUBTFUL, EVIDENT, TimeColumn, TimeFormat, Unit, clock_hint, suggest};

/// Names that mark the time column, the surest first. They are compared by their letters alone.
const USUAL_NAMES: [&[&str]; 2] = [&["timestamp", "time", "ts", "datetime", "eventtime"], &["date"]];

/// Every spelling that is recognised. No text fits two, unless it is truly ambiguous.
static FORMATS: LazyLock<Vec<TimeFormat>> = LazyLock::new(|| {
    const UNITS: [Unit; 4] = [Unit::Seconds, Unit::Millis, Unit::Micros, Unit::Nanos];
    let named = [TimeFormat::IsoDate].into_iter().chain(UNITS.map(TimeFormat::RecentEpoch));
    named.chain(EVIDENT.iter().chain(&*DOUBTFUL).map(TimeFormat::Usual)).collect()
});

type Column<'a> = (String, Vec<Value<'a>>);

pub fn detect(sample: &Sample<'_>, format: &Format, hints: &Hints) -> Result<TimeColumn, Invalid> {
    let (name, values) = match &hints.time_column {
        Some(name) => find_named(sample, name)?,
        None => check_header(format).and_then(|()| choose_column(sample, hints))?,
    };
    let format = match &hints.time_format {
        Some(format) => format.clone(),
        None => choose_format(name, values)?,
    };
    Ok(TimeColumn {
        name: name.clone(),
        format,
        zone: hints.time_zone.clone().unwrap_or(Zone::UTC),
        missing: None,
    })
}

/// Refuses a table whose first row is data, which would be lost as the names of the columns.
/// Times as names do occur, in a table with a column for each day, so `--time-column` lifts this.
pub fn check_header(format: &Format) -> Result<(), Invalid> {
    let Format::Delimited(table) = format else { return Ok(()) };
    match table.columns.iter().find(|name| spells_time(name)) {
        Some(name) => Err(invalid!(
            "its first row holds the time {}, so it seems to have no header; name its columns with \
             --columns, or name the time column with --time-column if that row is one",
            quote(name)
        )),
        None => Ok(()),
    }
}

/// Refuses a first row that repeats a value and looks like data, for which the complaint that two
/// columns have one name would mislead.
pub fn check_repeats(header: &[String], wording: Wording) -> Result<(), Invalid> {
    let option = if wording == Wording::Flags { "--columns" } else { "columns=" };
    let mut seen = HashSet::new();
    match header.iter().find(|name| !name.is_empty() && !seen.insert(*name)) {
        Some(name) if name.parse::<f64>().is_ok() || header.iter().any(|name| spells_time(name)) => {
            Err(invalid!(
                "its first row holds {} twice, so it seems to have no header; name its columns with {option}",
                quote(name)
            ))
        }
        _ => Ok(()),
    }
}

fn spells_time(text: &str) -> bool {
    FORMATS.iter().any(|format| fits(format, &Value::Text(text.into())))
}

/// Whether the first row has a word for its time, as it does if it is the true header.
pub fn starts_with_name(sample: &Sample<'_>, time: &TimeColumn) -> bool {
    let first =
        sample.columns.iter().find(|column| column.0 == time.name).and_then(|column| column.1.first());
    matches!(first, Some(Value::Cell(cell)) if !cell.contains(|letter: char| letter.is_ascii_digit()))
}

/// Points out a column with the time of day, when the time column has only dates.
pub fn unused_clock(sample: &Sample<'_>, time: &TimeColumn) -> Option<String> {
    const DAY_MILLIS: Timestamp = 86_400_000;
    let (_, dates) = sample.columns.iter().find(|column| column.0 == time.name)?;
    if dates.iter().filter_map(|date| time.format.read(date, &Zone::UTC)).any(|date| date % DAY_MILLIS != 0) {
        return None;
    }
    let (clock, _) = sample.columns.iter().find(|(name, values)| {
        // Under such a name, `1030` or `10` is a time of day too.
        let is_named = matches!(letters(name).as_str(), "time" | "hour" | "timeofday");
        let clocks = values.iter().filter(|value| is_clock(value) || (is_named && is_numeric(value))).count();
        *name != time.name && 2 * clocks > values.len()
    })?;
    Some(format!(
        "the time of day in {} is not used, so rows are at midnight of {}; join the two columns to use it",
        quote(clock),
        quote(&time.name)
    ))
}

/// Whether a value starts as `9:30` and `10:30:00 PM` do.
fn is_clock(value: &Value<'_>) -> bool {
    value.scalar().and_then(|text| text.trim().split_once(':')).is_some_and(|(hour, rest)| {
        hour.parse::<u8>().is_ok_and(|hour| hour <= 24)
            && matches!(rest.as_bytes(), [b'0'..=b'5', b'0'..=b'9', ..])
    })
}

fn find_named<'s, 'a>(sample: &'s Sample<'a>, name: &str) -> Result<&'s Column<'a>, Invalid> {
    let exact = sample.columns.iter().find(|column| column.0 == name);
    let mut similar = sample.columns.iter().filter(|column| column.0.eq_ignore_ascii_case(name));
    exact.or(similar.next().filter(|_| similar.next().is_none())).ok_or_else(|| {
        invalid!("--time-column names {}, but its columns are {}", quote(name), listed(&sample.columns))
    })
}

fn choose_column<'s, 'a>(sample: &'s Sample<'a>, hints: &Hints) -> Result<&'s Column<'a>, Invalid> {
    if let Some(column) = sample.columns.iter().find(|column| column.0 == TIME_COLUMN) {
        return Ok(column);
    }
    let formats = hints.time_format.as_ref().map_or(FORMATS.as_slice(), std::slice::from_ref);
    let is_called = |column: &Column<'_>, names: &[&str]| names.contains(&letters(&column.0).as_str());
    let timely: Vec<_> = sample.columns.iter().filter(|column| holds_times(column, formats)).collect();
    let one_of = |candidates: &[&'s Column<'a>]| match candidates {
        [only] => Ok(*only),
        _ => Err(invalid!(
            "the time could be in {}; choose with --time-column",
            listed(candidates.iter().copied())
        )),
    };
    for names in USUAL_NAMES {
        let named: Vec<_> = timely.iter().copied().filter(|column| is_called(column, names)).collect();
        if !named.is_empty() {
            return one_of(&named);
        }
    }
    // A column that is named as the time but cannot be read must not lose quietly to a birthday.
    let unread =
        sample.columns.iter().filter(|column| USUAL_NAMES.iter().any(|names| is_called(column, names)));
    let candidates: Vec<_> = unread.chain(timely).collect();
    if candidates.is_empty() {
        return Err(invalid!(
            "none of its columns seems to hold the time; name one of {} with --time-column, \
             and give --time-format if its spelling is unusual, or --skip-lines if that is a title",
            listed(&sample.columns)
        ));
    }
    one_of(&candidates)
}

/// Ids and amounts look like epoch times too, so numbers count only under a name that speaks of time.
fn holds_times((name, values): &Column<'_>, formats: &[TimeFormat]) -> bool {
    const TRIED_VALUES_MAX: usize = 50;
    let lower = name.to_lowercase();
    let speaks_of_time = ["time", "date", "epoch", "created"].iter().any(|word| lower.contains(word))
        || lower
            .split(|letter: char| !letter.is_alphanumeric())
            .any(|word| matches!(word, "ts" | "at" | "day"))
        || name.ends_with("At");
    let values = &values[..values.len().min(TRIED_VALUES_MAX)];
    let is_time = |value: &&Value<'_>| {
        (speaks_of_time || !is_numeric(value)) && formats.iter().any(|format| fits(format, value))
    };
    !values.is_empty() && 2 * values.iter().filter(is_time).count() >= values.len()
}

fn choose_format(name: &str, values: &[Value<'_>]) -> Result<TimeFormat, Invalid> {
    let name = quote(name);
    let fitting = |format: &TimeFormat| values.iter().filter(|value| fits(format, value)).count();
    let best = FORMATS.iter().max_by_key(|format| fitting(format));
    let Some((best, example)) =
        best.and_then(|best| Some((best, values.iter().find(|value| fits(best, value))?)))
    else {
        return Err(match values.first() {
            Some(value) if values.iter().all(is_day_count) => invalid!(
                "{value} in the column {name} seems to be a spreadsheet's count of days; format the column \
                 as dates and save it again, or give --time-format or --time-column"
            ),
            Some(value) => {
                let dates = values.iter().map(|value| value.scalar().unwrap_or_default());
                let fix = suggest(dates, "--time-format ");
                invalid!(
                    "cannot tell how to read {value} in the column {name} as a time; give {}",
                    fix.as_deref().unwrap_or("--time-format, or name another column with --time-column")
                )
            }
            None => invalid!("the time column {name} is empty in the first rows; give --time-format"),
        });
    };
    // Only a value that the best format alone can read rules out a rival, and only if none says the opposite.
    let beats = |a: &TimeFormat, b: &TimeFormat| values.iter().any(|value| fits(a, value) && !fits(b, value));
    for rival in FORMATS.iter().filter(|rival| !std::ptr::eq(*rival, best)) {
        let shared = values.iter().find(|value| fits(best, value) && fits(rival, value));
        if let Some(value) = shared.filter(|_| !beats(best, rival) || beats(rival, best)) {
            let (first, second) = (quote(rival.name()), quote(best.name()));
            return Err(invalid!(
                "{value} in the column {name} is ambiguous; give --time-format {first} or {second}{}",
                clock_hint(example.scalar().unwrap_or_default())
            ));
        }
    }
    Ok(best.clone())
}

fn fits(format: &TimeFormat, value: &Value<'_>) -> bool {
    /// The years 1900 to 2099. Many numbers spell a date if any year will do.
    const LIKELY: std::ops::Range<Timestamp> = -2_208_988_800_000..4_102_444_800_000;
    let is_doubtful = || matches!(format, TimeFormat::Usual(_) | TimeFormat::Pattern(_)) && is_numeric(value);
    format.read(value, &Zone::UTC).is_some_and(|time| LIKELY.contains(&time) || !is_doubtful())
}

fn is_numeric(value: &Value<'_>) -> bool {
    value.scalar().is_some_and(|text| text.trim().parse::<f64>().is_ok())
}

/// Spreadsheets count from 1900 or from 1904, so which day it is cannot be told.
fn is_day_count(value: &Value<'_>) -> bool {
    value
        .scalar()
        .and_then(|text| text.trim().parse().ok())
        .is_some_and(|days: f64| (2e4..7e4).contains(&days))
}

fn letters(name: &str) -> String {
    name.chars().filter(|letter| letter.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

fn listed<'s, 'a: 's>(columns: impl IntoIterator<Item = &'s Column<'a>>) -> String {
    const LISTED_MAX: usize = 20;
    let mut names: Vec<_> = columns.into_iter().take(LISTED_MAX + 1).map(|column| quote(&column.0)).collect();
    if let Some(last) = names.get_mut(LISTED_MAX) {
        *last = "…".into();
    }
    names.join(", ")
}
