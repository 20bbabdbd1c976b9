//! Many strings in one allocation.

use std::hash::BuildHasher;
use std::hint::black_box;
use std::mem;
use std::ops::Range;

use dolmen_model::text::{self, Quarters};
use hashbrown::HashTable;

/// A list of strings, stored end to end.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Texts {
    joined: String,
    ends: Vec<usize>,
}

impl Texts {
    /// Checks that `joined` is UTF-8 and that the ascending `ends` cut it between characters.
    pub(crate) fn from_parts(joined: Vec<u8>, ends: Vec<usize>) -> Option<Self> {
        let joined = String::from_utf8(joined).ok()?;
        (joined.is_ascii() || ends.iter().all(|&end| joined.is_char_boundary(end)))
            .then_some(Self { joined, ends })
    }

    /// How many strings there are.
    #[inline]
    pub fn len(&self) -> usize {
        self.ends.len()
    }

    /// Whether there is none.
    pub fn is_empty(&self) -> bool {
        self.ends.is_empty()
    }

    /// The string at `index`.
    #[inline]
    pub fn get(&self, index: usize) -> &str {
        &self.joined[self.range(index)]
    }

    #[inline]
    fn bytes(&self, index: usize) -> &[u8] {
        &self.joined.as_bytes()[self.range(index)]
    }

    #[inline]
    fn range(&self, index: usize) -> Range<usize> {
        index.checked_sub(1).map_or(0, |previous| self.ends[previous])..self.ends[index]
    }

    /// A list of the strings at `indexes`.
    pub fn select(&self, indexes: impl Iterator<Item = usize>) -> Self {
        // Finding them all before copying any lets the processor wait for many at once.
        let texts: Vec<&str> = indexes.map(|index| self.get(index)).collect();
        let ends = texts.iter().scan(0, |end, text| {
            *end += text.len();
            Some(*end)
        });
        Self { ends: ends.collect(), joined: texts.concat() }
    }

    /// The strings in turn.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &str> {
        let mut start = 0;
        self.ends.iter().map(move |&end| &self.joined[mem::replace(&mut start, end)..end])
    }

    /// The index of each string in which `find` gives a place. It is given all the strings end to end,
    /// and where to begin looking.
    pub fn found_by(&self, find: impl Fn(&[u8], usize) -> Option<usize>) -> impl Iterator<Item = usize> {
        let (mut next, mut from) = (0, 0);
        std::iter::from_fn(move || {
            let place = find(self.joined.as_bytes(), from)?;
            let index = next + self.ends[next..].iter().position(|&end| end > place)?;
            (next, from) = (index + 1, self.ends[index]);
            Some(index)
        })
    }

    /// Adds a string at the end.
    #[inline]
    pub fn push(&mut self, text: &str) {
        self.joined.push_str(text);
        self.ends.push(self.joined.len());
    }

    pub(crate) fn append(&mut self, other: Self) {
        if self.is_empty() {
            *self = other;
        } else {
            self.ends.extend(other.ends.iter().map(|end| self.joined.len() + end));
            self.joined.push_str(&other.joined);
        }
    }

    /// The memory held.
    pub fn heap_bytes(&self) -> usize {
        self.joined.capacity() + self.ends.capacity() * size_of::<usize>()
    }

    /// The strings, end to end.
    pub(crate) fn joined(&self) -> &str {
        &self.joined
    }

    pub(crate) fn lengths(&self) -> impl ExactSizeIterator<Item = usize> + Clone {
        (0..self.len()).map(|index| self.range(index).len())
    }

    pub(crate) fn text_bytes(&self) -> usize {
        self.joined.len()
    }

    /// The distinct strings in [dictionary order](text::compare), and the position there of each
    /// string of this list.
    pub(crate) fn sorted(&self) -> (Self, Vec<u32>) {
        // Ids and URLs often start alike, which would leave their first bytes nothing to tell.
        let (count, shared) = (self.len(), self.shared_bytes());
        let rest = |index: u32| &self.bytes(index as usize)[shared..];
        let mut order: Vec<(u64, u32)> =
            (0..count as u32).map(|index| (text::sort_prefix(rest(index)), index)).collect();
        // The stable sort finds sorted runs, which makes a merge of dictionaries nearly linear.
        order.sort_by_key(|&(prefix, _)| prefix);
        for tie in order.chunk_by_mut(|a, b| a.0 == b.0) {
            tie.sort_by(|a, b| text::compare(rest(a.1), rest(b.1)));
        }
        let joined = String::with_capacity(self.joined.len());
        let (mut sorted, mut positions) = (Self { joined, ends: Vec::with_capacity(count) }, vec![0; count]);
        let mut previous = None;
        for (_, index) in order {
            let text = self.get(index as usize);
            if previous.replace(text) != Some(text) {
                sorted.push(text);
            }
            positions[index as usize] = sorted.len() as u32 - 1;
        }
        (sorted, positions)
    }

    /// The length of the start that all the strings have in common.
    fn shared_bytes(&self) -> usize {
        let strings = (0..self.len()).map(|index| self.bytes(index));
        let shared = strings.reduce(|start, string| match start.is_empty() || string.starts_with(start) {
            true => start,
            false => &start[..start.iter().zip(string).take_while(|(a, b)| a == b).count()],
        });
        shared.map_or(0, <[u8]>::len)
    }
}

