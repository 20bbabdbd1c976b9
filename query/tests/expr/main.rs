//! The expression language, through its public API.

mod filters;
mod functions;
mod language;
mod limits;
mod random;

use dolmen_query::expr::{Compiler, Evaluator, Value};

fn text(text: &'static str) -> Value<'static> {
    Value::Text(text.into())
}

/// The row that all tests read.
fn field(name: &str) -> Value<'static> {
    match name {
        "n" | "two words" => 7.into(),
        "zero" => 0.into(),
        "d" => 2.5.into(),
        "s" => text("Hello"),
        "digits" => text("12"),
        "wide" => text("é🙂z"),
        "zone" => text("Asia/Tokyo"),
        // Sunday 2021-03-14T15:09:26.535Z.
        "t" => 1_615_734_566_535.into(),
        "tags" => Value::array(vec![text("b"), text("a"), text("c")]),
        "longs" => Value::array(vec![3.into(), Value::Null, 1.into()]),
        "one" => Value::array(vec![text("x")]),
        "none" => Value::array(Vec::new()),
        _ => Value::Null,
    }
}

fn row(compiler: &Compiler) -> Vec<Value<'static>> {
    compiler.names().iter().map(|name| field(name)).collect()
}

fn show(value: &Value<'_>) -> String {
    match value {
        Value::Text(text) => format!("'{text}'"),
        Value::Array(items) => format!("[{}]", items.iter().map(show).collect::<Vec<_>>().join(", ")),
        other => other.to_string(),
    }
}

/// The value as an expression spells it, or an error that says when it came.
fn run(source: &str) -> Result<String, String> {
    let compiler = Compiler::default();
    let expr = compiler.compile(source).map_err(|cause| format!("refused: {cause}"))?;
    let row = row(&compiler);
    let value = Evaluator::default().evaluate(&expr, &&row[..]);
    value.map(|value| show(&value)).map_err(|cause| format!("failed: {cause}"))
}

/// Checks lines of the form `expression => value`, `expression => refused: cause` and
/// `expression => failed: cause`, and reports all that are wrong.
#[track_caller]
fn check(table: &str) {
    let wrong = |line: &str| {
        let (source, expected) = line.rsplit_once(" => ").expect(line);
        let found = run(source);
        let is_right = match (&found, expected.split_once(": ")) {
            (Ok(value), _) => value == expected,
            (Err(error), Some((when, cause))) => error.starts_with(when) && error.contains(cause),
            (Err(_), None) => false,
        };
        (!is_right).then(|| format!("{line:.200}\n    found {found:.300?}"))
    };
    let wrong: Vec<_> =
        table.lines().map(str::trim).filter(|line| !line.is_empty()).filter_map(wrong).collect();
    assert!(wrong.is_empty(), "\n{}", wrong.join("\n"));
}
