//! The order of text, its short form, and text in messages.

use std::cmp::Ordering;

/// Compares UTF-8 text in the order of its UTF-16 form, which is Java's and so Druid's.
/// Dictionaries are stored in this order.
#[inline]
pub fn compare(a: &[u8], b: &[u8]) -> Ordering {
    match a.iter().zip(b).find(|(a, b)| a != b) {
        Some((&a, &b)) => rank(a).cmp(&rank(b)),
        None => a.len().cmp(&b.len()),
    }
}

/// A number that orders like [`compare`] wherever two such numbers differ.
#[inline]
pub fn sort_prefix(text: &[u8]) -> u64 {
    if let Some(ascii) = text.first_chunk().filter(|start| start.is_ascii()) {
        return u64::from_be_bytes(*ascii);
    }
    let mut prefix = [0; 8];
    for (ranked, &byte) in prefix.iter_mut().zip(text) {
        *ranked = rank(byte);
    }
    u64::from_be_bytes(prefix)
}

/// The two orders differ only in that UTF-16 puts U+E000 to U+FFFF, whose first bytes are 0xEE and
/// 0xEF, after the characters that take four bytes.
#[inline]
fn rank(byte: u8) -> u8 {
    match byte {
        0xEE | 0xEF => byte + 0x10,
        0xF0.. => byte - 2,
        _ => byte,
    }
}

/// Text of 4 to 16 bytes, as most values are, in four words that may overlap. It is copied, hashed and
/// compared with no call and no branch on its length, which the processor could not predict.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Quarters {
    words: [u32; 4],
    length: usize,
}

impl Quarters {
    /// `None` for any other length.
    #[inline(always)]
    pub fn of(text: &[u8]) -> Option<Self> {
        let length = Some(text.len()).filter(|length| (4..=16).contains(length))?;
        let [a, b, c, d] = Self::places(length);
        let word = |place: usize| text[place..].first_chunk().copied().map(u32::from_le_bytes);
        Some(Self { words: [word(a)?, word(b)?, word(c)?, word(d)?], length })
    }

    #[inline(always)]
    fn places(length: usize) -> [usize; 4] {
        let step = length / 8 * 4;
        [0, step, length - 4 - step, length - 4]
    }

    /// A number to hash.
    #[inline(always)]
    pub fn digest(self) -> u128 {
        self.words.iter().fold(0, |all, &word| all << 32 | u128::from(word)) ^ self.length as u128
    }

    /// Appends the text.
    #[inline(always)]
    pub fn append_to(self, out: &mut Vec<u8>) {
        let start = out.len();
        out.extend_from_slice(&[0; 16]);
        let room = &mut out[start..][..16];
        for (place, word) in Self::places(self.length).into_iter().zip(self.words) {
            room[place..][..4].copy_from_slice(&word.to_le_bytes());
        }
        out.truncate(start + self.length);
    }
}

/// A user's text as a message shows it: in quotes, with control characters escaped, and cut short.
pub fn quote(text: &str) -> String {
    const SHOWN_BYTES_MAX: usize = 120;
    let shown = &text[..text.floor_char_boundary(SHOWN_BYTES_MAX)];
    format!("{shown:?}{}", if shown.len() < text.len() { "…" } else { "" })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn orders_as_utf16_does() {
        let texts = [
            "",
            "a",
            "a\0",
            "ab",
            "é",
            "茶",
            "\u{D7FF}",
            "📦",
            "\u{10FFFF}",
            "\u{E000}",
            "\u{FFFD}",
            "a📦",
            "aＡ",
        ];
        for (a, b) in texts.iter().flat_map(|a| texts.map(|b| (a, b))) {
            let expected = a.encode_utf16().cmp(b.encode_utf16());
            assert_eq!(compare(a.as_bytes(), b.as_bytes()), expected, "{a:?} {b:?}");
            let by_prefix = sort_prefix(a.as_bytes()).cmp(&sort_prefix(b.as_bytes()));
            assert!(by_prefix == expected || by_prefix.is_eq());
        }
    }

    #[test]
    fn quarters_hold_every_byte() {
        for length in 0..=20 {
            let text: Vec<u8> = (1..=length).collect();
            assert_eq!(Quarters::of(&text).is_some(), (4..=16).contains(&length));
            let Some(quarters) = Quarters::of(&text) else { continue };
            let mut copy = vec![7];
            quarters.append_to(&mut copy);
            assert_eq!(copy, [&[7], &text[..]].concat());
        }
        assert_ne!(Quarters::of(b"aaaa"), Quarters::of(b"aaaaa"));
    }
}
