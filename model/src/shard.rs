//! What is known of the values in a segment that was partitioned by some dimensions.

use serde::{Deserialize, Serialize};

/// Facts about a segment's string columns. They hold for that file alone, whatever else its interval has.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Shard {
    /// The extent of each of these columns.
    Ranged(Vec<Extent>),
    /// Each row has one value or null in each of the dimensions, and their [hash](Self::hash) leaves the
    /// remainder `number` when it is divided by `count`.
    Hashed {
        /// In the order in which they are hashed.
        dimensions: Vec<String>,
        /// Below `count`.
        number: u32,
        /// How many shards its task made of the interval.
        count: u32,
    },
}

/// The values of one column, in the order of [`text::compare`](crate::text::compare).
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extent {
    /// The column.
    pub dimension: String,
    /// The least and the greatest, unless it has only nulls.
    pub bounds: Option<(String, String)>,
}

impl Shard {
    /// The hash of no values.
    pub const SEED: u64 = 0xCBF2_9CE4_8422_2325;

    /// Adds a value to a hash. Stored shards depend on it, so it never changes: `docs/partitioning.md` has it.
    pub fn hash(hash: u64, value: Option<&str>) -> u64 {
        let bytes = value.unwrap_or_default().bytes().chain([if value.is_some() { 0xFF } else { 0xFE }]);
        let hash = bytes.fold(hash, |hash, byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01B3));
        let hash = (hash ^ (hash >> 32)).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        hash ^ (hash >> 32)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_hash_is_that_of_stored_shards() {
        let hash = |values: &[Option<&str>]| values.iter().copied().fold(Shard::SEED, Shard::hash);
        assert_eq!(
            [hash(&[None]), hash(&[Some("")]), hash(&[Some("é"), Some("k1")])],
            [0xE3193B531BB0F1A2, 0x28FBDD7F1190DAB5, 0x215AD9B8D55818C0]
        );
    }
}
