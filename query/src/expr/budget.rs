//! The limits on what one row may cost.

use dolmen_model::{Invalid, invalid};

use super::Value;

/// The longest text that a function makes.
pub const TEXT_BYTES_MAX: usize = 1 << 20;
/// The most values in an array that a function makes.
pub const ARRAY_VALUES_MAX: usize = 65_536;

const WORK_MEBIBYTES_MAX: usize = 32;
/// What any value costs besides its text. It is about a value's size, and makes each step count.
const VALUE_BYTES: usize = 32;

/// Every value that is read or made is paid for by its size. Functions take time in the size of their
/// arguments and results, or pay for the rest, so this bounds time and memory alike.
#[derive(Debug)]
pub struct Budget {
    bytes_left: usize,
}

impl Default for Budget {
    fn default() -> Self {
        Self { bytes_left: WORK_MEBIBYTES_MAX << 20 }
    }
}

impl Budget {
    #[inline]
    pub fn spend(&mut self, bytes: usize) -> Result<(), Invalid> {
        self.bytes_left = self
            .bytes_left
            .checked_sub(bytes)
            .ok_or_else(|| invalid!("it works through more than {WORK_MEBIBYTES_MAX} MiB of values"))?;
        Ok(())
    }

    #[inline]
    pub fn pay_for(&mut self, value: &Value<'_>) -> Result<(), Invalid> {
        self.spend(VALUE_BYTES + value.heap_bytes())
    }
}

pub fn check_text(bytes: usize) -> Result<(), Invalid> {
    match bytes {
        ..=TEXT_BYTES_MAX => Ok(()),
        _ => Err(invalid!("the text would be longer than {TEXT_BYTES_MAX} bytes")),
    }
}

pub fn check_array(values: usize) -> Result<(), Invalid> {
    match values {
        ..=ARRAY_VALUES_MAX => Ok(()),
        _ => Err(invalid!("the array would have more than {ARRAY_VALUES_MAX} values")),
    }
}
