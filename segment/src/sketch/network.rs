//! Sorting by a bitonic network, which has no branch to mispredict and compares four pairs at once.
//!
//! Each quarter of the values lies in one lane of the rows, so nearly all steps compare whole rows.

use multiversion::multiversion;

const LANES: usize = 4;
type Row = [f64; LANES];

/// Sorts values of which none is NaN. The two zeros count as equal.
pub fn sort(values: &mut [f64]) {
    arrange(values, false);
}

/// As [`sort`], where each half is in order.
pub fn merge(values: &mut [f64]) {
    arrange(values, true);
}

#[multiversion(targets = "simd")]
fn arrange(values: &mut [f64], has_sorted_halves: bool) {
    if !values.len().is_power_of_two() || values.len() < 4 * LANES {
        return values.sort_unstable_by(f64::total_cmp);
    }
    let count = values.len() / LANES;
    let mut rows: Vec<Row> = match has_sorted_halves {
        true => (0..count).map(|row| std::array::from_fn(|lane| values[lane * count + row])).collect(),
        false => values.as_chunks().0.to_vec(),
    };
    if !has_sorted_halves {
        for bits in 1..=count.ilog2() {
            for run in rows.chunks_exact_mut(1 << bits) {
                let (front, back) = run.split_at_mut(1 << (bits - 1));
                for (low, high) in front.iter_mut().zip(back.iter_mut().rev()) {
                    (*low, *high) = order(*low, *high);
                }
            }
            settle(&mut rows, 1 << (bits - 1));
        }
        mirror::<1>(&mut rows);
        settle(&mut rows, count);
    }
    mirror::<3>(&mut rows);
    for row in &mut rows {
        let (low, high) = order(*row, swapped::<1>(*row));
        *row = [low[0], high[1], low[2], high[3]];
    }
    settle(&mut rows, count);
    for (lane, quarter) in values.chunks_exact_mut(count).enumerate() {
        quarter.iter_mut().zip(&rows).for_each(|(value, row)| *value = row[lane % LANES]);
    }
}

/// The lesser and the greater in each lane.
#[inline(always)]
fn order(a: Row, b: Row) -> (Row, Row) {
    (
        std::array::from_fn(|lane| if b[lane] < a[lane] { b[lane] } else { a[lane] }),
        std::array::from_fn(|lane| if a[lane] > b[lane] { a[lane] } else { b[lane] }),
    )
}

#[inline(always)]
fn swapped<const BITS: usize>(row: Row) -> Row {
    std::array::from_fn(|lane| row[lane ^ BITS])
}

/// Orders each value with the one that mirrors it in its run of `BITS + 1` lanes.
#[inline(always)]
fn mirror<const BITS: usize>(rows: &mut [Row]) {
    let (front, back) = rows.split_at_mut(rows.len() / 2);
    for (front, back) in front.iter_mut().zip(back.iter_mut().rev()) {
        let (low, high) = order(*front, swapped::<BITS>(*back));
        *front = std::array::from_fn(|lane| if lane < lane ^ BITS { low[lane] } else { high[lane] });
        *back = swapped::<BITS>(std::array::from_fn(
            |lane| if lane < lane ^ BITS { high[lane] } else { low[lane] },
        ));
    }
}

/// Sorts each lane of each run of `length` rows, whose values rise and then fall, or the reverse.
#[inline(always)]
fn settle(rows: &mut [Row], mut length: usize) {
    // Two steps at once halve the loads and stores.
    while length >= 4 {
        let quarter = length / 4;
        for run in rows.chunks_exact_mut(length) {
            let (front, back) = run.split_at_mut(2 * quarter);
            let ((a, b), (c, d)) = (front.split_at_mut(quarter), back.split_at_mut(quarter));
            for (((a, b), c), d) in a.iter_mut().zip(b).zip(c).zip(d) {
                let ((first, third), (second, fourth)) = (order(*a, *c), order(*b, *d));
                ((*a, *b), (*c, *d)) = (order(first, second), order(third, fourth));
            }
        }
        length = quarter;
    }
    if length == 2 {
        for [low, high] in rows.as_chunks_mut().0 {
            (*low, *high) = order(*low, *high);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::spread;
    use super::*;

    #[test]
    fn it_orders_as_a_plain_sort_does() {
        for (length, distinct) in (1..12).flat_map(|bits| [(1 << bits, 5), (1 << bits, 9973)]) {
            let value = |place: u64| (spread(spread(place + length)) % distinct) as f64 - 2.5;
            let mut values: Vec<f64> = (1..length).map(value).chain([f64::NEG_INFINITY]).collect();
            let (mut plain, mut halves) = (values.clone(), values.clone());
            plain.sort_by(f64::total_cmp);
            halves.chunks_mut(length as usize / 2).for_each(|half| half.sort_by(f64::total_cmp));
            sort(&mut values);
            merge(&mut halves);
            assert!(values == plain && halves == plain, "{length}");
        }
    }
}
