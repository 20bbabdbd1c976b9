//! The functions that are plain loops over words, which the compiler turns into SIMD. Each must give
//! what its entry in the table of functions does.

use dolmen_model::ColumnType::{self, Double, Long, String as Text};
use dolmen_segment::{Mask, Words};
use multiversion::multiversion;

use crate::Error;
use crate::expr::functions::{Body, Function};
use crate::rank::double_rank;

pub struct Packed {
    /// The type that its arguments are given as.
    pub operands: ColumnType,
    compute: Compute,
}

/// The result replaces the first argument.
#[derive(Clone, Copy)]
enum Compute {
    Unary(fn(&mut Words)),
    Binary(fn(&mut Words, &Words)),
    Real(fn(f64) -> f64),
    RealPair(fn(f64, f64) -> f64),
}

pub fn compares(function: &Function) -> bool {
    matches!(function.name, "<" | "<=" | ">" | ">=" | "==" | "!=")
}

impl Packed {
    /// For arguments of the types `kinds`, and a result of the type `gives`.
    pub fn find(function: &Function, kinds: &[ColumnType], gives: ColumnType) -> Option<Self> {
        use Compute::{Binary, Real, RealPair, Unary};
        let (operands, compute) = match (function.name, function.body, kinds) {
            _ if gives == Text => return None,
            ("isnull", _, &[kind]) => (kind, Unary(|x| spell_nulls(x, x.nulls.clone()))),
            ("notnull", _, &[kind]) => (kind, Unary(|x| spell_nulls(x, !&x.nulls))),
            ("cast", _, [Double, _]) if gives == Long => (Double, Unary(to_longs)),
            ("cast", _, [Long | Double, _]) => (gives, Unary(|_| {})),
            (name @ ("==" | "!="), _, [Text, Text]) => (Text, Binary(of_longs(name)?)),
            ("sqrt", _, [Long | Double]) => (Double, Unary(|x| map(x, |x| word(double(x).sqrt())))),
            ("floor", _, [Long | Double]) => (Double, Unary(|x| map(x, |x| word(double(x).floor())))),
            ("ceil", _, [Long | Double]) => (Double, Unary(|x| map(x, |x| word(double(x).ceil())))),
            (_, Body::Real(compute), [Long | Double]) => (Double, Real(compute)),
            (_, Body::RealPair(compute), [Long | Double, Long | Double]) => (Double, RealPair(compute)),
            (name, _, [Long]) => (Long, Unary(of_long(name)?)),
            (name, _, [Double]) => (Double, Unary(of_double(name)?)),
            (name, _, [Long, Long]) => (Long, Binary(of_longs(name)?)),
            (name, _, [Long | Double, Long | Double]) => (Double, Binary(of_doubles(name)?)),
            _ => return None,
        };
        Some(Self { operands, compute })
    }

    pub fn apply(&self, x: &mut Words, second: impl FnOnce() -> Result<Words, Error>) -> Result<(), Error> {
        let second = |x: &mut Words| {
            second().inspect(|y| {
                x.nulls |= &y.nulls;
                x.failed |= &y.failed;
            })
        };
        match self.compute {
            Compute::Unary(compute) => compute(x),
            Compute::Real(compute) => x.words.iter_mut().for_each(|x| *x = word(compute(double(*x)))),
            Compute::Binary(compute) => {
                let y = second(x)?;
                compute(x, &y);
            }
            Compute::RealPair(compute) => {
                let y = second(x)?;
                x.words.iter_mut().zip(y.words).for_each(|(x, y)| *x = word(compute(double(*x), double(y))));
            }
        }
        Ok(())
    }
}

fn of_long(name: &str) -> Option<fn(&mut Words)> {
    Some(match name {
        "-" => |x| map(x, i64::wrapping_neg),
        "abs" => |x| map(x, i64::wrapping_abs),
        "!" => |x| map(x, |x| (x <= 0).into()),
        "truth" => |x| map(x, |x| (x > 0).into()),
        _ => return None,
    })
}

