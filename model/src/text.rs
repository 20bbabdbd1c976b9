//! The order of text, and text in messages.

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
}
