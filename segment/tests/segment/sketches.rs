//! Sketches agree with DataSketches, ignore the order of their input, and survive damaged bytes.

use datasketches::hash::value::{canonical_float, raw_bytes};
use datasketches::hll::{HllSketch, HllType};
use datasketches::theta::ThetaSketchBuilder;
use dolmen_model::ColumnType;
use dolmen_segment::sketch::{Hash, Hll, Quantiles, Scalar, Theta, Timed};

fn hll(lg_k: u8, values: impl Iterator<Item = i64>) -> Hll {
    let mut sketch = Hll::new(lg_k);
    values.for_each(|value| sketch.add(Hash::long(value)));
    sketch
}

fn theta(size: u32, values: impl Iterator<Item = i64>) -> Theta {
    let mut sketch = Theta::new(size);
    values.for_each(|value| sketch.add(Hash::long(value)));
    sketch
}

fn quantiles(k: u16, values: impl Iterator<Item = i64>) -> Quantiles {
    let mut sketch = Quantiles::new(k);
    values.for_each(|value| sketch.add(value as f64));
    sketch
}

#[test]
fn values_hash_as_in_datasketches() {
    let (mut ours, mut theirs) = (Theta::new(4096), ThetaSketchBuilder::default().build().unwrap());
    for length in 1..40 {
        let text: String = "aé😀".chars().cycle().take(length).collect();
        let wide: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        assert_eq!(Hash::utf16(&text), Hash::bytes(&wide));
        ours.add(Hash::text(&text));
        theirs.update(raw_bytes::from_str(&text));
    }
    for value in [0.0, -0.0, 1.5, f64::NAN, -f64::NAN] {
        ours.add(Hash::double(value));
        theirs.update(canonical_float::from_f64(value));
    }
    assert_eq!(ours.estimate(), 42.0);
    assert_eq!(ours.to_bytes(), Theta::from_bytes(&theirs.compact(false).serialize()).unwrap().to_bytes());
}

#[test]
fn every_form_of_hll_is_read_and_written() {
    for (kind, bits) in [(HllType::Hll4, 4), (HllType::Hll6, 6), (HllType::Hll8, 8)] {
        for (lg_k, count) in [(12, 0), (12, 7), (12, 8), (12, 384), (12, 385), (4, 8), (8, 24), (13, 300_000)]
        {
            let (ours, mut theirs) = (hll(lg_k, 0..count), HllSketch::new(lg_k, kind).unwrap());
            (0..count).for_each(|value| theirs.update(value));
            assert_eq!(Hll::from_bytes(&theirs.serialize()).unwrap().to_bytes(), ours.to_bytes());
            assert_eq!(ours.estimate(), theirs.composite_estimate());
            let written = HllSketch::deserialize(&ours.to_bytes_as(bits)).unwrap();
            assert_eq!((written.target_type(), written.estimate()), (kind, ours.estimate()));
            assert!(ours.heap_bytes() <= Hll::bytes_max(lg_k));
        }
    }
}

#[test]
fn counts_do_not_depend_on_order_or_on_how_values_are_split() {
    for count in [5, 100, 20_000] {
        let (mut counted, mut set) = (hll(12, (count / 3..count).rev()), theta(64, (count / 3..count).rev()));
        counted.merge(&hll(12, 0..count / 2));
        set.merge_bytes(&theta(64, 0..count / 2).to_bytes()).unwrap();
        assert_eq!(counted.to_bytes(), hll(12, 0..count).to_bytes());
        assert_eq!(set.to_bytes(), theta(64, 0..count).to_bytes());
        assert!(set.heap_bytes() <= Theta::bytes_max(64));
        for (low, high) in [counted.bounds(3), set.bounds(3)] {
            assert!((low..=high).contains(&(count as f64)), "{count} is not in {low} to {high}");
        }
    }
    let mut finer = hll(14, 0..9_000);
    finer.merge(&hll(10, 5_000..20_000));
    assert_eq!(finer.to_bytes(), hll(10, 0..20_000).to_bytes());
}

#[test]
fn sets_intersect_and_differ() {
    let (a, b) = (theta(4096, 0..3_000), theta(4096, 2_000..4_000));
    assert_eq!((a.intersect(&b).estimate(), a.difference(&b).estimate()), (1_000.0, 2_000.0));
    assert!(a.intersect(&Theta::new(16)).is_empty() && a.difference(&a).is_empty());
    let (a, b) = (theta(4096, 0..60_000), theta(4096, 40_000..80_000));
    assert!((a.intersect(&b).estimate() / 20_000.0 - 1.0).abs() < 0.1);
    assert!((a.difference(&b).estimate() / 40_000.0 - 1.0).abs() < 0.1);
}

