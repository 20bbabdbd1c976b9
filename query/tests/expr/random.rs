//! No text makes the parser panic, and no expression the evaluator.

use std::panic;

use crate::run;

const OPERATORS: &str = "+ - * / % ^ < <= > >= == != && ||";
const FIELDS: &str = "n zero d s digits wide zone t tags longs one none absent x y";
const CONSTANTS: &str = r"0 1 -1 2 3 64 400 -400 2147483648 9223372036854775807 -9223372036854775808
    4611686018427387902 -4611686018427387904 253402300799999 -62135596800000 0.0 -0.0 0.5 1e308 5e-324 NaN Infinity
    null '' 'a' 'é' '🙂' '%' '(.)' '$1' '\\' '%s' '%,9.3f' '%e' '%é' '%x' 'P1D' 'P1M' 'PT1H' 'P4000000000Y' 'WEEK' 'ISOYEAR'
    'yyyy' 'xxwwZZZSSSS' '2020' 'America/Sao_Paulo' '+23:59' 'LONG' 'ARRAY<DOUBLE>' [] [null] [1,2] ['a','🙂'] [0.5,NaN]";
const DEBRIS: &str = r#"( ) [ ] , -> ' " \ \u . e < > - ARRAY é"#;

struct Dice {
    state: u64,
    functions: Vec<&'static str>,
}

impl Dice {
    fn below(&mut self, count: usize) -> usize {
        self.state = self.state.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
        (((self.state >> 32) * count as u64) >> 32) as usize
    }

    fn word(&mut self, words: &'static str) -> &'static str {
        let words: Vec<_> = words.split_whitespace().collect();
        words[self.below(words.len())]
    }

    fn expression(&mut self, depth: usize) -> String {
        match self.below(if depth == 0 { 2 } else { 6 }) {
            0 => self.word(FIELDS).into(),
            1 => self.word(CONSTANTS).into(),
            2 => format!(
                "({} {} {})",
                self.expression(depth - 1),
                self.word(OPERATORS),
                self.expression(depth - 1)
            ),
            _ => self.call(depth - 1),
        }
    }

    fn call(&mut self, depth: usize) -> String {
        let choice = self.below(self.functions.len());
        let name = self.functions[choice];
        let count = [1, 1, 2, 2, 2, 3, 3, 4][self.below(8)];
        let mut arguments: Vec<_> = (0..count).map(|_| self.expression(depth)).collect();
        if ["map", "filter", "fold", "any", "all"].contains(&name.trim_start_matches("cartesian_")) {
            arguments[0] = format!("({}) -> {}", ["x", "y", "z"][..count - 1].join(", "), arguments[0]);
        }
        format!("{name}({})", arguments.join(", "))
    }

    fn damage(&mut self, source: &str) -> String {
        let start = source.floor_char_boundary(self.below(source.len()));
        let end = source.ceil_char_boundary(source.len().min(start + self.below(3)));
        format!("{}{}{}", &source[..start], self.word(DEBRIS), &source[end..])
    }
}

/// The names in the first column of the manual's tables of functions, which has them all.
fn functions() -> Vec<&'static str> {
    let manual = include_str!("../../../docs/expressions.md");
    let tables = manual.split("\n## ").find(|section| section.starts_with("Functions")).unwrap();
    let cells = tables.lines().filter_map(|line| line.split('|').nth(1));
    cells
        .flat_map(|cell| cell.split('`').skip(1).step_by(2))
        .filter_map(|call| call.split('(').next())
        .collect()
}

#[test]
fn random_expressions_give_a_value_or_an_error() {
    let rounds = std::env::var("EXPRESSION_ROUNDS").map_or(30_000, |rounds| rounds.parse().unwrap());
    let (mut dice, mut values, mut failures) = (Dice { state: 1, functions: functions() }, 0, 0);
    for round in 0..rounds {
        let source = dice.call(usize::from(round % 3 == 0) + usize::from(round % 9 == 0));
        for source in [dice.damage(&source), source] {
            match panic::catch_unwind(|| run(&source)).unwrap_or_else(|_| panic!("{source}")) {
                Ok(_) => values += 1,
                Err(error) => failures += usize::from(error.starts_with("failed")),
            }
        }
    }
    assert!(values > rounds / 10 && failures > rounds / 500, "{values} values and {failures} failures");
}