fn of_double(name: &str) -> Option<fn(&mut Words)> {
    Some(match name {
        "-" => |x| map(x, |x| word(-double(x))),
        "abs" => |x| map(x, |x| word(double(x).abs())),
        "!" => |x| map(x, |x| 1 - i64::from(double(x) > 0.0)),
        "truth" => |x| map(x, |x| (double(x) > 0.0).into()),
        _ => return None,
    })
}

fn of_longs(name: &str) -> Option<fn(&mut Words, &Words)> {
    Some(match name {
        "+" => |x, y| zip(x, y, i64::wrapping_add),
        "-" => |x, y| zip(x, y, i64::wrapping_sub),
        "*" => |x, y| zip(x, y, i64::wrapping_mul),
        "/" | "div" => |x, y| divide(x, y, i64::wrapping_div, false),
        "%" => |x, y| divide(x, y, i64::wrapping_rem, false),
        "safe_divide" => |x, y| divide(x, y, i64::wrapping_div, true),
        "<" => |x, y| zip(x, y, |x, y| (x < y).into()),
        "<=" => |x, y| zip(x, y, |x, y| (x <= y).into()),
        ">" => |x, y| zip(x, y, |x, y| (x > y).into()),
        ">=" => |x, y| zip(x, y, |x, y| (x >= y).into()),
        "==" => |x, y| zip(x, y, |x, y| (x == y).into()),
        "!=" => |x, y| zip(x, y, |x, y| (x != y).into()),
        "max" => |x, y| zip(x, y, i64::max),
        "min" => |x, y| zip(x, y, i64::min),
        "bitwiseAnd" => |x, y| zip(x, y, |x, y| x & y),
        "bitwiseOr" => |x, y| zip(x, y, |x, y| x | y),
        "bitwiseXor" => |x, y| zip(x, y, |x, y| x ^ y),
        _ => return None,
    })
}

fn of_doubles(name: &str) -> Option<fn(&mut Words, &Words)> {
    Some(match name {
        "+" => |x, y| zip(x, y, |x, y| word(double(x) + double(y))),
        "-" => |x, y| zip(x, y, |x, y| word(double(x) - double(y))),
        "*" => |x, y| zip(x, y, |x, y| word(double(x) * double(y))),
        "/" => |x, y| zip(x, y, |x, y| word(double(x) / double(y))),
        "%" => |x, y| zip(x, y, |x, y| word(double(x) % double(y))),
        "safe_divide" => |x, y| {
            x.nulls |= &rows_where(&y.words, |y| double(y) == 0.0);
            zip(x, y, |x, y| word(double(x) / double(y)));
        },
        "<" => |x, y| zip(x, y, |x, y| (key(x) < key(y)).into()),
        "<=" => |x, y| zip(x, y, |x, y| (key(x) <= key(y)).into()),
        ">" => |x, y| zip(x, y, |x, y| (key(x) > key(y)).into()),
        ">=" => |x, y| zip(x, y, |x, y| (key(x) >= key(y)).into()),
        "==" => |x, y| zip(x, y, |x, y| (double(x) == double(y)).into()),
        "!=" => |x, y| zip(x, y, |x, y| (double(x) != double(y)).into()),
        _ => return None,
    })
}

#[inline(always)]
fn divide(x: &mut Words, y: &Words, compute: impl Fn(i64, i64) -> i64, is_safe: bool) {
    let by_zero = without(&rows_where(&y.words, |y| y == 0), &x.nulls);
    *(if is_safe { &mut x.nulls } else { &mut x.failed }) |= &by_zero;
    x.words.iter_mut().zip(&y.words).for_each(|(x, &y)| *x = if y == 0 { 0 } else { compute(*x, y) });
}

fn spell_nulls(x: &mut Words, rows: Mask) {
    spell_rows(&rows, &mut x.words);
    x.nulls = Mask::NONE;
}