#[test]
fn quantiles_are_exact_while_few_and_close_after() {
    let few = quantiles(128, (1..=100).rev());
    assert_eq!(few.quantiles(&[0.0, 0.07, 0.5, 0.505, 1.0]), [1.0, 7.0, 50.0, 51.0, 100.0]);
    assert_eq!(few.ranks(&[0.0, 7.0, 7.5, 100.0]), [0.0, 0.07, 0.07, 1.0]);
    let empty = Quantiles::from_bytes(&Quantiles::new(2).to_bytes()).unwrap();
    assert!(empty.quantiles(&[0.5])[0].is_nan() && empty.ranks(&[0.5])[0].is_nan());

    let mut many = Quantiles::new(256);
    for (part, k) in (0..10).zip([512, 128, 1024].into_iter().cycle()) {
        let values = (part * 10_000..(part + 1) * 10_000).map(|value| value * 7_919 % 100_000);
        many.merge_bytes(&quantiles(k, values).to_bytes()).unwrap();
    }
    assert_eq!((many.count(), many.k(), many.min(), many.max()), (100_000, 128, 0.0, 99_999.0));
    for fraction in [0.01, 0.25, 0.5, 0.99] {
        assert!((many.quantiles(&[fraction])[0] / 100_000.0 - fraction).abs() < 0.018);
    }
}

#[test]
fn long_runs_of_values_are_sampled_without_bias() {
    const COUNT: usize = 1_000_000;
    // The second order repeats with the length of the runs that are drawn from.
    for order in [|place: usize| place, |place: usize| place % 8 * (COUNT / 8) + place / 8] {
        let (mut sketch, values) =
            (Quantiles::new(64), Vec::from_iter((0..COUNT).map(|it| order(it) as f64)));
        values.chunks(2_000).for_each(|values| sketch.add_all(values));
        let sketch = Quantiles::from_bytes(&sketch.to_bytes()).unwrap();
        assert_eq!((sketch.count(), sketch.min(), sketch.max()), (COUNT as u64, 0.0, COUNT as f64 - 1.0));
        for fraction in [0.01, 0.25, 0.5, 0.99] {
            assert!((sketch.quantiles(&[fraction])[0] / COUNT as f64 - fraction).abs() < 0.03);
        }
    }
}

#[test]
fn a_timed_value_comes_back() {
    let values = [
        (ColumnType::Long, Scalar::Long(-3)),
        (ColumnType::Double, Scalar::Double(0.5)),
        (ColumnType::String, Scalar::Text("")),
        (ColumnType::String, Scalar::Text("é")),
        (ColumnType::String, Scalar::Null),
    ];
    for (kind, value) in values {
        let (timed, mut bytes) = (Timed { time: -7, value }, Vec::new());
        timed.write(&mut bytes);
        assert_eq!(Timed::from_bytes(&bytes, kind), Ok(timed));
    }
}

#[test]
fn damaged_bytes_are_refused_or_give_a_sketch_that_works() {
    let read = |bytes: &[u8]| {
        let counted = Hll::from_bytes(bytes).map(|it| (it.bounds(2), it.estimate(), it.to_bytes_as(4)));
        let set = Theta::from_bytes(bytes).map(|it| (it.bounds(2), it.intersect(&it), it.difference(&it)));
        let ranked = Quantiles::from_bytes(bytes).map(|mut it| {
            it.merge(&quantiles(2, 0..9));
            (it.quantiles(&[0.5]), it.to_bytes())
        });
        counted.is_ok() || set.is_ok() || ranked.is_ok()
    };
    let mut samples = vec![hll(8, 0..3).to_bytes(), hll(8, 0..20).to_bytes(), quantiles(4, 0..43).to_bytes()];
    samples.extend([4, 6, 8].map(|bits| hll(4, 0..500).to_bytes_as(bits)));
    samples.extend([1, 5, 50].map(|count| theta(16, 0..count).to_bytes()));
    for sample in samples {
        assert!(read(&sample));
        for position in 0..sample.len() {
            // Registers of six bits are followed by a byte that nothing reads.
            assert!(!read(&sample[..position]) || position + 1 == sample.len());
            for byte in [0, 1, 4, 21, 63, 0x80, 0xFF] {
                let mut damaged = sample.clone();
                damaged[position] = byte;
                read(&damaged);
            }
        }
    }
}
