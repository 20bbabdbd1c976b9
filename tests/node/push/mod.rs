//! Pushed events on one node.

mod limits;
mod requests;
mod schemas;
mod stages;

use dolmen_jepsen::{Client, wait_until};
use serde_json::{Value, json};

use crate::support::*;

const EVENTS: &str = "/dolmen/v1/datasources/t/events";
const SCHEMA: &str = "/dolmen/v1/datasources/t/schema";

/// Pushes to `t`, and returns the receipt.
#[track_caller]
pub fn push(client: &Client, body: &str) -> Value {
    accepted(client.push("t", None, body.as_bytes()).unwrap())
}

#[track_caller]
pub fn accepted((status, answer): (u16, Value)) -> Value {
    assert_eq!(status, 200, "{answer}");
    answer
}

/// Checks that a push was refused, and is said to be certainly absent.
#[track_caller]
pub fn assert_absent((status, mut answer): (u16, Value), expected: u16, parts: &[&str]) {
    let outcome = answer.as_object_mut().and_then(|fields| fields.remove("outcome"));
    assert_error((status, answer), expected, parts);
    assert_eq!(outcome, Some(json!("absent")));
}

/// One of a node's figures, such as `/realtime/parts`.
pub fn figure(client: &Client, pointer: &str) -> u64 {
    client.get("/dolmen/v1/node").unwrap().1.pointer(pointer).and_then(Value::as_u64).unwrap_or(0)
}

#[track_caller]
pub fn await_figure(client: &Client, pointer: &str, holds: impl Fn(u64) -> bool) {
    wait_until(pointer, || holds(figure(client, pointer))).unwrap();
}

/// Some columns of every row of `t`, in order of time.
fn columns(site: &Site, names: &[&str]) -> Value {
    let mut query = scan();
    (query["columns"], query["resultFormat"]) = (json!(names), "compactedList".into());
    events(&site.client.query(&query).unwrap()).into()
}
