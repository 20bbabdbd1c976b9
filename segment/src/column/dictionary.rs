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
/// A temporary segment is merged a few rows at a time, and each of their strings may cost a page.
const TEMPORARY_PAGE_STRINGS_MAX: usize = 32;
/// A page ends early once it is this long.
const PAGE_BYTES: usize = 32 << 10;
/// Shorter pages gain too little from compression to pay for it on each read.
const COMPRESSED_BYTES_MIN: usize = 1 << 10;

const PLAIN: u8 = 0;
const SNAPPY: u8 = 1;

pub(super) fn encode(sorted: &Texts, temporary: bool, out: &mut Vec<u8>) {
    let strings_max = if temporary { TEMPORARY_PAGE_STRINGS_MAX } else { PAGE_STRINGS_MAX };
    let mut encoder = snap::raw::Encoder::new();
    let (mut page, mut strings) = (Vec::new(), sorted.iter().map(str::as_bytes).peekable());
    while strings.peek().is_some() {
        page.clear();
        let (mut count, mut previous) = (0, &[][..]);
        while let Some(string) = strings.next_if(|_| count < strings_max && page.len() < PAGE_BYTES) {
            let shared = previous.iter().zip(string).take_while(|(a, b)| a == b).count();
            put_varint(&mut page, shared);
            put_sized(&mut page, &string[shared..]);
            (count, previous) = (count + 1, string);
        }
        let compressed = (!temporary && page.len() >= COMPRESSED_BYTES_MIN)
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

    /// The pages that have any of `ids`, each with its first id.
    pub fn pages_with(&self, ids: Range<u32>) -> impl Iterator<Item = Result<(u32, Texts), Error>> {
        let rest = self.pages[self.pages.partition_point(|page| page.ids.end <= ids.start)..].iter();
        rest.take_while(move |page| page.ids.start < ids.end)
            .map(|page| Ok((page.ids.start, self.decode(page)?)))
    }

    /// A reader that remembers the last page that it decoded.
    pub fn cursor(&self) -> DictionaryCursor<'_> {
        DictionaryCursor { dictionary: self, ids: 0..0, texts: Texts::default() }
    }

    /// Every string in order.
    pub(crate) fn all(&self) -> Result<Texts, Error> {
        let mut all = Decoded::with_capacity(self.bytes.len(), self.id_count() as usize);
        self.pages.iter().try_for_each(|page| self.append(page, page.ids.len(), &mut all))?;
        self.check(all)
    }

    /// The strings of ascending ids that were read from the column, without null.
    pub(crate) fn select(&self, mut ids: &[u32]) -> Result<Texts, Error> {
        let (mut selected, mut read) = (Decoded::with_capacity(0, ids.len()), Decoded::default());
        while let Some(&first) = ids.first() {
            let page = &self.pages[self.pages.partition_point(|page| page.ids.end <= first)];
            let wanted;
            (wanted, ids) = ids.split_at(ids.iter().take_while(|&&id| id < page.ids.end).count());
            read.clear();
            self.append(page, (wanted[wanted.len() - 1] - page.ids.start) as usize + 1, &mut read)?;
            for id in wanted {
                selected.joined.extend_from_slice(read.get((id - page.ids.start) as usize));
                selected.ends.push(selected.joined.len());
            }
        }
        self.check(selected)
    }

    /// Visits the id and the length of each string.
    pub(crate) fn for_each_length(&self, mut visit: impl FnMut(u32, usize)) -> Result<(), Error> {
        self.pages.iter().try_for_each(|page| {
            self.read(page, |reader| {
                let mut length = 0;
                for id in page.ids.clone() {
                    length = reader.varint()?.min(length) + reader.sized()?.len();
                    visit(id, length);
                }
                Ok(())
            })
        })
    }

    fn decode(&self, page: &Page) -> Result<Texts, Error> {
        let mut decoded =
            Decoded::with_capacity(4 * page.bytes.len().min(2 << 10) + page.bytes.len(), page.ids.len());
        self.append(page, page.ids.len(), &mut decoded)?;
        self.check(decoded)
    }

    /// Appends the first `count` strings of a page.
    fn append(&self, page: &Page, count: usize, Decoded { joined, ends }: &mut Decoded) -> Result<(), Error> {
        /// A string up to this long is made in registers, from the one before and the stored bytes.
        const SHORT: usize = 48;
        static SHARED: [[u8; SHORT]; 2] = [[u8::MAX; SHORT], [0; SHORT]];
        self.read(page, |reader| {
            let (mut length, mut start, mut short) = (0, joined.len(), [0; SHORT]);
            ends.reserve(count);
            for _ in 0..count {
                let (shared, own) = (reader.varint()?, reader.sized()?);
                Malformed::unless(shared <= length, "a dictionary prefix is too long")?;
                let previous = start - std::mem::replace(&mut length, shared + own.len());
                if joined.len() < start + length + SHORT {
                    joined.resize(start + length + 32 * SHORT, 0);
                }
                match reader.around::<SHORT>(length).filter(|_| length <= SHORT) {
                    // A copy of a fixed size is far quicker, and the next string overwrites the excess.
                    Some(stored) => {
                        let kept = &SHARED.as_flattened()[SHORT - shared..][..SHORT];
                        for place in 0..SHORT {
                            short[place] = short[place] & kept[place] | stored[place] & !kept[place];
                        }
                        joined[start..][..SHORT].copy_from_slice(&short);
                    }
                    None => {
                        joined.copy_within(previous..previous + shared, start);
                        joined[start + shared..][..own.len()].copy_from_slice(own);
                        short.copy_from_slice(&joined[start..][..SHORT]);
                    }
                }
                start += length;
                ends.push(start);
            }
            joined.truncate(start);
            Ok(())
        })
    }

    fn read(
        &self,
        page: &Page,
        read: impl FnOnce(&mut Reader<'_>) -> Result<(), Malformed>,
    ) -> Result<(), Error> {
        let stored = &self.bytes[page.bytes.clone()];
        let result = match page.is_compressed {
            true => decompress(stored)
                .ok_or(Malformed("a dictionary page does not decompress"))
                .and_then(|plain| read(&mut Reader::new(&plain))),
            false => read(&mut Reader::new(stored)),
        };
        result.map_err(|malformed| self.place.corrupt(malformed))
    }

    fn check(&self, Decoded { joined, ends }: Decoded) -> Result<Texts, Error> {
        Texts::from_parts(joined, ends)
            .ok_or_else(|| self.place.corrupt(Malformed("a dictionary string is not UTF-8")))
    }
}

/// Strings that are not yet known to be UTF-8.
#[derive(Default)]
struct Decoded {
    joined: Vec<u8>,
    ends: Vec<usize>,
}

impl Decoded {
    fn with_capacity(bytes: usize, strings: usize) -> Self {
        Self { joined: Vec::with_capacity(bytes), ends: Vec::with_capacity(strings) }
    }

    fn get(&self, index: usize) -> &[u8] {
        &self.joined[index.checked_sub(1).map_or(0, |previous| self.ends[previous])..self.ends[index]]
    }

    fn clear(&mut self) {
        self.joined.clear();
        self.ends.clear();
    }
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
        let (dictionary, mut low, mut high) = (self.dictionary, 0, self.dictionary.pages.len());
        while low < high {
            let (middle, mut first) = (low.midpoint(high), Decoded::default());
            dictionary.append(&dictionary.pages[middle], 1, &mut first)?;
            (low, high) =
                if is_before(dictionary.check(first)?.get(0)) { (middle + 1, high) } else { (low, middle) };
        }
        let Some(last) = low.checked_sub(1) else { return Ok(NULL_ID + 1) };
        self.turn_to(last)?;
        let (mut low, mut high) = (1, self.texts.len());
        while low < high {
            let middle = low.midpoint(high);
            (low, high) = if is_before(self.texts.get(middle)) { (middle + 1, high) } else { (low, middle) };
        }
        Ok(self.ids.start + low as u32)
    }

    fn turn_to(&mut self, number: usize) -> Result<(), Error> {
        let page = &self.dictionary.pages[number];
        if self.ids != page.ids {
            (self.texts, self.ids) = (self.dictionary.decode(page)?, page.ids.clone());
        }
        Ok(())
    }
}
