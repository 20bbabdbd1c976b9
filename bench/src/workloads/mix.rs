//! The production mix, from many clients that each wait for their answer, while events arrive.
//!
//! Both systems are offered the same events at the same rate. Dolmen's are pushed, and queried at once. This
//! Druid has no Kafka extension, so it appends them by a task every few seconds, which spares it querying
//! unindexed rows. Every query is checked before the events begin, and their count and sum at the end.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{io, thread};

use anyhow::{Context, Result, anyhow, ensure};
use dolmen_jepsen::{Client, wait_until};
use serde_json::{Value, json};

use super::totals;
use crate::answer::{self, Rows};
use crate::args::Args;
use crate::data::events::{self, EVENTS};
use crate::measure::{median, percentile};
use crate::queries::Select;
use crate::queries::production::{LIVE_DAY, Mix, mix};
use crate::report::Section;
use crate::suite::Suite;
use crate::systems::dolmen::{self, Dolmen};
use crate::systems::druid::Druid;
use crate::systems::duckdb::DuckDb;
use crate::systems::{Ask, DOLMEN, DRUID, may_differ};

const EVENTS_A_SECOND: usize = 5000;

/// What one system did.
pub struct Served {
    system: &'static str,
    /// To each query of the mix, before the events began.
    answers: Vec<Rows>,
    /// The seconds that each query took, or why it failed, for those that ended after the warming up.
    outcomes: Vec<Result<f64>>,
    /// Those that were acknowledged before the clients stopped.
    events_a_second: f64,
}

pub fn on_dolmen(args: &Args, dolmen: &mut Dolmen) -> Result<Served> {
    dolmen.restart(&[])?;
    let client = dolmen.node.client();
    dolmen::store_schema(&client, &EVENTS, args.segment_granularity(Suite::Dashboard))?;
    let push = |lines: &[String]| lines.chunks(10_000).try_for_each(|it| dolmen::push(&client, &EVENTS, it));
    serve(args, DOLMEN, dolmen.node.url(), Duration::from_millis(200), push)
}

pub fn on_druid(args: &Args, druid: &Druid, segment_granularity: &str) -> Result<Served> {
    let append = |lines: &[String]| druid.append(&EVENTS, lines, segment_granularity);
    serve(args, DRUID, &druid.broker_url, Duration::from_secs(10), append)
}

fn serve(
    args: &Args,
    system: &'static str,
    url: &str,
    period: Duration,
    ingest: impl Fn(&[String]) -> Result<()>,
) -> Result<Served> {
    progress!("Asking {system} the production mix.");
    let (Mix { queries, metadata }, mut client) = (mix(), Client::new(url));
    let answers = queries.iter().map(|query| Ok(client.ask(query)?.1)).collect::<Result<_>>()?;
    let mut requests: Vec<Value> = queries.into_iter().map(|query| query.native).chain(metadata).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut requests);

    let timed = Duration::from_secs(args.mix_seconds.get());
    let (warming, whole) = (timed / 3, timed / 3 + timed);
    let lines = live_events(whole)?;
    progress!("{} clients are asking {system}.", args.clients);
    let (start, turn) = (Instant::now(), AtomicUsize::new(0));
    let ask = || {
        let (client, mut outcomes) = (Client::new(url), Vec::new());
        while start.elapsed() < whole {
            let (request, sent) = (&requests[turn.fetch_add(1, Relaxed) % requests.len()], Instant::now());
            // Parsing the answers would take the server's cores.
            let read = client.open_query(request).and_then(|mut it| Ok(io::copy(&mut it, &mut io::sink())?));
            if (warming..whole).contains(&start.elapsed()) || read.is_err() {
                outcomes.push(read.map(|_| sent.elapsed().as_secs_f64()));
            }
        }
        outcomes
    };
    let (fed, outcomes) = thread::scope(|scope| {
        let clients: Vec<_> = (0..args.clients.get()).map(|_| scope.spawn(ask)).collect();
        let fed = feed(&lines, start, whole, period.min(warming), ingest);
        let outcomes = clients.into_iter().map(|it| it.join().map_err(|_| anyhow!("a client panicked")));
        (fed, outcomes.collect::<Result<Vec<_>>>())
    });
    let (in_time, sent) = fed?;

    let query = totals(&Select::new("live_events", &EVENTS).during(LIVE_DAY));
    let sum: u64 = lines[..sent].iter().map(|line| events::bytes_of(line)).sum();
    let has_all = || client.ask(&query).is_ok_and(|(_, rows)| rows == [[json!(sent), json!(sum)]]);
    wait_until(&format!("{system} to count its {sent} new events"), has_all)?;
    let outcomes = outcomes?.into_iter().flatten().collect();
    Ok(Served { system, answers, outcomes, events_a_second: in_time as f64 / whole.as_secs_f64() })
}

