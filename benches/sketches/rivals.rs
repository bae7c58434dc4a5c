//! One interface for our sketches and for those of other crates, each used the way its docs advise.

use datasketches::common::SearchCriteria::Inclusive;
use datasketches::ddsketch::DdSketch;
use datasketches::kll::{KllFloat, KllSketch};
use datasketches::req::{RankAccuracy, ReqFloat, ReqSketch};
use datasketches::tdigest::TDigestMut;
use sketchd::Sketch;

use crate::common::{decoded, encoded};

pub trait Rival: Clone + 'static {
    fn insert(&mut self, value: f64);
    fn merge(&mut self, other: &Self);
    fn quantile(&mut self, q: f64) -> f64;
    /// Empty if the crate has no encoding.
    fn encode(&mut self) -> Vec<u8>;
    fn decode(&self, bytes: &[u8]) -> Self;

    /// Gives a fresh copy its own coins, where they are not drawn from the system.
    fn reseed(&mut self, _seed: u64) {}

    fn merge_all(windows: &[Self]) -> Self {
        let mut all = windows[0].clone();
        windows[1..].iter().for_each(|window| all.merge(window));
        all
    }
}

#[derive(Clone)]
pub struct Ours(&'static str, Sketch);

impl Ours {
    pub fn new(spec: &'static str) -> Self {
        Self(spec, Sketch::new(crate::common::spec(spec), 0))
    }
}

impl Rival for Ours {
    fn insert(&mut self, value: f64) {
        self.1.insert(value);
    }
    fn merge(&mut self, other: &Self) {
        self.1.merge(&other.1);
    }
    fn quantile(&mut self, q: f64) -> f64 {
        self.1.quantile(q).unwrap().value
    }
    fn encode(&mut self) -> Vec<u8> {
        encoded(&self.1)
    }
    fn decode(&self, bytes: &[u8]) -> Self {
        Self(self.0, decoded(bytes))
    }
    fn reseed(&mut self, seed: u64) {
        self.1 = Sketch::new(crate::common::spec(self.0), seed);
    }
}

pub fn kll() -> KllSketch<KllFloat<f64>> {
    KllSketch::new(200).unwrap()
}

impl Rival for KllSketch<KllFloat<f64>> {
    fn insert(&mut self, value: f64) {
        self.update(KllFloat::<f64>::new(value).unwrap());
    }
    fn merge(&mut self, other: &Self) {
        Self::merge(self, other);
    }
    fn quantile(&mut self, q: f64) -> f64 {
        Self::quantile(self, q, Inclusive).unwrap().unwrap().into_inner()
    }
    fn encode(&mut self) -> Vec<u8> {
        self.serialize()
    }
    fn decode(&self, bytes: &[u8]) -> Self {
        Self::deserialize(bytes).unwrap()
    }
}

pub fn req() -> ReqSketch<ReqFloat<f64>> {
    ReqSketch::new(12, RankAccuracy::HighRank).unwrap()
}

impl Rival for ReqSketch<ReqFloat<f64>> {
    fn insert(&mut self, value: f64) {
        self.update(ReqFloat::<f64>::new(value).unwrap());
    }
    fn merge(&mut self, other: &Self) {
        Self::merge(self, other).unwrap();
    }
    fn quantile(&mut self, q: f64) -> f64 {
        Self::quantile(self, q, Inclusive).unwrap().unwrap().into_inner()
    }
    fn encode(&mut self) -> Vec<u8> {
        self.serialize()
    }
    fn decode(&self, bytes: &[u8]) -> Self {
        Self::deserialize(bytes).unwrap()
    }
}

impl Rival for DdSketch {
    fn insert(&mut self, value: f64) {
        self.update(value);
    }
    fn merge(&mut self, other: &Self) {
        Self::merge(self, other).unwrap();
    }
    fn quantile(&mut self, q: f64) -> f64 {
        Self::quantile(self, q).unwrap().unwrap()
    }
    fn encode(&mut self) -> Vec<u8> {
        self.serialize()
    }
    fn decode(&self, bytes: &[u8]) -> Self {
        Self::deserialize(bytes).unwrap()
    }
}

impl Rival for sketches_ddsketch::DDSketch {
    fn insert(&mut self, value: f64) {
        self.add(value);
    }
    fn merge(&mut self, other: &Self) {
        Self::merge(self, other).unwrap();
    }
    fn quantile(&mut self, q: f64) -> f64 {
        Self::quantile(self, q).unwrap().unwrap()
    }
    fn encode(&mut self) -> Vec<u8> {
        self.to_java_bytes()
    }
    fn decode(&self, bytes: &[u8]) -> Self {
        Self::from_java_bytes(bytes).unwrap()
    }
}

impl Rival for TDigestMut {
    fn insert(&mut self, value: f64) {
        self.update(value);
    }
    fn merge(&mut self, other: &Self) {
        Self::merge(self, other);
    }
    fn quantile(&mut self, q: f64) -> f64 {
        Self::quantile(self, q).unwrap().unwrap()
    }
    fn encode(&mut self) -> Vec<u8> {
        self.serialize()
    }
    fn decode(&self, bytes: &[u8]) -> Self {
        Self::deserialize(bytes).unwrap()
    }
}

impl Rival for tdigest::TDigest {
    fn insert(&mut self, value: f64) {
        self.push(value);
    }
    fn merge(&mut self, other: &Self) {
        *self = Self::merge_digests(vec![self.clone(), other.clone()]);
    }
    fn merge_all(windows: &[Self]) -> Self {
        Self::merge_digests(windows.to_vec())
    }
    fn quantile(&mut self, q: f64) -> f64 {
        self.estimate_quantile(q).unwrap()
    }
    fn encode(&mut self) -> Vec<u8> {
        self.flush();
        Vec::new()
    }
    fn decode(&self, _: &[u8]) -> Self {
        self.clone()
    }
}
