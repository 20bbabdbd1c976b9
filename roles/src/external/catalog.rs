//! Copies of the catalog, from which a cluster can be rebuilt.
//!
//! A copy is [`MAGIC`], a format version, the catalog as named MessagePack in Snappy frames, and a
//! CRC-32 of all that. Both numbers are little-endian `u32`s. Every format keeps the magic, the version
//! and the checksum where they are, so that damage is never taken for a newer release's work.

use std::io::{Read, Write};
use std::sync::Arc;

use dolmen_metadata::Catalog;

use super::upload::Source;
use super::{ExternalStorage, METADATA};
use crate::Error;
use crate::error::blocking;

const MAGIC: &[u8; 8] = b"DOLMENMD";
/// The second differs only in having users, and is written only then.
const FORMAT: u32 = 2;
const COPIES_KEPT: usize = 3;
const REVISION_DIGITS: usize = 20;

/// A catalog as it is stored, without its secrets. It takes time in the size of the catalog.
pub fn encode_catalog(catalog: &Catalog) -> Result<Vec<u8>, Error> {
    let encode = || -> Result<_, Box<dyn std::error::Error>> {
        let format = if catalog.users().is_empty() { 1 } else { FORMAT };
        let mut bytes = [MAGIC.as_slice(), &format.to_le_bytes()].concat();
        let mut frames = snap::write::FrameEncoder::new(&mut bytes);
        rmp_serde::encode::write_named(&mut frames, &catalog.clone().without_secrets())?;
        frames.flush()?;
        drop(frames);
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        Ok(bytes)
    };
    encode().map_err(|cause| Error::Fault(format!("cannot encode the catalog: {cause}")))
}

/// Reads what [`encode_catalog`] wrote, and refuses damage, a newer format or a higher level.
pub fn decode_catalog(bytes: &[u8]) -> Result<Catalog, Error> {
    let damaged = |why: &str| Error::Fault(format!("the copy of the catalog is damaged: {why}"));
    let (checked, checksum) = bytes.split_last_chunk().ok_or_else(|| damaged("it is cut short"))?;
    let header = checked.strip_prefix(MAGIC).and_then(<[u8]>::split_first_chunk);
    let (format, frames) = header.ok_or_else(|| damaged("it does not begin as a catalog does"))?;
    if crc32fast::hash(checked) != u32::from_le_bytes(*checksum) {
        return Err(damaged("its checksum is wrong"));
    }
    let format = u32::from_le_bytes(*format);
    if !(1..=FORMAT).contains(&format) {
        return Err(Error::Fault(format!(
            "the copy of the catalog has format {format}, and this release reads {FORMAT}; use a newer release"
        )));
    }
    let mut packed = Vec::new();
    snap::read::FrameDecoder::new(frames)
        .read_to_end(&mut packed)
        .map_err(|cause| damaged(&cause.to_string()))?;
    let catalog = rmp_serde::from_slice(&packed).map_err(|cause| damaged(&cause.to_string()))?;
    crate::later::check_catalog(&catalog, "the copy of the catalog").map(|()| catalog)
}

fn name(revision: u64) -> String {
    format!("{METADATA}/{revision:0REVISION_DIGITS$}")
}

impl ExternalStorage {
    /// Stores a copy of the catalog, then deletes all but the three with the highest revisions.
    pub async fn put_catalog(&self, revision: u64, catalog: Arc<Catalog>) -> Result<(), Error> {
        let bytes = blocking(move || encode_catalog(&catalog)).await?;
        self.objects.upload(&name(revision), Source::Memory(bytes.into())).await?;
        let old = self.revisions().await?.into_iter().rev().skip(COPIES_KEPT);
        self.objects.delete(old.map(name).collect()).await
    }

    /// The copy with the highest revision. Damage to it is an error, as an older copy lacks data.
    pub async fn newest_catalog(&self) -> Result<Option<(u64, Catalog)>, Error> {
        let mut vanished = None;
        while let Some(revision) = self.revisions().await?.pop() {
            let (name, url) = (name(revision), self.objects.url(&name(revision)));
            if let Some(bytes) = self.objects.read(&name, usize::MAX).await? {
                let catalog = blocking(move || Ok(decode_catalog(&bytes))).await?.map_err(|cause| {
                    Error::Fault(format!(
                        "cannot read {url}: {cause}. Deleting it falls back to the one before, which \
                         lacks the latest changes"
                    ))
                })?;
                return Ok(Some((revision, catalog)));
            }
            // A running cluster may have replaced it since the listing.
            if vanished.replace(revision) == Some(revision) {
                return Err(Error::Unavailable(format!("{url} is listed but cannot be found")));
            }
        }
        Ok(None)
    }

    /// The copy of a revision, unless it is gone or damaged.
    pub(crate) async fn catalog_if_whole(&self, revision: u64) -> Result<Option<Catalog>, Error> {
        let bytes = self.objects.read(&name(revision), usize::MAX).await?;
        blocking(move || Ok(bytes.and_then(|bytes| decode_catalog(&bytes).ok()))).await
    }

    /// Oldest first.
    pub(crate) async fn revisions(&self) -> Result<Vec<u64>, Error> {
        let files = self.objects.list(METADATA).await?.into_iter();
        let mut revisions: Vec<u64> = files
            .filter(|(file, _)| file.len() == REVISION_DIGITS)
            .filter_map(|(file, _)| file.parse().ok())
            .collect();
        revisions.sort_unstable();
        Ok(revisions)
    }
}
