//! The stored form: it is lossless, small and fixed, and damage to it is harmless.

use super::samples::Shape;
use super::*;
use crate::sketch::Coding;
use crate::sketch::coins::Coins;

fn in_rice_codes(sketch: &Sketch) -> Vec<u8> {
    let mut bytes = Vec::new();
    sketch.encode_as(Coding::Rice, &mut bytes);
    bytes
}

fn assert_rice_codes_lose_nothing(sketch: &Sketch) {
    let bytes = in_rice_codes(sketch);
    let mut reader = Reader::new(&bytes);
    assert_eq!(encoded(&Sketch::decode(&mut reader).unwrap()), encoded(sketch));
    assert!(reader.is_empty());
}

/// Sketches of every kind in every stored form.
fn specimens() -> Vec<Sketch> {
    let small = [
        "kll(k=8,tail=2)",
        "ddsketch(bins=64)",
        "req(k=4)",
        "tdigest(compression=10)",
        "moments(k=3)",
        "iq(levels=11)",
        "exact(limit=40)",
    ];
    let mut specimens = Vec::new();
    for spec in small.map(spec) {
        for (shape, len) in [(Shape::Normal, 3), (Shape::FewValued, 30), (Shape::LogNormal, 150)] {
            let mut sketch = Sketch::new(spec, 1);
            sketch.extend_weighted(&shape.timings(len, 1), 10.0);
            specimens.push(sketch.clone());
            sketch.extend(&shape.sample(len, 2));
            specimens.push(sketch);
        }
    }
    specimens
}

#[test]
fn storing_changes_no_answer_and_no_byte() {
    let busy = SketchSpec::all().map(|spec| sketch_of(spec, &Shape::Pareto.timings(3000, 1), 1));
    for sketch in specimens().into_iter().chain(busy) {
        let copy = stored(&sketch);
        assert_eq!(encoded(&copy), encoded(&sketch));
        assert_rice_codes_lose_nothing(&sketch);
        assert_eq!(copy.is_converted(), sketch.is_converted());
        assert_eq!(copy.exact_values(), sketch.exact_values());
        assert!(copy.view().points().eq(sketch.view().points()));
        assert_eq!(copy.quantile(0.7), sketch.quantile(0.7));
    }
}

#[test]
fn merging_the_same_bytes_gives_the_same_bytes() {
    let values = Shape::LogNormal.timings(5000, 2);
    for spec in SketchSpec::all() {
        assert_eq!(
            encoded(&merged(spec, &values, 700, 3)),
            encoded(&merged(spec, &values, 700, 3))
        );
    }
}

#[test]
fn any_finite_values_come_back_bit_for_bit() {
    let mut coins = Coins::new(3);
    for len in (1..70).chain([500]) {
        for (bits, digits) in
            [(3, 0), (20, 3), (40, 6), (50, 15), (55, 1), (63, 0), (63, 300), (1, 310)]
        {
            let mut draw =
                || ((coins.fraction() - 0.5) * 2f64.powi(bits)).round() / 10f64.powi(digits) + 0.0;
            let mut values: Vec<_> = (0..len).map(|_| draw()).collect();
            values.extend(
                [[f64::MIN, f64::MAX], [0.1, 1e15], [5e-324, 0.0]]
                    .get(len % 9)
                    .into_iter()
                    .flatten(),
            );
            let copy = stored(&sketch_of(spec("exact"), &values, 0));
            assert_rice_codes_lose_nothing(&copy);
            values.sort_by(f64::total_cmp);
            assert!(
                copy.view()
                    .points()
                    .map(|point| point.0.to_bits())
                    .eq(values.iter().map(|v| v.to_bits()))
            );
        }
    }
}

#[test]
fn windows_are_small() {
    let size = |shape: Shape, len| {
        encoded(&sketch_of(SketchSpec::default(), &shape.timings(len, 4), 4)).len()
    };
    assert!(size(Shape::LogNormal, 5) <= 17);
    assert!(size(Shape::LogNormal, 1000) <= 700);
    assert!(size(Shape::Uniform, 1000) <= 900);
}

#[test]
fn the_example_in_the_docs_has_the_bytes_printed_there() {
    let bytes = encoded(&sketch_of(SketchSpec::default(), &[15.0, 12.3, 40.5], 0));
    assert_eq!(bytes, [0x00, 0x03, 0x01, 0xf6, 0x01, 0x1b, 0xff, 0x01]);
}

#[test]
fn a_cut_sketch_is_refused() {
    for bytes in specimens().iter().flat_map(|it| [encoded(it), in_rice_codes(it)]) {
        assert!(
            (0..bytes.len()).all(|len| Sketch::decode(&mut Reader::new(&bytes[..len])).is_err())
        );
    }
}

#[test]
fn a_damaged_sketch_is_refused_or_stays_coherent() {
    let mut coins = Coins::new(5);
    let mut below = |limit: usize| (coins.fraction() * limit as f64) as usize;
    let specimens = specimens();
    let mut survivors = 0;
    for original in specimens.iter().flat_map(|it| [encoded(it), in_rice_codes(it)]) {
        for _ in 0..40 {
            let mut bytes = original.clone();
            for _ in 0..=below(2) {
                let reach = if below(2) == 0 { bytes.len() } else { bytes.len().min(24) };
                bytes[below(reach)] = [0, 0x7f, 0xff, below(256), below(256)][below(5)] as u8;
            }
            let Ok(mut sketch) = Sketch::decode(&mut Reader::new(&bytes)) else {
                continue;
            };
            if !sketch.is_empty() {
                survivors += 1;
                assert_coherent(&sketch);
                sketch.quantile_exceeds(0.9, value_at(&sketch, 0.8));
            }
            sketch.merge(&sketch.clone());
            sketch.merge(&specimens[below(specimens.len())]);
            assert_coherent(&stored(&sketch));
        }
    }
    assert!(survivors > 100, "{survivors}");
}
