//! P² (Jain and Chlamtac 1985), and its extension to several quantiles (Raatikainen 1987).
//!
//! A few markers follow chosen ranks by parabolic interpolation, in constant memory and with no
//! guarantee. One target has five markers; `m` targets share `2m + 3`.

use super::Streaming;
use super::ranks::{along, heap_bytes, inner_quantiles, interpolate, sample_quantiles};
use crate::sketch::kernels::sort;

#[derive(Clone, Copy, Debug)]
struct Marker {
    fraction: f64,
    height: f64,
    /// The marker's rank, counted from zero. A float, since it is only ever used as one.
    position: f64,
}

#[derive(Clone, Debug)]
pub(super) struct Markers {
    markers: Vec<Marker>,
    /// The first values, until there are `warm_up` to place the markers on.
    first: Vec<f64>,
    warm_up: usize,
    count: u64,
}

impl Markers {
    /// Starts from the first `warm_up` values, or from one for each marker if that is more.
    pub fn new(targets: &[f64], warm_up: usize) -> Self {
        let mut fractions = vec![0.0];
        for fraction in inner_quantiles(targets.iter().copied()).into_iter().chain([1.0]) {
            fractions.extend([fraction.midpoint(fractions[fractions.len() - 1]), fraction]);
        }
        let marker = |&fraction| Marker { fraction, height: 0.0, position: 0.0 };
        let markers: Vec<Marker> = fractions.iter().map(marker).collect();
        Self { warm_up: warm_up.max(markers.len()), markers, first: Vec::new(), count: 0 }
    }

    /// Puts each marker on the value nearest its rank that leaves room for the others.
    fn place(&mut self) {
        let mut first = std::mem::take(&mut self.first);
        sort(&mut first);
        let spare = first.len() - self.markers.len();
        let mut lowest = 0;
        for (index, marker) in self.markers.iter_mut().enumerate() {
            let wanted = (marker.fraction * (first.len() - 1) as f64).round() as usize;
            let position = wanted.clamp(lowest, spare + index);
            (marker.height, marker.position) = (first[position], position as f64);
            lowest = position + 1;
        }
    }

    fn update(&mut self, value: f64) {
        let last = self.markers.len() - 1;
        let top = (self.count - 1) as f64;
        self.markers[0].height = self.markers[0].height.min(value);
        self.markers[last].height = self.markers[last].height.max(value);
        self.markers[last].position = top;
        for marker in &mut self.markers[1..last] {
            marker.position += f64::from(u8::from(value < marker.height));
        }
        for index in 1..last {
            let marker = self.markers[index];
            let lag = marker.fraction * top - marker.position;
            if lag.abs() >= 1.0 {
                self.markers[index] =
                    moved(self.markers[index - 1], marker, self.markers[index + 1], lag.signum());
            }
        }
    }
}

/// The marker one position up or down, unless its neighbour is there.
fn moved(left: Marker, marker: Marker, right: Marker, direction: f64) -> Marker {
    let towards = if direction > 0.0 { right } else { left };
    let position = marker.position + direction;
    if position == towards.position {
        return marker;
    }
    let (behind, ahead) = (marker.position - left.position, right.position - marker.position);
    let slopes = (behind + direction) * (right.height - marker.height) / ahead
        + (ahead - direction) * (marker.height - left.height) / behind;
    let mut height = marker.height + direction / (behind + ahead) * slopes;
    if !(left.height < height && height < right.height) {
        height = along(
            1.0,
            (0.0, marker.height),
            ((towards.position - marker.position).abs(), towards.height),
        );
    }
    Marker { height, position, ..marker }
}

impl Streaming for Markers {
    fn insert(&mut self, value: f64) {
        self.count += 1;
        if self.count <= self.warm_up as u64 {
            return self.first.push(value);
        }
        if !self.first.is_empty() {
            self.place();
        }
        self.update(value);
    }

    fn quantiles(&mut self, qs: &[f64]) -> Vec<f64> {
        if !self.first.is_empty() {
            return sample_quantiles(&self.first, qs);
        }
        let curve: Vec<(f64, f64)> = self.markers.iter().map(|m| (m.fraction, m.height)).collect();
        qs.iter().map(|&q| interpolate(&curve, q)).collect()
    }

    fn bytes(&self) -> usize {
        size_of::<Self>() + heap_bytes(&self.markers) + heap_bytes(&self.first)
    }
}

/// Plain P²: five markers for each target, which know nothing of the others'.
#[derive(Clone, Debug)]
pub(super) struct P2(Vec<(f64, Markers)>);

impl P2 {
    pub fn new(targets: &[f64]) -> Self {
        let mut targets = inner_quantiles(targets.iter().copied());
        if targets.is_empty() {
            targets.push(0.5);
        }
        Self(targets.into_iter().map(|q| (q, Markers::new(&[q], 5))).collect())
    }
}

impl Streaming for P2 {
    fn insert(&mut self, value: f64) {
        self.0.iter_mut().for_each(|(_, markers)| markers.insert(value));
    }

    fn quantiles(&mut self, qs: &[f64]) -> Vec<f64> {
        let answer = |&q: &f64| {
            let nearest =
                self.0.iter_mut().min_by(|a, b| (a.0 - q).abs().total_cmp(&(b.0 - q).abs()));
            nearest.map_or(f64::NAN, |(_, markers)| markers.quantiles(&[q])[0])
        };
        qs.iter().map(answer).collect()
    }

    fn bytes(&self) -> usize {
        self.0.iter().map(|(_, markers)| markers.bytes()).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::estimator::samples::{fed, normal};

    fn state(values: &[f64]) -> (Vec<f64>, Vec<f64>) {
        fed(Markers::new(&[0.5], 5), values).markers.iter().map(|m| (m.height, m.position)).unzip()
    }

    #[test]
    fn worked_examples_come_out() {
        let (heights, positions) = state(&[1.0, 2.0, 3.0, 4.0, 5.0, 10.0, 20.0]);
        assert_eq!(positions, [0.0, 1.0, 2.0, 4.0, 6.0]);
        assert!(
            heights
                .iter()
                .zip([1.0, 2.0, 3.0, 43.0 / 6.0, 20.0])
                .all(|(a, b)| (a - b).abs() < 1e-12)
        );

        let squares: Vec<f64> = (1..=9).map(|i| f64::from(i * i)).collect();
        assert_eq!(state(&squares).0, [1.0, 9.0, 25.0, 49.0, 81.0]);
    }

    #[test]
    fn m_targets_take_2m_plus_3_markers_and_approach_the_truth() {
        let targets = [0.5, 0.9, 0.99];
        let mut extended = fed(Markers::new(&targets, 0), &normal(50_000, 1));
        assert_eq!(extended.markers.len(), 9);
        let mut plain = fed(P2::new(&targets), &normal(50_000, 1));
        for answers in [extended.quantiles(&targets), plain.quantiles(&targets)] {
            assert!(
                answers.iter().zip([0.0, 1.282, 2.326]).all(|(a, b)| (a - b).abs() < 0.05),
                "{answers:?}"
            );
        }
    }
}
