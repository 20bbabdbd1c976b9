//! The tests of [`packed`](super::packed) in AVX2, as the compiler finds no quick way from lanes to bits.

use std::arch::x86_64::*;

use super::bits::GROUP;
use super::packed::Wanted;

type Words = [u64; GROUP / 64];

/// A bit for each of `values` that is `wanted`, unless the processor or the test needs the plain loop.
#[allow(unsafe_code)]
#[inline]
pub fn test(values: &[u32; GROUP], wanted: Wanted<'_>) -> Option<Words> {
    // SAFETY: the processor has the one feature that the function is compiled for.
    is_x86_feature_detected!("avx2").then(|| unsafe { test_lanes(values, wanted) })?
}

#[target_feature(enable = "avx2")]
fn test_lanes(values: &[u32; GROUP], wanted: Wanted<'_>) -> Option<Words> {
    let mut words = [0; _];
    match wanted {
        Wanted::Ranges(ranges) => {
            for &(first, span) in ranges {
                let (first, span) = (_mm256_set1_epi32(first as i32), _mm256_set1_epi32(span as i32));
                add_signs(values, &mut words, |lanes| {
                    let distance = _mm256_sub_epi32(lanes, first);
                    _mm256_cmpeq_epi32(_mm256_min_epu32(distance, span), distance)
                });
            }
        }
        Wanted::Bits(bits) => {
            let (bits, places) = (_mm256_set1_epi32(bits.reverse_bits() as i32), _mm256_set1_epi32(31));
            add_signs(values, &mut words, |lanes| _mm256_sllv_epi32(bits, _mm256_and_si256(lanes, places)));
        }
        Wanted::Table(_) => return None,
    }
    Some(words)
}

/// Sets the bit of each value that `test` makes negative.
#[inline]
#[target_feature(enable = "avx2")]
fn add_signs(values: &[u32; GROUP], words: &mut Words, test: impl Fn(__m256i) -> __m256i) {
    let eight = |v: &[u32; 8]| {
        let lane = |lane: usize| v[lane] as i32;
        test(_mm256_setr_epi32(lane(0), lane(1), lane(2), lane(3), lane(4), lane(5), lane(6), lane(7)))
    };
    for (half, [a, b, c, d]) in values.as_chunks::<8>().0.as_chunks().0.iter().enumerate() {
        // Packing keeps the signs, but interleaves the halves of its inputs.
        let bytes = _mm256_packs_epi16(
            _mm256_packs_epi32(eight(a), eight(b)),
            _mm256_packs_epi32(eight(c), eight(d)),
        );
        let bytes = _mm256_permutevar8x32_epi32(bytes, _mm256_setr_epi32(0, 4, 1, 5, 2, 6, 3, 7));
        words[half / 2] |= u64::from(_mm256_movemask_epi8(bytes) as u32) << (half % 2 * 32);
    }
}
