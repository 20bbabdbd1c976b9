//! Request bodies that are compressed. They are known by their first bytes, and not by a header.

use std::io::Read;

use dolmen_model::invalid;
use flate2::bufread::MultiGzDecoder;

use crate::{Error, Ticket};

const STEP_BYTES: usize = 64 << 10;

/// Whether a body is compressed. No text begins as gzip does.
pub fn is_gzip(body: &[u8]) -> bool {
    body.starts_with(b"\x1f\x8b")
}

/// The text of a body, or `None` if that is longer than `bytes_max`. It claims `copies` bytes for each.
pub fn gunzip(
    body: &[u8],
    bytes_max: usize,
    ticket: &mut Ticket,
    copies: usize,
) -> Result<Option<Vec<u8>>, Error> {
    let (mut decoder, mut text) = (MultiGzDecoder::new(body), Vec::new());
    while text.len() <= bytes_max {
        // One byte more than the limit tells a text that is longer.
        let step = STEP_BYTES.min(bytes_max + 1 - text.len());
        ticket.grow(copies * step)?;
        let read = decoder.by_ref().take(step as u64).read_to_end(&mut text);
        if read.map_err(|cause| invalid!("the body is not whole gzip: {cause}"))? < step {
            return Ok(Some(text));
        }
    }
    Ok(None)
}
