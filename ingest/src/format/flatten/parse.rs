//! Reads JSONPath, and the plain paths of jq.

use std::cmp::Ordering::{self, Equal, Greater, Less};

use dolmen_model::text::quote;
use dolmen_model::{Invalid, invalid};

use super::path::{Function, Path, Step, Test, Yield};

pub const STEPS_MAX: usize = 64;
const BYTES_MAX: usize = 4_096;
const NESTING_MAX: usize = 16;

const FUNCTIONS: [(&str, Function); 7] = [
    ("length", Function::Length),
    ("size", Function::Length),
    ("sum", Function::Sum),
    ("min", Function::Min),
    ("max", Function::Max),
    ("avg", Function::Avg),
    ("stddev", Function::Stddev),
];

const COMPARISONS: [(&str, &[Ordering]); 6] = [
    ("==", &[Equal]),
    ("!=", &[Equal]),
    ("<=", &[Less, Equal]),
    (">=", &[Greater, Equal]),
    ("<", &[Less]),
    (">", &[Greater]),
];

pub fn json_path(source: &str) -> Result<Path, Invalid> {
    let source = source.trim();
    let rooted = match source.strip_prefix(['$', '@']) {
        Some(rest) => rest.to_owned(),
        None => format!(".{source}"),
    };
    let help = "names, indexes, slices, *, .., filters that compare with a literal, and length(), sum(), \
                min(), max(), avg() and stddev()";
    read(&rooted, "JSONPath", help, Scanner::json_path)
}

pub fn jq(source: &str) -> Result<Path, Invalid> {
    read(source.trim(), "jq", "plain paths such as .a.b[0], .a[].b and [.a[].b]", Scanner::jq)
}

fn read<'s>(
    source: &'s str,
    language: &str,
    help: &str,
    whole: impl FnOnce(&mut Scanner<'s>) -> Option<Path>,
) -> Result<Path, Invalid> {
    let too_long = || invalid!("a path may have {BYTES_MAX} bytes and {STEPS_MAX} steps at most");
    if source.len() > BYTES_MAX {
        return Err(too_long());
    }
    let mut scanner = Scanner { rest: source, nesting: 0 };
    match whole(&mut scanner).filter(|_| scanner.rest.is_empty()) {
        Some(path) if path.steps.len() > STEPS_MAX => Err(too_long()),
        Some(path) => Ok(path),
        None if scanner.rest.is_empty() => Err(invalid!("the {language} expression ends too soon")),
        None => {
            Err(invalid!("{} is not supported in {language}, which here has {help}", quote(scanner.rest)))
        }
    }
}

/// Its methods return nothing for what they cannot read, and leave `rest` there.
struct Scanner<'s> {
    rest: &'s str,
    nesting: usize,
}

impl<'s> Scanner<'s> {
    fn json_path(&mut self) -> Option<Path> {
        let steps = self.steps()?;
        let of_all = !steps.iter().all(Step::has_one_match);
        let called = self.rest.strip_prefix('.').and_then(|call| call.strip_suffix("()"));
        let yields = match FUNCTIONS.iter().find(|(name, _)| Some(*name) == called) {
            // It could mean the number of matches, or the length of each.
            Some((_, Function::Length)) if of_all => return None,
            Some(&(_, function)) => {
                self.rest = "";
                Yield::Summary { function, of_all }
            }
            None if of_all => Yield::All,
            None => Yield::First,
        };
        Some(Path { steps, yields })
    }

    /// Stops before a function.
    fn steps(&mut self) -> Option<Vec<Step>> {
        let mut steps = Vec::new();
        loop {
            let before = self.rest;
            let is_deep = self.eat("..");
            steps.extend(is_deep.then_some(Step::Descendants));
            let has_dot = is_deep || self.eat(".");
            if self.eat("[") {
                steps.push(self.bracketed(is_deep)?);
                self.sign("]")?;
            } else if !has_dot {
                return Some(steps);
            } else if self.eat("*") {
                steps.push(Step::Children);
            } else {
                let ends = if self.nesting > 0 { ".[( )=!<>&|" } else { ".[( " };
                steps.push(Step::Member(self.word(|letter| !ends.contains(letter))?.into()));
                if self.rest.starts_with('(') {
                    self.rest = before;
                    return steps.pop().map(|_| steps);
                }
            }
        }
    }

    fn bracketed(&mut self, is_deep: bool) -> Option<Step> {
        if self.sign("*").is_some() {
            Some(Step::Children)
        } else if self.sign("?").is_some() {
            self.sign("(")?;
            Some(Step::Where { test: self.enclosed()?, is_deep })
        } else if let Some(name) = self.string() {
            Some(Step::Member(name))
        } else {
            let first = self.integer();
            if self.sign(":").is_some() {
                return Some(Step::Slice(first, self.integer()));
            }
            let mut indexes = vec![first?];
            while self.sign(",").is_some() {
                indexes.push(self.integer()?);
            }
            Some(Step::Indexes(indexes))
        }
    }

