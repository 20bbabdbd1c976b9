//! Virtual columns against their plain twin, the row evaluator, on random expressions.

use dolmen_query::expr::{Compiler, Evaluator, Value};
use dolmen_query::{Error, Slice};
use serde_json::{Value as Json, json};

use crate::nodes::{Nodes, items, query, rows_of, with};
use crate::random::Dice;
use crate::table::{Cell, Row, at, list, slice, text};

const NAMES: [&str; 10] = ["id", "a", "b", "big", "x", "f", "s", "t", "many", "tags"];
const ROWS: usize = 2048 + 300;

const LONGS: &str = "a a b b big id absent 0 1 -1 2 7 null 9223372036854775807";
const DOUBLES: &str = "x x f 0.0 -0.0 0.5 2.0 NaN";
const TEXTS: &str = "s s t t many tags absent 'a' '' '12' null";
const UNARY: &str = "- ! abs sqrt floor ceil rint log signum isnull notnull round bitwiseComplement istrue";
const OPERATORS: &str = "+ - * / % < <= > >= == != && || + - * / ^";
const BINARY: &str =
    "div max min safe_divide pow greatest nvl nvl bitwiseAnd bitwiseOr bitwiseXor notdistinctfrom";
const TIMES: [&str; 14] = [
    "timestamp_floor(@, 'PT1H')",
    "timestamp_floor(@, 'P1D', null, 'America/St_Johns')",
    "timestamp_floor(@, 'P1M', 86400001)",
    "timestamp_ceil(@, 'PT1H', null, 'Australia/Lord_Howe')",
    "timestamp_ceil(@, 'PT1M')",
    "timestamp_shift(@, 'P1M', -1)",
    "timestamp_shift(@, 'P1D', 1, 'America/St_Johns')",
    "timestamp_shift(@, 'PT1H', a)",
    "timestamp_extract(@, 'DAY', 'America/St_Johns')",
    "timestamp_extract(@, 'HOUR', 'Australia/Lord_Howe')",
    "timestamp_extract(@, 'minute', 'Asia/Kathmandu')",
    "timestamp_extract(@, 'SECOND')",
    "timestamp_extract(@, 'DOW')",
    "timestamp_extract(@, 'EPOCH')",
];

fn word(dice: &mut Dice, words: &'static str) -> &'static str {
    let words: Vec<_> = words.split(' ').collect();
    words[dice.below(words.len())]
}

fn number(dice: &mut Dice, depth: usize) -> String {
    let choice = dice.below(if depth == 0 { 3 } else { 18 });
    let (unary, operator, binary) = (word(dice, UNARY), word(dice, OPERATORS), word(dice, BINARY));
    let form = match choice {
        0 | 1 => word(dice, LONGS).into(),
        2 => word(dice, DOUBLES).into(),
        3 | 4 => format!("{unary}(#)"),
        5..=8 => format!("(# {operator} #)"),
        9 | 10 => format!("{binary}(#, #)"),
        11 | 12 => {
            word(dice, "if(#,#,#) case_searched(#,#,#,#) case_simple(#,#,#,#,#,#) case_simple(~,~,#,#)")
                .into()
        }
        13 => word(dice, "cast(#,'LONG') cast(#,'DOUBLE') cast(~,'LONG') scalar_in_array(#,[1,2])").into(),
        14 | 15 => {
            word(dice, "(~==~) (~!=~) (~<~) strlen(~) isnull(~) (~*#) (~&&#) strpos(~,~) array_length(~)")
                .into()
        }
        _ => TIMES[dice.below(TIMES.len())].replace('@', word(dice, "__time __time __time #")),
    };
    fill(dice, &form, depth)
}

fn string(dice: &mut Dice, depth: usize) -> String {
    const FORMS: &str =
        "upper(~) concat(~,~) if(#,~,~) if(#,~,~) nvl(~,~) case_simple(~,~,~,~) cast(#,'STRING') left(~,#)";
    let form = if depth == 0 || dice.below(2) == 0 { word(dice, TEXTS) } else { word(dice, FORMS) };
    fill(dice, form, depth)
}

/// Puts a number for each `#`, and a string for each `~`.
fn fill(dice: &mut Dice, form: &str, depth: usize) -> String {
    let part = |letter| match letter {
        '#' => number(dice, depth - 1),
        '~' => string(dice, depth - 1),
        other => other.into(),
    };
    form.chars().map(part).collect()
}

/// Times run through the night on which St John's put its clocks back across midnight.
fn table(dice: &mut Dice) -> Vec<Row> {
    let row = |id: usize| {
        let cells = [
            Cell::Long(dice.below(7) as i64 - 2),
            Cell::Long(dice.below(1000) as i64),
            Cell::Long([i64::MIN, i64::MAX, (1 << 53) + 1, -1, 0][dice.below(5)]),
            Cell::Double([0.0, -0.0, 0.25, -7.5, 2.0, 1e300, f64::NAN, f64::INFINITY][dice.below(8)]),
            Cell::Float(dice.below(50) as f32 / 10.0),
            text(["a", "b", "", "12", "true"][dice.below(5)]),
            text(["a", "B", "2.5"][dice.below(3)]),
            text(dice.below(900).to_string()),
            list((0..dice.below(3)).map(|_| ["a", "bb", "3"][dice.below(3)])),
        ];
        let cells = cells.into_iter().map(|cell| if dice.below(9) == 0 { Cell::Null } else { cell });
        let time = at("2006-10-28T12:00") + id as i64 * 30_000;
        Row { time, cells: [Cell::Long(id as i64)].into_iter().chain(cells).collect() }
    };
    (0..ROWS).map(row).collect()
}

fn value(cell: &Cell) -> Value<'_> {
    match cell.values() {
        [Cell::Null] => Value::Null,
        [Cell::Long(long)] => Value::Long(*long),
        [Cell::Float(float)] => Value::Double((*float).into()),
        [Cell::Double(double)] => Value::Double(*double),
        [Cell::Text(text)] => Value::Text((&**text).into()),
        several => Value::array(several.iter().map(value).collect()),
    }
}

