//! Numbers as people write them in tables: with a decimal comma, or with their thousands set apart.

use std::borrow::Cow;

use dolmen_model::text::quote;
use dolmen_model::{Invalid, invalid};

use super::Wording;

/// What stands before a fraction. The other of the two may stand between thousands.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mark {
    Point,
    Comma,
}

impl Mark {
    pub fn named(name: &str) -> Result<Self, Invalid> {
        match name.to_ascii_lowercase().as_str() {
            "." | "point" => Ok(Self::Point),
            "," | "comma" => Ok(Self::Comma),
            _ => Err(invalid!("expected point or comma, found {}", quote(name))),
        }
    }

    pub fn sign(self) -> char {
        if self == Self::Point { '.' } else { ',' }
    }

    pub fn other(self) -> Self {
        if self == Self::Point { Self::Comma } else { Self::Point }
    }

    /// The plain spelling of a number that is written with this mark. It borrows one that is plain already.
    pub fn respell(self, text: &str) -> Option<Cow<'_, str>> {
        // Spreadsheets in some countries write a true minus sign.
        if let Some(unsigned) = text.strip_prefix('−') {
            return Some(self.respell(&format!("-{unsigned}"))?.into_owned().into());
        }
        let is_digits = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
        let unsigned = text.strip_prefix('-').unwrap_or(text);
        let (mantissa, power) = unsigned.split_once(['e', 'E']).unwrap_or((unsigned, "0"));
        let (whole, fraction) = mantissa.split_once(self.sign()).unwrap_or((mantissa, "0"));
        let is_plain_end = is_digits(fraction) && is_digits(power.strip_prefix(['+', '-']).unwrap_or(power));
        // Leading zeros make an id.
        if !is_plain_end || (whole.starts_with('0') && whole != "0") {
            return None;
        }
        let Some(gap) = whole.chars().find(|letter| !letter.is_ascii_digit()) else {
            let is_plain = self == Self::Point || whole == mantissa;
            return is_digits(whole)
                .then(|| if is_plain { text.into() } else { text.replace(',', ".").into() });
        };
        let is_gap = gap == self.other().sign() || " '’\u{A0}\u{202F}".contains(gap);
        let fits = |(place, group): (usize, &str)| {
            is_digits(group) && (group.len() == 3 || (place == 0 && group.len() < 3))
        };
        let is_grouped = is_gap && whole.split(gap).enumerate().all(fits);
        let is_address = || text.parse::<std::net::Ipv4Addr>().is_ok();
        (is_grouped && !is_address()).then(|| text.replace(gap, "").replace(',', ".").into())
    }
}

/// What one cell says of the mark.
pub enum Evidence {
    /// It reads alike with either, as an integer does.
    Neither,
    Shows(Mark),
    /// Such as `1.200`, or `1,200,300`, which may also be a list.
    Ambiguous,
    NoNumber,
}

impl Evidence {
    pub fn of(text: &str) -> Self {
        let shown = |mark: Mark| if text.contains(mark.sign()) { Self::Shows(mark) } else { Self::Ambiguous };
        match (Mark::Point.respell(text), Mark::Comma.respell(text)) {
            // Digits in groups with ordinary spaces are as likely to be a telephone number.
            (Some(point), Some(comma)) if point == comma && text.contains(' ') => Self::NoNumber,
            (Some(point), Some(comma)) if point == comma => Self::Neither,
            (Some(_), Some(_)) => Self::Ambiguous,
            (Some(_), None) => shown(Mark::Point),
            (None, Some(_)) => shown(Mark::Comma),
            (None, None) => Self::NoNumber,
        }
    }
}

/// How the numbers of one column are read.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Notation {
    AsWritten,
    Marked(Mark),
    /// Each cell must show its own mark.
    Unknown,
}

impl Notation {
    /// The plain spelling of a cell, if it has another. The error says what is doubtful about it.
    pub fn read(self, cell: &str) -> Result<Option<String>, &'static str> {
        let text = cell.trim_ascii();
        let mark = match self {
            _ if text.bytes().all(|byte| byte.is_ascii_digit()) => return Ok(None),
            Self::AsWritten => return Ok(None),
            Self::Marked(mark) => mark,
            Self::Unknown => match Evidence::of(text) {
                Evidence::Shows(mark) => mark,
                Evidence::Ambiguous => {
                    return Err("depends on whether the decimal mark is a point or a comma");
                }
                Evidence::Neither => Mark::Point,
                Evidence::NoNumber => return Ok(None),
            },
        };
        match mark.respell(text) {
            Some(Cow::Owned(plain)) => Ok(Some(plain)),
            None if mark.other().respell(text).is_some() => {
                Err("does not have the decimal mark of the others")
            }
            _ => Ok(None),
        }
    }
}

/// Words a doubt that [`Notation::read`] has.
pub fn explain(cell: &str, column: &str, doubt: &str, wording: Wording) -> String {
    let fix = match wording {
        Wording::Spec => "set inputFormat.decimalMark to \"point\" or \"comma\"".into(),
        Wording::Flags => format!("give --decimal-mark point or comma, or --type {column}=string"),
        Wording::Parameters => "give decimalMark=point or comma".into(),
    };
    format!("{} in the column {} {doubt}; {fix}", quote(cell), quote(column))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn respells_only_what_is_a_number_with_that_mark() {
        for (text, point, comma) in [
            ("12", Some("12"), Some("12")),
            ("-1,5", None, Some("-1.5")),
            ("1.200", Some("1.200"), Some("1200")),
            ("0.200", Some("0.200"), None),
            ("1.234.567,8", None, Some("1234567.8")),
            ("1,234.5", Some("1234.5"), None),
            ("1\u{202F}234,5", None, Some("1234.5")),
            ("1'234.5", Some("1234.5"), None),
            ("1,5E-05", None, Some("1.5E-05")),
            ("1234.567", Some("1234.567"), None),
        ] {
            let found = [Mark::Point, Mark::Comma].map(|mark| mark.respell(text));
            assert_eq!((found[0].as_deref(), found[1].as_deref()), (point, comma), "{text}");
        }
        for text in
            ["", "-", ",5", "5,", "007", "007,5", "1,2,3", "14.03.2024", "192.168.100.200", "1.200 300", "e"]
        {
            assert_eq!([Mark::Point, Mark::Comma].map(|mark| mark.respell(text)), [None, None], "{text}");
        }
    }
}