    /// A test and the bracket that closes it.
    fn enclosed(&mut self) -> Option<Test> {
        self.nesting = Some(self.nesting + 1).filter(|&nesting| nesting <= NESTING_MAX)?;
        let (mut any, mut all) = (Vec::new(), vec![self.test()?]);
        while self.sign(")").is_none() {
            if self.sign("&&").is_none() {
                self.sign("||")?;
                any.push(Test::All(std::mem::take(&mut all)));
            }
            all.push(self.test()?);
        }
        self.nesting -= 1;
        any.push(Test::All(all));
        Some(Test::Any(any))
    }

    fn test(&mut self) -> Option<Test> {
        let mut is_negated = self.sign("!").is_some();
        let test = if self.sign("(").is_some() {
            self.enclosed()?
        } else {
            self.sign("@")?;
            let steps =
                self.steps().filter(|it| it.len() <= STEPS_MAX && it.iter().all(Step::has_one_match))?;
            match COMPARISONS.into_iter().find(|(sign, _)| self.sign(sign).is_some()) {
                Some((sign, orders)) => {
                    is_negated ^= sign == "!=";
                    Test::Compares(steps, orders, self.literal()?)
                }
                None => Test::Exists(steps),
            }
        };
        Some(if is_negated { Test::Not(test.into()) } else { test })
    }

    fn literal(&mut self) -> Option<String> {
        if let Some(text) = self.string() {
            return Some(serde_json::Value::from(text).to_string());
        }
        let word = self.word(|letter| letter.is_ascii_alphanumeric() || "+-.".contains(letter))?;
        let is_known = matches!(word, "true" | "false" | "null") || word.parse().is_ok_and(f64::is_finite);
        is_known.then(|| word.into())
    }

    /// Of several results Druid keeps the first, unless brackets collect them.
    fn jq(&mut self) -> Option<Path> {
        let (collects, mut steps) = (self.sign("[").is_some(), Vec::new());
        self.rest = self.rest.trim_start();
        self.rest.starts_with('.').then_some(())?;
        loop {
            let has_dot = !self.rest.starts_with("..") && self.eat(".");
            if self.eat("[") {
                let name = self.string().map(Step::Member);
                let index = || self.integer().map_or(Step::Children, |index| Step::Indexes(vec![index]));
                steps.push(name.unwrap_or_else(index));
                self.sign("]")?;
            } else if has_dot && self.rest.starts_with('"') {
                steps.push(Step::Member(self.string()?));
            } else if has_dot {
                let name = self.word(|letter| letter.is_ascii_alphanumeric() || letter == '_');
                steps.extend(name.map(|name| Step::Member(name.into())));
            } else if self.sign("|").is_some() {
                self.rest = self.rest.trim_start();
                self.rest.starts_with('.').then_some(())?;
            } else {
                break;
            }
            self.eat("?");
        }
        if collects {
            self.sign("]")?;
        }
        Some(Path { steps, yields: if collects { Yield::All } else { Yield::First } })
    }

    fn string(&mut self) -> Option<String> {
        self.rest = self.rest.trim_start();
        let mark = self.rest.chars().next().filter(|mark| matches!(mark, '\'' | '"'))?;
        let (mut text, mut letters) = (String::new(), self.rest[1..].chars());
        loop {
            text.push(match letters.next()? {
                '\\' => match letters.next()? {
                    'n' => '\n',
                    't' => '\t',
                    other => Some(other).filter(|other| !other.is_ascii_alphanumeric())?,
                },
                letter if letter == mark => break,
                letter => letter,
            });
        }
        self.rest = letters.as_str();
        Some(text)
    }

    fn integer(&mut self) -> Option<i64> {
        let before = self.rest.trim_start();
        self.rest = before;
        let integer = self.word(|letter| letter.is_ascii_digit() || letter == '-')?.parse::<i32>().ok();
        self.rest = if integer.is_some() { self.rest } else { before };
        integer.map(i64::from)
    }

    fn word(&mut self, belongs: impl Fn(char) -> bool) -> Option<&'s str> {
        let word;
        (word, self.rest) = self.rest.split_at(self.rest.find(|it| !belongs(it)).unwrap_or(self.rest.len()));
        Some(word).filter(|word| !word.is_empty())
    }

    /// Moves past a sign and the space before it.
    fn sign(&mut self, sign: &str) -> Option<()> {
        self.rest.trim_start().strip_prefix(sign).map(|rest| self.rest = rest)
    }

    fn eat(&mut self, sign: &str) -> bool {
        self.rest.strip_prefix(sign).map(|rest| self.rest = rest).is_some()
    }
}
