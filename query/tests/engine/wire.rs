//! Partial results as frames: their size, their pace, and what becomes of bad ones.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use bytes::Bytes;
use dolmen_query::{Engine, Error, Plan, Slice};
use futures::executor::block_on;
use futures::{StreamExt, TryStreamExt, stream};
use serde_json::{Value, json};

use crate::nodes::{Nodes, Route, ask, plan, query};
use crate::random::{self, Dice, KINDS, LARGE, SMALL};
use crate::table::{Cell, row, slice, text};

fn engine() -> Engine {
    Engine::new(2, 1 << 30).unwrap()
}

fn frames(engine: &Engine, plan: &Arc<Plan>, slices: &[Slice]) -> Vec<Bytes> {
    let partial = block_on(engine.execute(plan, slices.to_vec())).unwrap();
    block_on(engine.encode(plan, partial).try_collect()).unwrap()
}

fn answer(engine: &Engine, plan: &Arc<Plan>, frames: Vec<Result<Bytes, Error>>) -> Result<Vec<u8>, Error> {
    let partial = block_on(engine.decode(plan, stream::iter(frames).boxed()))?;
    block_on(engine.merge(plan, vec![partial], None).try_concat())
}

/// Queries whose results take several frames, over strings of a kilobyte.
fn wordy() -> ([Value; 3], [Slice; 2]) {
    let cells = |number: i64| [text(format!("{:01000}", number / 2)), Cell::Long(number % 2)];
    let rows = Vec::from_iter((0..12_000).map(|number| row("2020-01-01", cells(number))));
    let group_by = |dimensions| query("groupBy", json!({"dimensions": dimensions}));
    let queries =
        [group_by(json!(["d"])), group_by(json!(["n", "d"])), query("scan", json!({"order": "ascending"}))];
    (queries, [slice(&["d", "n"], &rows[..7000]), slice(&["d", "n"], &rows[7000..])])
}

#[test]
fn a_large_result_takes_several_frames_of_bounded_size() {
    let (engine, (queries, slices)) = (engine(), wordy());
    for query in queries {
        let frames = frames(&engine, &plan(&query), &slices);
        assert!(frames.len() > 5 && frames.iter().all(|frame| frame.len() <= 1 << 20));
        assert!(frames.concat().len() < 6_500_000, "a string is sent more than once");
        assert!(
            Nodes::new(2, 2).by(Route::Wire).ask(&slices, &query).unwrap() == ask(&slices, &query).unwrap()
        );
    }
}

#[test]
fn groups_ship_only_their_own_keys() {
    let (engine, ([all, ..], slices)) = (engine(), wordy());
    frames(&engine, &plan(&all), &slices);
    let filter = json!({"type": "like", "dimension": "d", "pattern": "%4321"});
    let one =
        frames(&engine, &plan(&query("groupBy", json!({"dimensions": ["d"], "filter": filter}))), &slices);
    assert!((1000..1100).contains(&one.concat().len()));
}

#[test]
fn frames_that_are_missing_misplaced_or_foreign_are_refused() {
    let (engine, (queries, slices)) = (engine(), wordy());
    let other = plan(&query("timeseries", json!({})));
    for plan in queries.iter().map(plan) {
        let good = frames(&engine, &plan, &slices);
        let newer = [&[2], &good[0][1..]].concat().into();
        for (frames, cause) in [
            (Vec::new(), "last frame is missing"),
            (good[..good.len() - 1].to_vec(), "last frame is missing"),
            ([&good[..1], &good[2..]].concat(), "out of order"),
            ([&good[..], &good[..1]].concat(), "out of order"),
            (frames(&engine, &other, &slices), "another query"),
            (vec![newer], "version is 2"),
        ] {
            let outcome = answer(&engine, &plan, frames.into_iter().map(Ok).collect()).map(drop);
            assert!(matches!(&outcome, Err(Error::Malformed(it)) if it.contains(cause)), "{outcome:?}");
        }
        let broken = answer(&engine, &plan, vec![Ok(good[0].clone()), Err(Error::Peer("it hung up".into()))]);
        assert!(matches!(broken, Err(error @ Error::Peer(_)) if error.to_string() == "it hung up"));
        assert!(matches!(block_on(engine.unpack(&plan, good[..1].to_vec())), Err(Error::Malformed(_))));
    }
}

#[test]
fn a_scan_crosses_the_wire_as_it_is_read() {
    let (near, far) = (Engine::new(1, 4 << 20).unwrap(), Engine::new(1, 4 << 20).unwrap());
    let (plan, pulled) = (plan(&query("scan", json!({}))), Arc::new(AtomicUsize::new(0)));
    let (partial, counter) =
        (block_on(far.execute(&plan, LARGE.layouts[0].clone())).unwrap(), pulled.clone());
    let frames = far.encode(&plan, partial).inspect(move |_| _ = counter.fetch_add(1, Ordering::Relaxed));
    let partial = block_on(near.decode(&plan, frames.boxed())).unwrap();
    assert_eq!(pulled.load(Ordering::Relaxed), 0);
    let mut answer = near.merge(&plan, vec![partial], None);
    block_on(answer.try_next()).unwrap();
    assert!(pulled.load(Ordering::Relaxed) <= 2);
    assert!(block_on(answer.try_concat()).unwrap().len() > 8 << 20);
    assert!(pulled.load(Ordering::Relaxed) > 30);
}

fn damage(dice: &mut Dice, frame: &Bytes) -> Bytes {
    let mut bytes = frame.to_vec();
    for _ in 0..=dice.below(3) {
        // Counts and widths are densest near the start.
        let reach = [40, 200, usize::MAX][dice.below(3)].min(bytes.len());
        let at = dice.below(reach + 1);
        let end = bytes.len().min(at + 1);
        match dice.below(8) {
            0 => bytes.truncate(at),
            1 => _ = bytes.drain(at..end),
            2 => _ = bytes.splice(at..end, [0xFF; 10][dice.below(10)..].iter().copied().chain([1])),
            3 | 4 => _ = bytes.splice(at..end, [dice.below(9) as u8]),
            _ => _ = bytes.splice(at..end, [dice.below(256) as u8]),
        }
    }
    bytes.into()
}

/// A panic on the pool shows as an internal error, and a large reservation as a refusal.
#[test]
fn damaged_frames_give_an_answer_or_are_malformed() {
    let (mut dice, engine) = (Dice::from_seed(7), Engine::new(1, 16 << 20).unwrap());
    let (mut refused, mut answered) = (0, 0);
    for kind in KINDS.into_iter().cycle().take(150) {
        let plan = plan(&random::query(&mut dice, &SMALL, kind));
        let good = frames(&engine, &plan, &SMALL.layouts[dice.below(3)]);
        for _ in 0..100 {
            let (mut frames, victim) = (good.clone(), dice.below(good.len()));
            frames[victim] = damage(&mut dice, &good[victim]);
            match answer(&engine, &plan, frames.into_iter().map(Ok).collect()) {
                Ok(_) | Err(Error::Overflow { .. }) => answered += 1,
                Err(Error::Malformed(_)) => refused += 1,
                Err(other) => panic!("{other} for {}", plan.source()),
            }
        }
    }
    assert!(refused > 1000 && answered > 1000, "{refused} refused, {answered} answered");
}