/// Numbers distinct strings from zero, in the order in which they first come.
#[derive(Debug, Default)]
pub struct Interner {
    texts: Texts,
    /// Each number, with enough of its string's hash to grow the table without reading strings.
    table: HashTable<(u32, u32)>,
    hasher: foldhash::fast::RandomState,
}

impl Interner {
    /// The number of `text`, which is added if it is new.
    #[inline]
    pub fn intern(&mut self, text: &str) -> u32 {
        match Quarters::of(text.as_bytes()) {
            Some(short) => {
                let hash = self.hasher.hash_one(short.digest());
                self.find_or_add(text, hash, |other| Quarters::of(other) == Some(short))
            }
            None => self.find_or_add(text, self.hasher.hash_one(text), |other| other == text.as_bytes()),
        }
    }

    /// The number of each of `texts` that is here already.
    ///
    /// In a large table a look-up misses the cache three times, one after the other. Taking each step for
    /// all the strings before the next lets the misses overlap.
    pub fn find_all(&self, texts: &[&str]) -> Vec<Option<u32>> {
        let hash = |text: &&str| match Quarters::of(text.as_bytes()) {
            Some(short) => (self.hasher.hash_one(short.digest()) >> 32) as u32,
            None => (self.hasher.hash_one(*text) >> 32) as u32,
        };
        let hashes: Vec<u32> = texts.iter().map(hash).collect();
        let likely = |&hash: &u32| self.table.find(spread(hash), |_| true).map_or(0, |entry| entry.0);
        black_box(hashes.iter().map(likely).fold(0, u32::wrapping_add));
        let find = |&hash: &u32| self.table.find(spread(hash), |entry| entry.1 == hash).map(|entry| entry.0);
        let mut numbers: Vec<Option<u32>> = hashes.iter().map(find).collect();
        let stored: Vec<&[u8]> =
            numbers.iter().map(|number| number.map_or(&[][..], |it| self.texts.bytes(it as usize))).collect();
        black_box(stored.iter().filter_map(|bytes| bytes.first()).fold(0, |any, byte| any | byte));
        for (((number, stored), text), hash) in numbers.iter_mut().zip(stored).zip(texts).zip(hashes) {
            if number.is_some() && stored != text.as_bytes() {
                let is_it = |entry: &(u32, u32)| self.texts.bytes(entry.0 as usize) == text.as_bytes();
                *number = self.table.find(spread(hash), is_it).map(|entry| entry.0);
            }
        }
        numbers
    }

    #[inline(always)]
    fn find_or_add(&mut self, text: &str, hash: u64, equals: impl Fn(&[u8]) -> bool) -> u32 {
        let hash = (hash >> 32) as u32;
        let is_it =
            |&(number, other): &(u32, u32)| other == hash && equals(self.texts.bytes(number as usize));
        if let Some(&(number, _)) = self.table.find(spread(hash), is_it) {
            return number;
        }
        let number = self.texts.len() as u32;
        self.texts.push(text);
        self.table.insert_unique(spread(hash), (number, hash), |&(_, hash)| spread(hash));
        number
    }

    pub(crate) fn reserve(&mut self, strings: usize) {
        self.table.reserve(strings, |&(_, hash)| spread(hash));
    }

    /// Keeps the strings, but gives any that comes again a new number.
    pub(crate) fn free_table(&mut self) {
        self.table = HashTable::new();
    }

    /// The strings, by number.
    pub fn texts(&self) -> &Texts {
        &self.texts
    }

    /// The memory held.
    pub fn heap_bytes(&self) -> usize {
        self.texts.heap_bytes() + self.table.allocation_size()
    }
}

/// The table reads both the high and the low bits of a hash.
#[inline]
fn spread(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finding_many_agrees_with_interning_each() {
        // Among so many, some share all 32 bits of their hash.
        let texts =
            Vec::from_iter((0..400_000).map(|n: u32| format!("{n:0width$}", width = n as usize % 24)));
        let (texts, mut interner) =
            (Vec::from_iter(texts.iter().map(String::as_str).chain([""])), Interner::default());
        let numbers = Vec::from_iter(
            texts.iter().enumerate().map(|(n, text)| (n % 4 != 1).then(|| interner.intern(text))),
        );
        assert!(interner.find_all(&texts) == numbers);
    }
}
