//! Parquet's logical types, spelt as JSON.

use std::io::{self, Write};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use dolmen_model::text::quote;
use dolmen_model::time;
use parquet::basic::{ConvertedType, LogicalType, TimeUnit, Type};
use parquet::schema::types::ColumnDescriptor;

use super::{Style, malformed};
use crate::input::lines::{write_float, write_text};

const DAY_MILLIS: i64 = 86_400_000;
/// That of the widest decimals that are written.
const SCALE_MAX: usize = 76;

/// What the stored values of a column mean.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Meaning {
    Plain,
    Unsigned,
    Text,
    Uuid,
    Half,
    Decimal { scale: usize },
    Date,
    Clock { per_milli: i64 },
    Instant { per_milli: i64, is_local: bool },
}

impl Meaning {
    pub fn of(column: &ColumnDescriptor, style: Style) -> io::Result<Self> {
        use ConvertedType as Old;
        let per_milli = |unit: &TimeUnit| match unit {
            TimeUnit::MILLIS => 1,
            TimeUnit::MICROS => 1_000,
            TimeUnit::NANOS => 1_000_000,
        };
        let instant = |per_milli| Self::Instant { per_milli, is_local: false };
        Ok(match (column.logical_type_ref(), column.converted_type()) {
            (Some(LogicalType::Timestamp(it)), _) => {
                Self::Instant { per_milli: per_milli(&it.unit), is_local: !it.is_adjusted_to_u_t_c }
            }
            (Some(LogicalType::Time(it)), _) => Self::Clock { per_milli: per_milli(&it.unit) },
            (Some(LogicalType::Uuid), _) => Self::Uuid,
            (Some(LogicalType::Float16), _) => Self::Half,
            (_, Old::UTF8 | Old::ENUM | Old::JSON) => Self::Text,
            (_, Old::UINT_8 | Old::UINT_16 | Old::UINT_32 | Old::UINT_64) => Self::Unsigned,
            (_, Old::DECIMAL) => match usize::try_from(column.type_scale()) {
                Ok(scale @ ..=SCALE_MAX) => Self::Decimal { scale },
                _ => return Err(malformed(format!("the scale of {} is too great", quote(column.name())))),
            },
            (_, Old::DATE) => Self::Date,
            (_, Old::TIME_MILLIS) => Self::Clock { per_milli: 1 },
            (_, Old::TIME_MICROS) => Self::Clock { per_milli: 1_000 },
            (_, Old::TIMESTAMP_MILLIS) => instant(1),
            (_, Old::TIMESTAMP_MICROS) => instant(1_000),
            _ => match column.physical_type() {
                Type::INT96 => instant(1),
                Type::BYTE_ARRAY | Type::FIXED_LEN_BYTE_ARRAY if style.binary_as_string => Self::Text,
                _ => Self::Plain,
            },
        })
    }

    pub fn is_time(self) -> bool {
        matches!(self, Self::Date | Self::Instant { .. })
    }

    /// `unsigned` is the same bits without a sign.
    #[inline]
    pub fn write_integer(self, value: i64, unsigned: u64, style: Style, out: &mut Vec<u8>) {
        let mut digits = itoa::Buffer::new();
        let millis = match self {
            Self::Unsigned => return out.extend(digits.format(unsigned).bytes()),
            Self::Decimal { scale } => return write_decimal(value.into(), scale, out),
            Self::Date => value.saturating_mul(DAY_MILLIS),
            Self::Clock { per_milli } if style.spells_times => value.div_euclid(per_milli),
            Self::Instant { per_milli, .. } => value.div_euclid(per_milli),
            _ => return out.extend_from_slice(digits.format(value).as_bytes()),
        };
        if !style.spells_times {
            return out.extend_from_slice(digits.format(millis).as_bytes());
        }
        let text = time::format(millis.clamp(time::MIN, time::MAX));
        let (date, clock) = text.split_once('T').unwrap_or_default();
        let text = match self {
            Self::Date => date,
            Self::Clock { .. } => clock.trim_end_matches('Z'),
            Self::Instant { is_local: true, .. } => text.trim_end_matches('Z'),
            _ => &text,
        };
        write_text(text.as_bytes(), out);
    }

    #[inline]
    pub fn write_bytes(self, bytes: &[u8], out: &mut Vec<u8>) -> io::Result<()> {
        match (self, bytes) {
            (Self::Text, _) => write_text(bytes, out),
            (Self::Decimal { scale }, _) => write_decimal(widen(bytes)?, scale, out),
            (Self::Half, &[low, high]) => write_float(half(u16::from_le_bytes([low, high])), out)?,
            (Self::Uuid, _) => {
                out.push(b'"');
                for (place, byte) in bytes.iter().enumerate() {
                    write!(out, "{}{byte:02x}", if matches!(place, 4 | 6 | 8 | 10) { "-" } else { "" })?;
                }
                out.push(b'"');
            }
            _ => write_text(STANDARD.encode(bytes).as_bytes(), out),
        }
        Ok(())
    }
}

fn write_decimal(unscaled: i128, scale: usize, out: &mut Vec<u8>) {
    let mut buffer = itoa::Buffer::new();
    let digits = buffer.format(unscaled.unsigned_abs()).as_bytes();
    let (whole, fraction) = digits.split_at(digits.len().saturating_sub(scale));
    out.extend((unscaled < 0).then_some(b'-'));
    out.extend_from_slice(if whole.is_empty() { b"0" } else { whole });
    if scale > 0 {
        out.push(b'.');
        out.resize(out.len() + scale - fraction.len(), b'0');
        out.extend_from_slice(fraction);
    }
}

/// Reads a big-endian integer of any width.
fn widen(bytes: &[u8]) -> io::Result<i128> {
    let sign = bytes.first().map_or(0, |&first| i128::from(first as i8 >> 7));
    (bytes.iter().try_fold(sign, |number, &byte| number.checked_mul(256)?.checked_add(byte.into())))
        .ok_or_else(|| malformed("a Parquet decimal has more than 38 digits".into()))
}

fn half(bits: u16) -> f32 {
    let (exponent, fraction) = (i32::from(bits >> 10 & 0x1F), f32::from(bits & 0x3FF));
    let size = match exponent {
        0 => fraction * 2_f32.powi(-24),
        31 if fraction == 0.0 => f32::INFINITY,
        31 => f32::NAN,
        _ => (1024.0 + fraction) * 2_f32.powi(exponent - 25),
    };
    if bits >> 15 == 1 { -size } else { size }
}
