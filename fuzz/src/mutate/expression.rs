//! Changes to the operands and calls of an expression.

use std::ops::Range;
use std::sync::LazyLock;

use fastrand::Rng;

use super::{COLUMNS, NUMBERS, TEXTS, word};

const OPERATORS: &str = "+ - * / % ^ < <= > >= == != && ||";
const CONSTANTS: &str = "null NaN Infinity [] [null] [1,2] ['a','🙂'] [0.5,NaN] lookup(s,'words') x";

/// The expressions of the tests, which call every function.
pub static EXAMPLES: LazyLock<Vec<&str>> = LazyLock::new(|| {
    let tests = [
        include_str!("../../../query/tests/expr/functions.rs"),
        include_str!("../../../query/tests/expr/language.rs"),
    ];
    tests
        .iter()
        .flat_map(|it| it.lines())
        .filter_map(|line| Some(line.rsplit_once(" => ")?.0.trim()))
        .collect()
});

pub fn change(source: &str, rng: &mut Rng) -> String {
    let Some(place) = rng.choice(operands(source)) else { return super::text(source) };
    let (old, example) = (&source[place.clone()], *rng.choice(&*EXAMPLES).unwrap());
    let new = match rng.u8(..10) {
        0 => example.into(),
        1 => format!("({old} {} {})", word(OPERATORS, ' ', rng), atom(rng)),
        2 => match rng.choice(operands(example)) {
            Some(inner) => [&example[..inner.start], old, &example[inner.end..]].concat(),
            None => format!("-{old}"),
        },
        3 => match (old.split_once('('), example.split_once('(')) {
            (Some((_, arguments)), Some((name, _))) => format!("{name}({arguments}"),
            _ => format!("{old}, {}", atom(rng)),
        },
        4 | 5 => match old.strip_prefix('\'').and_then(|rest| rest.strip_suffix('\'')) {
            Some(text) => format!("'{}'", super::text(text)),
            None => super::text(old),
        },
        _ => atom(rng),
    };
    [&source[..place.start], &new, &source[place.end..]].concat()
}

fn atom(rng: &mut Rng) -> String {
    match rng.u8(..8) {
        0..3 => word(COLUMNS, ' ', rng).into(),
        3..5 => word(NUMBERS, ' ', rng).into(),
        5..7 => format!("'{}'", word(TEXTS, '|', rng).replace('\\', "\\\\").replace('\'', "\\'")),
        _ => word(CONSTANTS, ' ', rng).into(),
    }
}

/// Where the names, numbers, strings, calls and brackets are.
fn operands(source: &str) -> Vec<Range<usize>> {
    let (bytes, mut found, mut open, mut at) = (source.as_bytes(), Vec::new(), Vec::new(), 0);
    while at < bytes.len() {
        let start = at;
        at += bytes[at..].iter().take_while(|it| it.is_ascii_alphanumeric() || b"_.".contains(it)).count();
        match bytes.get(at) {
            Some(b'(' | b'[') => open.push(start),
            _ if at > start => {
                found.push(start..at);
                continue;
            }
            Some(b')' | b']') => found.extend(open.pop().map(|start| start..at + 1)),
            Some(b'\'') => {
                let Some(length) = source[at + 1..].find('\'') else { break };
                at += length + 1;
                found.push(start..at + 1);
            }
            _ => {}
        }
        at += 1;
    }
    found
}
