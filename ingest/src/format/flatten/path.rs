//! A way into a JSON value, which JSONPath, jq and a list of names are all lowered to.

use std::cmp::Ordering;

use dolmen_model::{number, text};

use super::raw;
use crate::format::record::LIST_VALUES_MAX;
use crate::format::{Fault, Value, json};

/// How deep `..` goes.
const DEPTH_MAX: usize = 128;

#[derive(Debug)]
pub struct Path {
    pub steps: Vec<Step>,
    pub yields: Yield,
}

#[derive(Debug)]
pub enum Step {
    Member(String),
    /// A negative one counts from the end.
    Indexes(Vec<i64>),
    Slice(Option<i64>, Option<i64>),
    Children,
    /// The value itself, and every object and list within it.
    Descendants,
    /// The items of a list that pass, or an object if it does.
    Where {
        test: Test,
        /// Whether it follows `..`.
        is_deep: bool,
    },
}

/// What is made of the matches.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Yield {
    First,
    All,
    /// A function of the list that is the one match, or else of all the matches.
    Summary {
        function: Function,
        of_all: bool,
    },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Function {
    Length,
    Sum,
    Min,
    Max,
    Avg,
    Stddev,
}

#[derive(Debug)]
pub enum Test {
    Any(Vec<Test>),
    All(Vec<Test>),
    Not(Box<Test>),
    Exists(Vec<Step>),
    /// What the steps reach stands in one of these orders to a JSON literal.
    Compares(Vec<Step>, &'static [Ordering], String),
}

impl Step {
    pub fn has_one_match(&self) -> bool {
        matches!(self, Self::Member(_)) || matches!(self, Self::Indexes(indexes) if indexes.len() == 1)
    }
}

/// The search of one record.
pub struct Search {
    /// Steps such as `..` can read the same text again and again.
    pub bytes_left: usize,
}

type Found<'f, 'a> = &'f mut dyn FnMut(&'a str) -> Result<(), Fault>;

