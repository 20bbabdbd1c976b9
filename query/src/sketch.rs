//! Any of the sketches that aggregators keep and post-aggregators pass on.

use dolmen_segment::sketch::{BadSketch, Hash, Hll, Quantiles, StateKind, Theta};

/// A plan gives each aggregator and post-aggregator one kind, so two kinds never meet.
#[derive(Debug, Clone)]
pub enum Sketch {
    Unique(Hll),
    Hll(Hll),
    Theta(Theta),
    Quantiles(Quantiles),
}

impl Sketch {
    pub fn kind(&self) -> StateKind {
        match self {
            Self::Unique(_) => StateKind::Unique,
            Self::Hll(_) => StateKind::Hll,
            Self::Theta(_) => StateKind::Theta,
            Self::Quantiles(_) => StateKind::Quantiles,
        }
    }

    pub fn is_empty(&self) -> bool {
        match self {
            Self::Unique(hll) | Self::Hll(hll) => hll.is_empty(),
            Self::Theta(theta) => theta.is_empty(),
            Self::Quantiles(quantiles) => quantiles.is_empty(),
        }
    }

    #[inline]
    pub fn heap_bytes(&self) -> usize {
        match self {
            Self::Unique(hll) | Self::Hll(hll) => hll.heap_bytes(),
            Self::Theta(theta) => theta.heap_bytes(),
            Self::Quantiles(quantiles) => quantiles.heap_bytes(),
        }
    }

    /// Adds to a count of distinct values.
    #[inline]
    pub fn add_hash(&mut self, hash: Hash) {
        match self {
            Self::Unique(hll) | Self::Hll(hll) => hll.add(hash),
            Self::Theta(theta) => theta.add(hash),
            Self::Quantiles(_) => unreachable!("quantiles are of numbers"),
        }
    }

    /// The sketch, which must be an HLL.
    #[inline]
    pub fn hll(&mut self) -> &mut Hll {
        match self {
            Self::Unique(hll) | Self::Hll(hll) => hll,
            _ => unreachable!("only an HLL has coupons"),
        }
    }

    /// The sketch, which must be a theta sketch.
    #[inline]
    pub fn theta(&mut self) -> &mut Theta {
        match self {
            Self::Theta(theta) => theta,
            _ => unreachable!("only a theta sketch keeps hashes"),
        }
    }

    /// The sketch, which must be one of quantiles.
    #[inline]
    pub fn quantiles(&mut self) -> &mut Quantiles {
        match self {
            Self::Quantiles(quantiles) => quantiles,
            _ => unreachable!("distinct values are hashed"),
        }
    }

    pub fn merge(&mut self, other: &Self) {
        match (self, other) {
            (Self::Unique(ours), Self::Unique(theirs)) | (Self::Hll(ours), Self::Hll(theirs)) => {
                ours.merge(theirs)
            }
            (Self::Theta(ours), Self::Theta(theirs)) => ours.merge(theirs),
            (Self::Quantiles(ours), Self::Quantiles(theirs)) => ours.merge(theirs),
            _ => unreachable!("only sketches of one kind are merged"),
        }
    }

    pub fn merge_bytes(&mut self, bytes: &[u8]) -> Result<(), BadSketch> {
        match self {
            Self::Unique(hll) | Self::Hll(hll) => hll.merge_bytes(bytes),
            Self::Theta(theta) => theta.merge_bytes(bytes),
            Self::Quantiles(quantiles) => quantiles.merge_bytes(bytes),
        }
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        match self {
            Self::Unique(hll) | Self::Hll(hll) => hll.to_bytes(),
            Self::Theta(theta) => theta.to_bytes(),
            Self::Quantiles(quantiles) => quantiles.to_bytes(),
        }
    }

    /// How many distinct values it has. Of quantiles, how many values.
    pub fn estimate(&self) -> f64 {
        match self {
            _ if self.is_empty() => 0.0,
            Self::Unique(hll) | Self::Hll(hll) => hll.estimate(),
            Self::Theta(theta) => theta.estimate(),
            Self::Quantiles(quantiles) => quantiles.count() as f64,
        }
    }

    /// The least and greatest that the estimate could be, within some standard deviations.
    pub fn bounds(&self, deviations: u8) -> (f64, f64) {
        match self {
            Self::Unique(hll) | Self::Hll(hll) => hll.bounds(deviations),
            Self::Theta(theta) => theta.bounds(deviations),
            Self::Quantiles(_) => (self.estimate(), self.estimate()),
        }
    }
}
