//! The checkers on small histories, good and bad.

use super::Kind::{self, *};
use crate::history::Outcome::{self, Failed, Ok, Unknown};
use crate::history::Workload::{self, Kafka, Register, Set, Swap};
use crate::history::{Call, Listing, Op};

/// A call's start and end, what it was, and how it ended.
type Line = (u64, u64, Call, Outcome);

#[track_caller]
fn assert_finds(workload: Workload, lines: impl IntoIterator<Item = Line>, expected: &[Kind]) {
    let op = |(start, end, call, outcome)| Op {
        workload,
        machine: Some(0),
        start,
        end: Some(end),
        call,
        outcome,
        status: None,
        error: String::new(),
    };
    let found = super::check(&lines.into_iter().map(op).collect::<Vec<_>>());
    assert_eq!(found.iter().map(|it| it.kind).collect::<Vec<_>>(), expected, "{found:?}");
}

fn add(start: u64, batch: u64, outcome: Outcome) -> Line {
    (start, start + 5, Call::Add { batch, lane: 0, is_duplicate: false }, outcome)
}

fn add_again(start: u64, batch: u64) -> Line {
    (start, start + 5, Call::Add { batch, lane: 0, is_duplicate: true }, Ok)
}

fn listing(batches: &[u64]) -> Listing {
    let mut listing = Listing::default();
    batches.iter().for_each(|&batch| listing.add_whole(batch));
    listing
}

fn list(start: u64, batches: &[u64]) -> Line {
    (start, start + 5, Call::List(listing(batches)), Ok)
}

fn stale(start: u64, batches: &[u64]) -> Line {
    (start, start + 5, Call::List(Listing { is_stale: true, ..listing(batches) }), Ok)
}

fn damaged(start: u64, batch: u64, times: &[u8]) -> Line {
    (start, start + 5, Call::List(Listing { broken: vec![(batch, times.into())], ..Listing::default() }), Ok)
}

fn write(start: u64, value: u64, outcome: Outcome) -> Line {
    (start, start + 5, Call::Write(value), outcome)
}

fn read(start: u64, value: u64) -> Line {
    (start, start + 5, Call::Read(value), Ok)
}

#[test]
fn a_set_may_show_what_is_in_doubt_whenever_it_likes_and_be_stale_if_it_says_so() {
    let history = [
        add(0, 1, Ok),
        list(3, &[]),
        add(10, 2, Unknown),
        add(20, 3, Failed),
        add(30, 4, Unknown),
        add_again(40, 4),
        list(50, &[1, 4]),
        list(60, &[1, 2, 4]),
        stale(70, &[1]),
    ];
    assert_finds(Set, history, &[]);
}

#[test]
fn a_lost_batch_is_found() {
    assert_finds(Set, [add(0, 1, Ok), list(10, &[])], &[Missing]);
    assert_finds(Set, [add(0, 1, Unknown), add_again(10, 1), list(20, &[])], &[Missing]);
    assert_finds(Set, [add(0, 1, Unknown), stale(10, &[1]), list(20, &[])], &[WentBack]);
    assert_finds(Set, [add(0, 1, Ok), add(10, 2, Ok), stale(20, &[2])], &[Gap]);
}

#[test]
fn a_doubled_or_torn_batch_is_found() {
    assert_finds(Set, [add(0, 1, Ok), damaged(10, 1, &[2, 2])], &[Doubled]);
    assert_finds(Set, [add(0, 1, Ok), add(10, 1, Ok)], &[Doubled]);
    assert_finds(Set, [add(0, 1, Ok), damaged(10, 1, &[1, 0])], &[Torn]);
}

#[test]
fn a_batch_from_nowhere_is_found() {
    assert_finds(Set, [list(0, &[7])], &[Invented]);
    assert_finds(Set, [add(0, 1, Failed), list(10, &[1]), add(20, 1, Ok)], &[FailedButSeen]);
    assert_finds(Set, [add(0, 1, Failed), add_again(10, 1)], &[FailedButSeen]);
}

#[test]
fn kafka_may_lag_but_not_go_back_or_skip() {
    let other_lane = (10, 15, Call::Add { batch: 2, lane: 1, is_duplicate: false }, Ok);
    assert_finds(Kafka, [add(0, 1, Ok), other_lane, list(20, &[]), list(30, &[2]), list(40, &[1, 2])], &[]);
    assert_finds(Kafka, [add(0, 1, Ok), list(10, &[1]), list(20, &[])], &[WentBack]);
    assert_finds(Kafka, [add(0, 1, Ok), add(10, 2, Ok), list(20, &[2])], &[Gap]);
    assert_finds(Kafka, [add(0, 1, Failed), list(10, &[1])], &[FailedButSeen]);
}

#[test]
fn a_register_must_have_an_order() {
    let late = [write(0, 1, Unknown), read(10, 0), write(20, 2, Ok), read(30, 2), read(40, 1)];
    assert_finds(Register, late.clone(), &[]);
    assert_finds(Register, late.into_iter().chain([read(50, 2)]), &[NotLinearizable]);
    assert_finds(Register, [write(0, 1, Ok), write(10, 2, Ok), read(20, 1)], &[NotLinearizable]);
    assert_finds(Register, [write(0, 1, Ok), read(10, 0)], &[NotLinearizable]);
    assert_finds(Register, [write(0, 1, Failed), read(10, 1)], &[FailedButSeen]);
    assert_finds(Register, [read(0, 1), write(10, 1, Ok)], &[Invented]);
}

#[test]
fn a_swap_must_show_exactly_one_version() {
    let then = |last: Line| [write(0, 1, Ok), write(10, 2, Ok), last];
    assert_finds(Swap, then(list(12, &[1])), &[]);
    assert_finds(Swap, then(stale(20, &[1])), &[]);
    assert_finds(Swap, then(list(20, &[1])), &[NotLinearizable]);
    assert_finds(Swap, then(list(12, &[])), &[NotLinearizable]);
    assert_finds(Swap, then(stale(12, &[1, 2])), &[Torn]);
    assert_finds(Swap, then(damaged(20, 2, &[2, 2])), &[Doubled, Torn]);
}