impl Search {
    /// The value that `steps` lead to from `start`, which is absent if an earlier step found nothing.
    pub fn value<'a>(
        &mut self,
        start: Option<&'a str>,
        steps: &[Step],
        yields: Yield,
    ) -> Result<Value<'a>, Fault> {
        let Some(start) = start else { return Ok(Value::Null) };
        if let Yield::First | Yield::Summary { of_all: false, .. } = yields {
            let Some(first) = self.first(start, steps)? else { return Ok(Value::Null) };
            return match yields {
                Yield::Summary { function, .. } if first.starts_with(['[', '{']) => {
                    Ok(function.of(raw::children(first).map(|(_, child)| child)))
                }
                Yield::Summary { .. } => Ok(Value::Null),
                _ => json::decode(first),
            };
        }
        let mut matches = Vec::new();
        self.visit(start, steps, 0, &mut |found| {
            matches.push(found);
            if matches.len() > LIST_VALUES_MAX { Err(Fault::long_list()) } else { Ok(()) }
        })?;
        match yields {
            Yield::Summary { function, .. } => Ok(function.of(matches.into_iter())),
            _ => matches.into_iter().map(json::decode_item).collect::<Result<_, _>>().map(Value::List),
        }
    }

    fn first<'a>(&mut self, start: &'a str, steps: &[Step]) -> Result<Option<&'a str>, Fault> {
        let mut first = None;
        self.visit(start, steps, 0, &mut |found| Ok(_ = first.get_or_insert(found))).map(|()| first)
    }

    fn visit<'a>(
        &mut self,
        json: &'a str,
        steps: &[Step],
        depth: usize,
        found: Found<'_, 'a>,
    ) -> Result<(), Fault> {
        let too_much =
            || Fault::Malformed("the paths of the flattenSpec search it too long or too deep".into());
        self.bytes_left = self.bytes_left.checked_sub(json.len()).ok_or_else(too_much)?;
        let Some((step, rest)) = steps.split_first() else { return found(json) };
        let from_start = |index: i64| if index < 0 { index + raw::items(json).count() as i64 } else { index };
        match step {
            Step::Member(name) => {
                raw::member(json, name).map_or(Ok(()), |it| self.visit(it, rest, depth, found))
            }
            Step::Indexes(indexes) => (indexes.iter())
                .filter_map(|&index| raw::items(json).nth(from_start(index).try_into().ok()?))
                .try_for_each(|item| self.visit(item, rest, depth, found)),
            Step::Slice(start, end) => {
                let place = |index: i64| usize::try_from(from_start(index)).unwrap_or(0);
                let mut items =
                    raw::items(json).take(end.map_or(usize::MAX, place)).skip(start.map_or(0, place));
                items.try_for_each(|item| self.visit(item, rest, depth, found))
            }
            Step::Children => raw::children(json).try_for_each(|(_, it)| self.visit(it, rest, depth, found)),
            Step::Descendants if depth == DEPTH_MAX => Err(too_much()),
            Step::Descendants => {
                self.visit(json, rest, depth, found)?;
                let mut nests = raw::children(json).filter(|(_, child)| child.starts_with(['{', '[']));
                nests.try_for_each(|(_, nest)| self.visit(nest, steps, depth + 1, found))
            }
            Step::Where { test, is_deep } => {
                // `..` meets an object in a list by itself too, and it must count once.
                let items = raw::items(json).filter(|item| !(*is_deep && item.starts_with('{')));
                for candidate in items.chain(json.starts_with('{').then_some(json)) {
                    if self.passes(test, candidate)? {
                        self.visit(candidate, rest, depth, found)?;
                    }
                }
                Ok(())
            }
        }
    }

    fn passes(&mut self, test: &Test, json: &str) -> Result<bool, Fault> {
        match test {
            Test::Any(tests) | Test::All(tests) => {
                let needs_all = matches!(test, Test::All(_));
                for test in tests {
                    if self.passes(test, json)? != needs_all {
                        return Ok(!needs_all);
                    }
                }
                Ok(needs_all)
            }
            Test::Not(test) => Ok(!self.passes(test, json)?),
            Test::Exists(steps) => Ok(self.first(json, steps)?.is_some()),
            Test::Compares(steps, orders, literal) => {
                let order = self.first(json, steps)?.and_then(|value| compare(value, literal));
                Ok(order.is_some_and(|order| orders.contains(&order)))
            }
        }
    }
}

/// Values of different types are in no order, but a number equals the string that spells it.
fn compare(value: &str, literal: &str) -> Option<Ordering> {
    let numbers = |a: &str, b: &str| match (a.parse::<i128>(), b.parse::<i128>()) {
        (Ok(a), Ok(b)) => Some(a.cmp(&b)),
        _ => raw::number(a)?.partial_cmp(&raw::number(b)?),
    };
    match (raw::text(value), raw::text(literal)) {
        (Some(a), Some(b)) => Some(text::compare(a.as_bytes(), b.as_bytes())),
        (Some(a), None) => numbers(&a, literal).filter(|order| order.is_eq()),
        (None, Some(b)) => numbers(value, &b).filter(|order| order.is_eq()),
        (None, None) => numbers(value, literal).or((value == literal).then_some(Ordering::Equal)),
    }
}

impl Function {
    /// What is no number is passed over.
    fn of<'a>(self, values: impl Iterator<Item = &'a str>) -> Value<'static> {
        if self == Self::Length {
            return Value::Cell(values.count().to_string().into());
        }
        let (mut count, mut sum, mut squares, mut least, mut most) = (0.0, 0.0, 0.0, f64::MAX, f64::MIN);
        for value in values.filter_map(raw::number) {
            (count, sum, squares) = (count + 1.0, sum + value, squares + value * value);
            (least, most) = (least.min(value), most.max(value));
        }
        let result = match self {
            _ if count == 0.0 => return Value::Null,
            Self::Min => least,
            Self::Max => most,
            Self::Avg => sum / count,
            Self::Stddev => f64::max(squares / count - sum * sum / count / count, 0.0).sqrt(),
            Self::Sum | Self::Length => sum,
        };
        Value::Cell(number::format_double(result).into())
    }
}
