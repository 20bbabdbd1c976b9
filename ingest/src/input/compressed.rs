//! Compressed streams, which are known by their first bytes. Several in a row are read as one.

use std::io::{self, Read};

use bzip2::read::MultiBzDecoder;
use flate2::read::MultiGzDecoder;
use snap::read::FrameDecoder;

use super::malformed;

/// Enough to tell every kind by.
pub const MAGIC_BYTES: usize = 10;
/// A window of 32 MiB, which zstd keeps within up to level 20 unless it is given `--long`.
const ZSTD_WINDOW_LOG2_MAX: u32 = 25;

#[derive(Debug, Clone, Copy)]
pub enum Codec {
    Gzip,
    Zstd,
    Bzip2,
    Snappy,
}

impl Codec {
    pub fn of(head: &[u8]) -> Option<Self> {
        Some(match head {
            [0x1F, 0x8B, ..] => Self::Gzip,
            // The second is a frame to skip, with which pzstd begins.
            [0x28, 0xB5, 0x2F, 0xFD, ..] | [0x50..=0x5F, 0x2A, 0x4D, 0x18, ..] => Self::Zstd,
            [b'B', b'Z', b'h', b'1'..=b'9', rest @ ..]
                if rest.starts_with(b"1AY&SY") || rest.starts_with(b"\x17rE8P\x90") =>
            {
                Self::Bzip2
            }
            _ if head.starts_with(b"\xFF\x06\0\0sNaPpY") => Self::Snappy,
            _ => return None,
        })
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Gzip => "gzip",
            Self::Zstd => "zstd",
            Self::Bzip2 => "bzip2",
            Self::Snappy => "snappy",
        }
    }

    pub fn decode(self, reader: impl Read + Send + 'static) -> io::Result<Box<dyn Read + Send>> {
        let (name, reader) = (self.name(), Beneath(reader));
        Ok(match self {
            Self::Gzip => Box::new(Blamed(name, MultiGzDecoder::new(reader))),
            Self::Bzip2 => Box::new(Blamed(name, MultiBzDecoder::new(reader))),
            Self::Snappy => Box::new(Blamed(name, FrameDecoder::new(reader))),
            Self::Zstd => {
                let mut decoder = zstd::Decoder::new(reader)?;
                decoder.window_log_max(ZSTD_WINDOW_LOG2_MAX)?;
                Box::new(Blamed(name, decoder))
            }
        })
    }
}

/// A failure to get the compressed bytes, which is no fault of theirs.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
struct Unread(io::Error);

struct Beneath<R>(R);

impl<R: Read> Read for Beneath<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).map_err(|error| io::Error::new(error.kind(), Unread(error)))
    }
}

/// Says which decoder failed, which its own errors leave out.
pub struct Blamed<R>(pub &'static str, pub R);

impl<R: Read> Read for Blamed<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let name = self.0;
        self.1.read(buffer).map_err(|error| match error.downcast::<Unread>() {
            Ok(Unread(error)) => error,
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                malformed(format!("its {name} data is cut short ({error})"))
            }
            Err(error) if error.to_string().contains("too much memory") => malformed(format!(
                "its {name} window is over the limit of {} bytes; compress it without --long or --ultra",
                1 << ZSTD_WINDOW_LOG2_MAX
            )),
            Err(error) => malformed(format!("its {name} data is corrupt ({error})")),
        })
    }
}
