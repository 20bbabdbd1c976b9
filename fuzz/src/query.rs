//! An input is the JSON of a query. One that parses is run.

use std::sync::LazyLock;

use fastrand::Rng;
use serde_json::Value;

use crate::Refusal;
use crate::ask::ask_tables;
use crate::mutate::json::{Vocabulary, expand};

static QUERIES: LazyLock<Vec<Value>> = LazyLock::new(|| expand(include_str!("../seeds/queries.json")));
static VOCABULARY: LazyLock<Vocabulary> = LazyLock::new(|| Vocabulary::of(&QUERIES));

pub fn seeds() -> Vec<Vec<u8>> {
    QUERIES.iter().map(|query| query.to_string().into()).collect()
}

pub fn mutate(input: &[u8], rng: &mut Rng) -> Option<Vec<u8>> {
    let mut query = serde_json::from_slice(input).ok()?;
    VOCABULARY.mutate(&mut query, rng);
    Some(query.to_string().into())
}

pub fn run(input: &[u8]) -> Result<(), Refusal> {
    ask_tables(&serde_json::from_slice(input)?)
}
