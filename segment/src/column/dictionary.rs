//! The sorted, distinct strings of a column.
//!
//! They are stored in pages that decode on their own. Each string keeps only what differs from the
//! one before it, and a page that is still bulky after that is compressed with snappy.

use std::ops::Range;

use bytes::Bytes;
use dolmen_model::text;

use crate::error::{Malformed, Place};
use crate::reader::{Reader, decompress, put_sized, put_varint};
use crate::{Error, Texts};

/// The id of null. Strings have the ids from one, in [order](text::compare).
pub const NULL_ID: u32 = 0;

const PAGE_STRINGS_MAX: usize = 256;
/// A page ends early once it is this long.
const PAGE_BYTES: usize = 32 << 10;
/// Shorter pages gain too little from compression to pay for it on each read.
const COMPRESSED_BYTES_MIN: usize = 1 << 10;

const PLAIN: u8 = 0;
const SNAPPY: u8 = 1;

pub(super) fn encode(sorted: &Texts, compress: bool, out: &mut Vec<u8>) {
    let mut encoder = snap::raw::Encoder::new();
    let (mut page, mut strings) = (Vec::new(), sorted.iter().map(str::as_bytes).peekable());
    while strings.peek().is_some() {
        page.clear();
        let (mut count, mut previous) = (0, &[][..]);
        while let Some(string) = strings.next_if(|_| count < PAGE_STRINGS_MAX && page.len() < PAGE_BYTES) {
            let shared = previous.iter().zip(string).take_while(|(a, b)| a == b).count();
            put_varint(&mut page, shared);
            put_sized(&mut page, &string[shared..]);
            (count, previous) = (count + 1, string);
        }
        let compressed = (compress && page.len() >= COMPRESSED_BYTES_MIN)
            .then(|| {
                encoder.compress_vec(&page).ok().filter(|compressed| compressed.len() < page.len() / 8 * 7)
            })
            .flatten();
        put_varint(out, count);
        out.push(if compressed.is_some() { SNAPPY } else { PLAIN });
        put_sized(out, compressed.as_ref().unwrap_or(&page));
    }
}

/// Maps a column's ids to strings and back.
#[derive(Debug)]
pub struct Dictionary {
    bytes: Bytes,
    pages: Vec<Page>,
    place: Place,
}

#[derive(Debug)]
struct Page {
    ids: Range<u32>,
    is_compressed: bool,
    bytes: Range<usize>,
}

impl Dictionary {
    pub(super) fn open(bytes: Bytes, place: &Place) -> Result<Self, Malformed> {
        let mut reader = Reader::new(&bytes);
        let (mut pages, mut next_id) = (Vec::new(), NULL_ID + 1);
        while !reader.is_at_end() {
            let (count, codec, length) = (reader.varint()?, reader.u8()?, reader.sized()?.len());
            Malformed::unless((1..=PAGE_STRINGS_MAX).contains(&count), "a dictionary page has a bad size")?;
            Malformed::unless(matches!(codec, PLAIN | SNAPPY), "unknown dictionary codec")?;
            let end = next_id.checked_add(count as u32).ok_or(Malformed("the dictionary is too long"))?;
            let bytes = reader.position() - length..reader.position();
            pages.push(Page { ids: next_id..end, is_compressed: codec == SNAPPY, bytes });
            next_id = end;
        }
        Ok(Self { bytes, pages, place: place.clone() })
    }

    /// How many ids there are, null's included.
    pub fn id_count(&self) -> u32 {
        self.pages.last().map_or(NULL_ID + 1, |page| page.ids.end)
    }

    /// Every string in order, a page at a time.
    pub fn pages(&self) -> impl Iterator<Item = Result<Texts, Error>> {
        self.pages.iter().map(|page| self.decode(page))
    }

    /// A reader that remembers the last page that it decoded.
    pub fn cursor(&self) -> DictionaryCursor<'_> {
        DictionaryCursor { dictionary: self, ids: 0..0, texts: Texts::default() }
    }

    fn decode(&self, page: &Page) -> Result<Texts, Error> {
        let stored = &self.bytes[page.bytes.clone()];
        let decoded = match page.is_compressed {
            true => decompress(stored)
                .ok_or(Malformed("a dictionary page does not decompress"))
                .and_then(|plain| decode_plain(&plain, page.ids.len())),
            false => decode_plain(stored, page.ids.len()),
        };
        decoded.map_err(|malformed| self.place.corrupt(malformed))
    }
}

fn decode_plain(plain: &[u8], count: usize) -> Result<Texts, Malformed> {
    let mut reader = Reader::new(plain);
    let (mut joined, mut ends) = (Vec::with_capacity(2 * plain.len()), Vec::with_capacity(count));
    let mut previous_start = 0;
    for _ in 0..count {
        let (start, shared) = (joined.len(), reader.varint()?);
        Malformed::unless(shared <= start - previous_start, "a dictionary prefix is too long")?;
        joined.extend_from_within(previous_start..previous_start + shared);
        joined.extend_from_slice(reader.sized()?);
        ends.push(joined.len());
        previous_start = start;
    }
    Texts::from_parts(joined, ends).ok_or(Malformed("a dictionary string is not UTF-8"))
}

/// Reads single strings. It is fastest when asked in ascending order.
#[derive(Debug)]
pub struct DictionaryCursor<'a> {
    dictionary: &'a Dictionary,
    ids: Range<u32>,
    texts: Texts,
}

impl DictionaryCursor<'_> {
    /// The string of an id that was read from the column, or `None` for null.
    pub fn get(&mut self, id: u32) -> Result<Option<&str>, Error> {
        if id == NULL_ID {
            return Ok(None);
        }
        if !self.ids.contains(&id) {
            self.turn_to(self.dictionary.pages.partition_point(|page| page.ids.end <= id))?;
        }
        Ok(Some(self.texts.get((id - self.ids.start) as usize)))
    }

    /// The id of `wanted`, if the column has it.
    pub fn find(&mut self, wanted: &str) -> Result<Option<u32>, Error> {
        let id =
            self.partition_point(|string| text::compare(string.as_bytes(), wanted.as_bytes()).is_lt())?;
        Ok((id < self.dictionary.id_count() && self.get(id)? == Some(wanted)).then_some(id))
    }

    /// The first id whose string fails `is_before`, which must hold for a leading run of strings.
    pub fn partition_point(&mut self, is_before: impl Fn(&str) -> bool) -> Result<u32, Error> {
        let (mut low, mut high) = (0, self.dictionary.pages.len());
        while low < high {
            let middle = low.midpoint(high);
            self.turn_to(middle)?;
            if !is_before(self.texts.get(0)) {
                high = middle;
            } else if is_before(self.texts.get(self.texts.len() - 1)) {
                low = middle + 1;
            } else {
                return Ok(
                    self.ids.start + self.texts.iter().take_while(|string| is_before(string)).count() as u32
                );
            }
        }
        Ok(self.dictionary.pages.get(low).map_or(self.dictionary.id_count(), |page| page.ids.start))
    }

    fn turn_to(&mut self, number: usize) -> Result<(), Error> {
        let page = &self.dictionary.pages[number];
        if self.ids != page.ids {
            (self.texts, self.ids) = (self.dictionary.decode(page)?, page.ids.clone());
        }
        Ok(())
    }
}
