//! Sketches and timed values in a scan's rows, where they are the Base64 of their stored bytes.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use dolmen_model::ColumnType;
use dolmen_segment::sketch::{Scalar, StateKind, Timed};
use dolmen_segment::{BLOCK_ROWS, Lists, NULL_ID, Pick, StateColumn, Texts};

use super::Kind;
use crate::Error;
use crate::json::{Cells, write_double, write_text};
use crate::runtime::{Reservation, fail};
use crate::vector::{Vector, text_of};

pub fn read(
    column: &StateColumn,
    block: usize,
    pick: Pick<'_>,
    memory: &mut Reservation,
) -> Result<Vector, Error> {
    let (mut texts, mut lists, before) = (Texts::default(), Lists::default(), memory.bytes());
    for row in pick.iter() {
        let Some(bytes) = column.get(block * BLOCK_ROWS + row) else {
            lists.push([NULL_ID]);
            continue;
        };
        if let StateKind::Timed(kind) = column.kind() {
            Timed::from_bytes(bytes, kind).map_err(|cause| column.corrupt(cause))?;
        }
        memory.cover(before + texts.heap_bytes() + 3 * bytes.len())?;
        texts.push(&BASE64_STANDARD.encode(bytes));
        lists.push([texts.len() as u32]);
    }
    Ok(Vector::Text { texts, lists })
}

/// The stored bytes of a row, of which a null has none.
pub fn bytes(column: &Vector, row: usize) -> Result<Vec<u8>, Error> {
    let text = match column {
        Vector::Text { texts, lists } => text_of(texts, lists.row(row)[0]).unwrap_or_default(),
        _ => "",
    };
    BASE64_STANDARD.decode(text).map_err(|cause| Error::Malformed(format!("a state is not Base64: {cause}")))
}

/// A column as the answer has it.
pub struct Shown<'a>(pub &'a Vector, pub Option<Kind>);

impl Cells for Shown<'_> {
    #[inline]
    fn write(&self, out: &mut Vec<u8>, row: usize) {
        match self.1 {
            Some(Kind::States(StateKind::Timed(kind))) => {
                bytes(self.0, row).and_then(|bytes| write_timed(out, &bytes, kind)).unwrap_or_else(fail)
            }
            Some(Kind::Computed(_)) if let Vector::Text { texts, lists } = self.0 => {
                let json = lists.row(row).first().and_then(|&id| text_of(texts, id));
                out.extend(json.unwrap_or("null").bytes())
            }
            _ => self.0.write(out, row),
        }
    }
}

fn write_timed(out: &mut Vec<u8>, bytes: &[u8], kind: ColumnType) -> Result<(), Error> {
    if bytes.is_empty() {
        out.extend(b"null");
        return Ok(());
    }
    let Timed { time, value } =
        Timed::from_bytes(bytes, kind).map_err(|cause| Error::Malformed(cause.to_string()))?;
    out.extend(format!(r#"{{"lhs":{time},"rhs":"#).bytes());
    match value {
        Scalar::Null => out.extend(b"null"),
        Scalar::Long(long) => out.extend(long.to_string().bytes()),
        Scalar::Double(double) => write_double(out, double, kind),
        Scalar::Text(text) => write_text(out, text),
    }
    out.push(b'}');
    Ok(())
}
