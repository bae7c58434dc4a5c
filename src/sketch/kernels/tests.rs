//! Each kernel and its portable twin against the standard library.

use super::*;
use crate::sketch::coins::Coins;

/// Values of both signs, with many ties if `distinct` is small.
fn values(len: usize, distinct: f64, coins: &mut Coins) -> Vec<f64> {
    (0..len).map(|_| (coins.fraction() * distinct).floor() - distinct / 2.0).collect()
}

fn sorted(mut values: Vec<f64>) -> Vec<f64> {
    values.sort_by(f64::total_cmp);
    values
}

#[test]
fn both_sorts_agree_with_the_standard_one_at_every_length() {
    let mut coins = Coins::new(1);
    for len in (0..200).chain((200..2200).step_by(31)).chain([512, 2048, 2049, 5000]) {
        for distinct in [2.0, 10.0, 1e9] {
            let input = values(len, distinct, &mut coins);
            for kernel in [sort, portable::sort] {
                let mut output = input.clone();
                kernel(&mut output);
                assert_eq!(output, sorted(input.clone()));
            }
        }
    }
}

#[test]
fn both_merges_agree_with_sorting_at_every_pair_of_lengths() {
    let mut coins = Coins::new(2);
    for (held, added) in (0..35).flat_map(|held| (0..35).map(move |added| (held, added))) {
        for (distinct, shift) in [(4.0, 0.0), (1e9, 0.0), (1e9, -8e8), (1e9, 8e8), (1e9, -2e9)] {
            let mut items = sorted(values(held, distinct, &mut coins));
            let run = values(added, distinct, &mut coins).into_iter().map(|value| value + shift);
            let run = sorted(run.collect());
            let mut twin = [&items[..], &run[..]].concat();
            let expected = sorted(twin.clone());
            merge_into(&mut items, &run);
            portable::merge(&mut twin, held, &run);
            assert_eq!((&items, &twin), (&expected, &expected));
        }
    }
}

#[test]
fn halving_range_and_dot_match_plain_loops() {
    let mut coins = Coins::new(3);
    for len in (2..70).step_by(2) {
        let input = values(len, 1000.0, &mut coins);
        for second in [false, true] {
            let mut halved = input.clone();
            halve(&mut halved, second);
            assert!(halved[..len / 2].iter().eq(input.iter().skip(second.into()).step_by(2)));
        }
        let ordered = sorted(input.clone());
        assert_eq!(range(&input), Some((ordered[0], ordered[len - 1])));
        assert_eq!(dot(&input, &input), input.iter().map(|value| value * value).sum::<f64>());
    }
}
