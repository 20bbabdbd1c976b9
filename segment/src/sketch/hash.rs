//! MurmurHash3 (x64, 128 bits) with the seed of DataSketches, whose crate keeps the hash to itself.

const SEED: u64 = 9001;
const FACTORS: [u64; 2] = [0x87C3_7B91_1142_53D5, 0x4CF5_AD43_2745_937F];

/// The hash of a value. It can be worked out once, and added to any number of sketches.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Hash(pub(super) u64, pub(super) u64);

impl Hash {
    /// Of text as UTF-8.
    pub fn text(text: &str) -> Self {
        Self::bytes(text.as_bytes())
    }

    /// Of text as UTF-16, which is how Druid's HLL sketches read it unless they are told otherwise.
    pub fn utf16(text: &str) -> Self {
        let (mut state, mut block, mut length) = (Self(SEED, SEED), 0_u128, 0);
        for unit in text.encode_utf16() {
            block |= u128::from(unit) << (length % 16 * 8);
            length += 2;
            if length % 16 == 0 {
                state.absorb(std::mem::take(&mut block));
            }
        }
        state.finish(block, length)
    }

    /// Of a long.
    #[inline]
    pub fn long(value: i64) -> Self {
        Self(SEED, SEED).finish((value as u64).into(), 8)
    }

    /// Of a double. Both zeros are one value, and so is every NaN.
    #[inline]
    pub fn double(value: f64) -> Self {
        const NAN_BITS: i64 = 0x7FF8 << 48;
        Self::long(if value.is_nan() { NAN_BITS } else { (value + 0.0).to_bits() as i64 })
    }

    /// Of bytes.
    pub fn bytes(bytes: &[u8]) -> Self {
        let (mut state, (blocks, rest)) = (Self(SEED, SEED), bytes.as_chunks::<16>());
        blocks.iter().for_each(|&block| state.absorb(u128::from_le_bytes(block)));
        let mut tail = [0; 16];
        tail[..rest.len()].copy_from_slice(rest);
        state.finish(u128::from_le_bytes(tail), bytes.len())
    }

    /// All that an [`Hll`](super::Hll) keeps of it. That is never zero.
    #[inline]
    pub fn coupon(self) -> u32 {
        super::hll_bytes::coupon(self)
    }

    /// All that a [`Theta`](super::Theta) keeps of it.
    #[inline]
    pub fn theta(self) -> u64 {
        self.0 >> 1
    }

    /// Of this value followed by another.
    #[inline]
    pub fn then(mut self, next: Self) -> Self {
        self.absorb(u128::from(next.0) | u128::from(next.1) << 64);
        self.finish(0, 32)
    }

    #[inline]
    fn absorb(&mut self, block: u128) {
        let (low, high) = scramble(block);
        self.0 =
            (self.0 ^ low).rotate_left(27).wrapping_add(self.1).wrapping_mul(5).wrapping_add(0x52DC_E729);
        self.1 =
            (self.1 ^ high).rotate_left(31).wrapping_add(self.0).wrapping_mul(5).wrapping_add(0x3849_5AB5);
    }

    #[inline]
    fn finish(self, tail: u128, length: usize) -> Self {
        let cross = |a: u64, b: u64| (a.wrapping_add(b), a.wrapping_add(b).wrapping_add(b));
        let (low, high) = scramble(tail);
        let (first, second) = cross(self.0 ^ low ^ length as u64, self.1 ^ high ^ length as u64);
        let (first, second) = cross(avalanche(first), avalanche(second));
        Self(first, second)
    }
}

#[inline]
fn scramble(block: u128) -> (u64, u64) {
    let [first, second] = FACTORS;
    (
        (block as u64).wrapping_mul(first).rotate_left(31).wrapping_mul(second),
        ((block >> 64) as u64).wrapping_mul(second).rotate_left(33).wrapping_mul(first),
    )
}

#[inline]
fn avalanche(mut value: u64) -> u64 {
    for factor in [0xFF51_AFD7_ED55_8CCD, 0xC4CE_B9FE_1A85_EC53] {
        value = (value ^ value >> 33).wrapping_mul(factor);
    }
    value ^ value >> 33
}