/// Added to this, an integer of less than 51 bits is the low bits of the sum. Most processors have no
/// other way to convert several at once.
const PIVOT: f64 = (3_u64 << 51) as f64;

pub fn to_doubles(x: &mut Words) {
    match all(x, |x| (x.wrapping_add(1 << 50) as u64) >> 51 == 0) {
        true => map(x, |x| word(double(x + word(PIVOT)) - PIVOT)),
        false => map(x, |x| word(x as f64)),
    }
}

fn to_longs(x: &mut Words) {
    match all(x, |x| double(x).abs() < (1_u64 << 50) as f64) {
        true => map(x, |x| word(double(x).trunc() + PIVOT) - word(PIVOT)),
        false => map(x, |x| double(x) as i64),
    }
}

#[multiversion(targets = "simd")]
fn all<F: Fn(i64) -> bool>(x: &Words, test: F) -> bool {
    x.words.iter().fold(0, |others, &x| others | u64::from(!test(x))) == 0
}

/// The rows that are true unless they are null.
pub fn positive_rows(x: &Words, kind: ColumnType) -> Mask {
    if kind == Double { rows_where(&x.words, |x| double(x) > 0.0) } else { rows_where(&x.words, |x| x > 0) }
}

/// The rows that are equal unless one is null.
pub fn equal_rows(x: (&Words, ColumnType), y: (&Words, ColumnType)) -> Mask {
    let is_real = x.1 == Double || y.1 == Double;
    let [mut x, y] = [x, y].map(|(values, kind)| {
        let mut values = values.clone();
        if is_real && kind == Long {
            to_doubles(&mut values);
        }
        values
    });
    if let Some(equal) = if is_real { of_doubles("==") } else { of_longs("==") } {
        equal(&mut x, &y);
    }
    positive_rows(&x, Long)
}

#[inline(always)]
fn double(word: i64) -> f64 {
    f64::from_bits(word as u64)
}

#[inline(always)]
fn word(double: f64) -> i64 {
    double.to_bits() as i64
}

#[inline(always)]
fn key(word: i64) -> i64 {
    double_rank(double(word))
}

pub fn both(rows: &Mask, others: &Mask) -> Mask {
    let mut rows = rows.clone();
    rows &= others;
    rows
}

pub fn without(rows: &Mask, others: &Mask) -> Mask {
    both(rows, &!others)
}

#[multiversion(targets = "simd")]
fn map<F: Fn(i64) -> i64>(x: &mut Words, compute: F) {
    for x in &mut x.words {
        *x = compute(*x);
    }
}

#[multiversion(targets = "simd")]
fn zip<F: Fn(i64, i64) -> i64>(x: &mut Words, y: &Words, compute: F) {
    for (x, &y) in x.words.iter_mut().zip(&y.words) {
        *x = compute(*x, y);
    }
}

#[multiversion(targets = "simd")]
pub fn rows_where<F: Fn(i64) -> bool>(words: &[i64], test: F) -> Mask {
    let mut rows = Mask::NONE;
    for (bits, words) in rows.0.iter_mut().zip(words.chunks(64)) {
        for (bit, &word) in words.iter().enumerate() {
            *bits |= u64::from(test(word)) << bit;
        }
    }
    rows
}

/// Writes 1 for each of `rows`, and 0 for the others.
#[multiversion(targets = "simd")]
pub fn spell_rows(rows: &Mask, words: &mut [i64]) {
    for (&bits, words) in rows.0.iter().zip(words.chunks_mut(64)) {
        for (bit, word) in words.iter_mut().enumerate() {
            *word = (bits >> bit & 1) as i64;
        }
    }
}

#[multiversion(targets = "simd")]
pub fn copy_rows(from: &[i64], rows: &Mask, to: &mut [i64]) {
    for ((&bits, from), to) in rows.0.iter().zip(from.chunks(64)).zip(to.chunks_mut(64)) {
        for (bit, (&from, to)) in from.iter().zip(to).enumerate() {
            *to = if bits >> bit & 1 == 1 { from } else { *to };
        }
    }
}
