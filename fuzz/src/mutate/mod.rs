//! Changes that mostly keep an input's shape, so that it gets past the first checks.

pub mod expression;
pub mod json;

use fastrand::Rng;

/// Values at which arithmetic, calendars and limits end.
pub const NUMBERS: &str = "0 1 -1 2 3 4 16 21 64 255 400 -400 1000 65536 86400000 2147483647 2147483648 -2147483648 \
    4294967296 9007199254740993 4611686018427387902 4611686018427387903 -4611686018427387904 9223372036854775807 \
    -9223372036854775808 253402300799999 253402300800000 -62135596800001 0.0 -0.0 0.5 0.999 1e19 1e308 -1e308 5e-324";

pub const TEXTS: &str = "| |é|🙂|İ|\0|%|_|\\|(.)|(a*)*|^|$1|${a}|%s|%2$-9s|%,9.3f|%e|%x|NaN|-Infinity|1e400|-0|+1|.|null|\
    P1D|P1M|P1W|P1Y|PT1H|PT0.001S|P0D|P1M1DT1S|P-1D|P2147483647Y|P292277Y|PT9223372036854775S|WEEK|ISOYEAR|\
    yyyy|xxxx-ww-e|YYYYYYYYYYYYYYYYYYYYY|dd/MMM/yy hh:mm a Z|DDD kk SSSSSSSSSSSS|EEEE G C z ZZZ|''|\
    2021-03-14T02:30|0001-01-01|9999-12-31T23:59:59.999-23:59|-146136543-09-08T08:23:32.096Z|\
    146140482-04-24T15:36:27.903Z|2020-W53-7|2020-366|2021-03-14/P1D|P1M/2021-03-14|2021/2021|\
    -146136543-09-08T08:23:32.096Z/146140482-04-24T15:36:27.903Z|UTC|America/Los_Angeles|America/Sao_Paulo|\
    Pacific/Apia|Australia/Lord_Howe|+23:59|LONG|FLOAT|DOUBLE|STRING|ARRAY<LONG>|10.0.0.0/8|::1/128";

pub const COLUMNS: &str = "__time s digits wide zone tags longs one none n zero t big d price f absent v \
    hll set theta quantiles hyperUnique longFirst floatLast doubleFirst stringLast longSum";

pub fn word<'a>(words: &'a str, separator: char, rng: &mut Rng) -> &'a str {
    words.split(separator).nth(rng.usize(..words.split(separator).count())).unwrap()
}

/// One of libFuzzer's own changes.
pub fn bytes(bytes: &mut Vec<u8>) {
    let size = bytes.len();
    bytes.resize(size + 32, 0);
    let size = libfuzzer_sys::fuzzer_mutate(bytes, size, size + 32);
    bytes.truncate(size);
}

/// A change that moves nothing, for bytes that are found by their offsets.
pub fn in_place(bytes: &mut [u8], rng: &mut Rng) {
    const EDGES: [u64; 7] = [0, 1, 0x7F, u32::MAX as u64, i64::MAX as u64, 1 << 63, u64::MAX];
    if bytes.is_empty() {
        return;
    }
    let start = rng.usize(..bytes.len());
    let end = bytes.len().min(start + rng.choice([1, 1, 2, 4, 8, 16]).unwrap());
    let window = &mut bytes[start..end];
    match rng.u8(..4) {
        0 => window.iter_mut().zip(rng.choice(EDGES).unwrap().to_le_bytes()).for_each(|(to, it)| *to = it),
        1 => window[0] = window[0].wrapping_add_signed(rng.i8(-4..=4)),
        _ => _ = libfuzzer_sys::fuzzer_mutate(window, end - start, end - start),
    }
}

pub fn text(text: &str) -> String {
    let mut changed = Vec::from(text);
    bytes(&mut changed);
    String::from_utf8_lossy(&changed).into()
}

/// Replaces a run of digits with an awkward number, or a few bytes with awkward text.
pub fn splice(text: &mut Vec<u8>, rng: &mut Rng) {
    let start = rng.usize(..=text.len());
    let (length, new) = match text[start..].iter().take_while(|byte| byte.is_ascii_digit()).count() {
        0 => (rng.usize(..=3.min(text.len() - start)), word(TEXTS, '|', rng)),
        digits => (digits, word(NUMBERS, ' ', rng)),
    };
    text.splice(start..start + length, new.bytes());
}
