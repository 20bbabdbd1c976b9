//! The dashboards on pushed events, before and after they are handed off as segments.

use std::fs::File;
use std::io::{self, BufRead, BufReader};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use dolmen_jepsen::Client;

use crate::answer;
use crate::args::Args;
use crate::data::events::EVENTS;
use crate::measure::Timing;
use crate::report::Section;
use crate::suite::Suite;
use crate::systems::Ask;
use crate::systems::dolmen::{self, Dolmen};

/// With its default settings a node hands off at five million events. This leaves some in memory, and most in
/// parts.
const SCALE_MAX: f64 = 0.39;
const BATCH: usize = 1000;

pub fn measure(args: &Args, dir: &Path) -> Result<Section> {
    let (suite, scale) = (Suite::Dashboard, args.scale.min(SCALE_MAX));
    let mut lines = BufReader::new(File::open(EVENTS.generate(&args.cache_dir, scale)?)?).lines().peekable();
    progress!("Pushing events to Dolmen.");
    let server = Dolmen::start(&args.dolmen, dir)?;
    let (client, mut pushed) = (&mut server.node.client(), 0);
    dolmen::store_schema(client, &EVENTS, args.segment_granularity(suite))?;
    while lines.peek().is_some() {
        let batch: Vec<String> = lines.by_ref().take(BATCH).collect::<io::Result<_>>()?;
        dolmen::push(client, &EVENTS, &batch)?;
        pushed += batch.len();
    }

    let queries = suite.queries();
    let time_all = |client: &mut Client| -> Result<Vec<Timing>> {
        queries.iter().map(|query| client.time(query, args.repeats).context(query.name)).collect()
    };
    progress!("Querying unpublished events.");
    let unpublished = time_all(client)?;
    let state = client.get("/dolmen/v1/node")?.1["realtime"].take();
    ensure!(state["unpublishedRows"] == pushed, "some of {pushed} events were handed off too early: {state}");
    client.hand_off(EVENTS.name)?;
    progress!("Querying their segments.");
    let published = time_all(client)?;

    let mut pairs = Vec::new();
    for ((query, before), after) in queries.iter().zip(&unpublished).zip(&published) {
        answer::ensure_equal(query, &before.rows, &answer::repeated(query, &after.rows))
            .context("unpublished")?;
        pairs.push((query.name, vec![after.median_seconds() * 1e3, before.median_seconds() * 1e3]));
    }
    let header = ["Query, ms", "Segments", "Unpublished", "Ratio"];
    let mut section = Section::new(format!("{}: realtime data", suite.title(scale)), &header);
    section.slowdowns(&pairs, 2.0);
    section
        .note(format!("The unpublished events were in {} persisted parts, and in memory.", state["parts"]));
    Ok(section)
}