/// Whether a cell of a scan shows `expected`. What is made of a multi-value column may be a list of one.
fn shows(found: &Json, expected: &Value<'_>) -> bool {
    match (found, expected) {
        (Json::Array(found), Value::Array(values)) => {
            found.len() == values.len()
                && found.iter().zip(&**values).all(|(found, value)| shows(found, value))
        }
        (Json::Array(found), single) => matches!(&found[..], [only] if shows(only, single)),
        (_, Value::Array(_)) => false,
        (_, Value::Null) => found.is_null(),
        (_, Value::Text(text)) => found.as_str() == Some(text),
        (_, Value::Long(long)) => found.as_i64() == Some(*long),
        (_, Value::Double(double)) if double.is_finite() => {
            found.is_f64() && found.as_f64().map(f64::to_bits) == Some(double.to_bits())
        }
        (_, Value::Double(_)) => found.as_str() == Some(&expected.to_string()),
    }
}

/// The same for a scan that another query reads, whose column has the type `kind`.
fn has_typed(found: &Json, kind: &str, expected: &Value<'_>) -> bool {
    match (expected, kind) {
        (Value::Array(values), _) if values.len() == 1 => has_typed(found, kind, &values[0]),
        (Value::Array(values), "STRING") => shows(found, &Value::Array(values.clone())),
        (Value::Null | Value::Array(_), _) => found.is_null(),
        (Value::Long(long), "DOUBLE") => found.as_f64() == Some(*long as f64),
        (Value::Double(double), "FLOAT") => found.as_f64().map(|it| it as f32) == Some(*double as f32),
        (Value::Text(_), "STRING") | (Value::Long(_), "LONG") | (Value::Double(_), "DOUBLE") => {
            !found.is_array() && shows(found, expected)
        }
        _ => false,
    }
}

fn holds(value: &Value<'_>) -> bool {
    match value {
        Value::Null => false,
        Value::Long(long) => *long > 0,
        Value::Double(double) => *double > 0.0,
        Value::Text(text) => text.eq_ignore_ascii_case("true"),
        Value::Array(values) => values.iter().any(holds),
    }
}