/// Enough for that long, from the start of the live day.
fn live_events(duration: Duration) -> Result<Vec<String>> {
    let start: jiff::Timestamp = format!("{}T00:00Z", LIVE_DAY.0).parse()?;
    let time = |row: usize| start + jiff::SignedDuration::from_millis((row * 1000 / EVENTS_A_SECOND) as i64);
    let lines = events::untimed(due_after(duration))?;
    Ok(lines.iter().enumerate().map(|(row, line)| format!("{:.3}\t{line}", time(row))).collect())
}

fn due_after(duration: Duration) -> usize {
    duration.as_millis() as usize * EVENTS_A_SECOND / 1000
}

/// Sends all that is due in each period. Gives how many were acknowledged within `whole`, and how many in
/// all.
fn feed(
    lines: &[String],
    start: Instant,
    whole: Duration,
    period: Duration,
    ingest: impl Fn(&[String]) -> Result<()>,
) -> Result<(usize, usize)> {
    let (mut in_time, mut sent) = (0, 0);
    while start.elapsed() < whole && sent < lines.len() {
        let next = start.elapsed() + period;
        let due = due_after(next).min(lines.len());
        ingest(&lines[sent..due])?;
        sent = due;
        if start.elapsed() < whole {
            in_time = sent;
        }
        thread::sleep(next.min(whole).saturating_sub(start.elapsed()));
    }
    Ok((in_time, sent))
}

pub fn compare(args: &Args, dolmen: &Served, druid: Option<Served>, duckdb: &mut DuckDb) -> Result<Section> {
    let title =
        format!("{}: the production mix from {} clients", Suite::Dashboard.title(args.scale), args.clients);
    let header = ["System", "Queries/s", "Median, ms", "99th percentile, ms", "Failed", "Events/s"];
    let (mut section, queries) = (Section::new(title, &header), mix().queries);
    let expected: Vec<Rows> = queries.iter().map(|query| duckdb.expected(query)).collect::<Result<_>>()?;
    section.note(format!(
        "Over {} s, with {EVENTS_A_SECOND} events a second offered: to Dolmen by pushes, and to Druid by tasks that append.",
        args.mix_seconds
    ));
    let mut figures = Vec::new();
    for Served { system, answers, outcomes, events_a_second } in [dolmen].into_iter().chain(&druid) {
        let mut approximate = 0;
        for ((query, found), expected) in queries.iter().zip(answers).zip(&expected) {
            match answer::ensure_equal(query, found, expected) {
                Err(_) if may_differ(system, query) => approximate += 1,
                checked => checked.with_context(|| format!("{system}, asked {}", query.native))?,
            }
        }
        if approximate > 0 {
            section
                .note(format!("{system}'s topN differs from the exact one on {approximate} of the queries."));
        }
        if let Some(error) = outcomes.iter().find_map(|outcome| outcome.as_ref().err()) {
            ensure!(*system != DOLMEN, "Dolmen failed in the production mix: {error:#}");
            section.note(format!("{system} failed with: {error:#}"));
        }
        let millis: Vec<f64> = outcomes.iter().flatten().map(|seconds| seconds * 1e3).collect();
        ensure!(!millis.is_empty(), "{system} answered no query of the production mix in time");
        let (rate, slow) = (millis.len() as f64 / args.mix_seconds.get() as f64, percentile(&millis, 99));
        let failed = outcomes.len() - millis.len();
        section.row(
            system,
            [json!(rate), json!(median(&millis)), json!(slow), json!(failed), json!(events_a_second)],
        );
        figures.push((rate, slow));
    }
    if let [own, of_druid] = figures[..] {
        section.at_least("Dolmen's queries a second over Druid's", own.0 / of_druid.0, 5.0);
        section.under("its 99th percentile over Druid's", own.1 / of_druid.1, 1.0);
    }
    Ok(section)
}