/// Says whether any row of the expression fails, unless it is refused.
fn compare(nodes: &Nodes, segment: &Slice, rows: &[Row], source: &str, every: usize) -> Option<bool> {
    let compiler = Compiler::default();
    let (expr, names) = (compiler.compile(source).ok()?, compiler.names());
    let inputs = Vec::from_iter(rows.iter().map(|row| {
        let read = |name: &String| match NAMES.iter().position(|known| known == name) {
            Some(position) => value(&row.cells[position]),
            None => (name == "__time").then_some(row.time).into(),
        };
        Vec::from_iter(names.iter().map(read))
    }));
    let expected = Vec::from_iter(inputs.iter().map(|row| Evaluator::default().evaluate(&expr, &&row[..])));
    let good = Vec::from_iter((0..ROWS).step_by(every).filter(|&id| expected[id].is_ok()));
    let among = |ids: &[usize]| json!({"type": "in", "dimension": "id", "values": ids});
    let scan_as = |is_subquery: bool, column: &str, filter: Json| {
        let columns = json!([{"type": "expression", "name": "v", "expression": source}]);
        let fields = json!({"virtualColumns": columns, "columns": [column], "filter": filter, "resultFormat": "compactedList"});
        let fields = with(fields, json!({"context": {"dolmenSubquery": is_subquery}}));
        nodes.ask(std::slice::from_ref(segment), &query("scan", fields))
    };
    let scan = |column: &str, filter: Json| scan_as(true, column, filter);

    let answer = scan("v", among(&good)).unwrap_or_else(|error| panic!("{error}"));
    let (found, kind) = (rows_of(&answer), answer[0]["rowSignature"][0]["type"].as_str().unwrap_or("LONG"));
    assert_eq!(items(&found).len(), good.len(), "{source}");
    for (found, &id) in items(&found).iter().zip(&good) {
        let expected = expected[id].as_ref().unwrap();
        assert!(
            has_typed(&found[0], kind, expected),
            "{source} of {:?}: {kind} {found}, not {expected:?}",
            inputs[id]
        );
    }

    if kind != "FLOAT" {
        let shown = rows_of(&scan_as(false, "v", among(&good)).unwrap());
        assert_eq!(items(&shown).len(), good.len(), "{source}");
        for (found, &id) in items(&shown).iter().zip(&good) {
            assert!(
                shows(&found[0], expected[id].as_ref().unwrap()),
                "{source} of {:?}: {found}",
                inputs[id]
            );
        }
    }

    // A filter also applies itself to each value of a column that it gives back.
    if expected.iter().all(|value| !matches!(value, Ok(Value::Array(_)))) {
        let filter =
            json!({"type": "and", "fields": [{"type": "expression", "expression": source}, among(&good)]});
        let kept = good.iter().filter(|&&id| expected[id].as_ref().is_ok_and(holds)).map(|id| json!([id]));
        assert_eq!(rows_of(&scan("id", filter).unwrap()), Json::from_iter(kept), "{source}");
    }

    let Some(bad) = expected.iter().rposition(Result::is_err) else { return Some(false) };
    let cause = &expected[bad].as_ref().unwrap_err().0;
    match scan("v", among(&[&good[..], &[bad]].concat())) {
        Err(Error::Invalid(error)) => assert!(error.0.ends_with(cause), "{error}, not {cause}"),
        other => panic!("{source} gives {other:.200?}, not {cause}"),
    }
    Some(true)
}

#[test]
fn virtual_columns_give_what_the_row_evaluator_does() {
    let rounds = std::env::var("EXPRESSION_ROUNDS").map_or(400, |rounds| rounds.parse().unwrap());
    let mut dice = Dice::from_seed(7);
    let (rows, nodes) = (table(&mut dice), Nodes::new(1, 1));
    let (segment, mut outcomes) = (slice(&NAMES, &rows), [0, 0]);
    for time in TIMES {
        assert_eq!(compare(&nodes, &segment, &rows, &time.replace('@', "__time"), 1), Some(false));
    }
    for round in 0..rounds {
        let source = if round % 5 == 0 { string(&mut dice, 3) } else { number(&mut dice, 1 + round % 3) };
        // Dense rows are computed with all between them, and sparse ones are picked out.
        let has_failures = compare(&nodes, &segment, &rows, &source, [3, 23][dice.below(2)]);
        has_failures.into_iter().for_each(|has_failures| outcomes[usize::from(has_failures)] += 1);
    }
    assert!(outcomes[0] > rounds / 2 && outcomes[1] > rounds / 40, "{outcomes:?}");
}
