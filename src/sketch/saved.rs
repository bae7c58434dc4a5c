//! A sketch by itself, as the library's users save it: a version, its stored form, and a checksum.

use super::mergeable::Sketch;
use crate::base::codec::{DecodeError, Reader, checksum, ensure};

const VERSION: u8 = 1;

/// Why bytes could not be read as a [`Sketch`].
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("not a saved sketch: {0}")]
pub struct InvalidSketch(DecodeError);

impl Sketch {
    /// The sketch with its spec, in bytes that every later release reads.
    ///
    /// ```
    /// use sketchd::{Sketch, SketchSpec};
    ///
    /// let mut today = Sketch::new(SketchSpec::default(), 1);
    /// today.extend(&[12.3, 15.0, 480.0]);
    /// let bytes = today.to_bytes();
    ///
    /// let mut week = Sketch::from_bytes(&bytes)?;
    /// week.insert(9.5);
    /// assert_eq!(week.quantile(0.5).map(|median| median.value), Some(12.3));
    /// # Ok::<(), sketchd::InvalidSketch>(())
    /// ```
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = vec![VERSION];
        self.encode(&mut bytes);
        bytes.extend(checksum(&bytes).to_le_bytes());
        bytes
    }

    /// Reads what [`Sketch::to_bytes`] gave. Bytes that are damaged, cut short or followed by others are an error.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, InvalidSketch> {
        let read = || {
            let (body, expected) = bytes.split_last_chunk().ok_or(DecodeError::Truncated)?;
            let mut reader = Reader::new(body);
            ensure(reader.byte()? == VERSION, "it has an unknown version")?;
            let is_whole = checksum(body) == u32::from_le_bytes(*expected);
            ensure(is_whole, "its checksum does not match")?;
            let sketch = Self::decode(&mut reader)?;
            ensure(reader.is_empty(), "other bytes follow it").map(|()| sketch)
        };
        read().map_err(InvalidSketch)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kind_comes_back_and_any_damage_is_refused() {
        for spec in ["kll", "req", "ddsketch", "tdigest", "moments", "iq", "exact"] {
            for count in [0, 3, 2000] {
                let mut sketch = Sketch::new(spec.parse().unwrap(), 1);
                sketch.extend(&Vec::from_iter((1..=count).map(f64::from)));
                let bytes = sketch.to_bytes();
                let loaded = Sketch::from_bytes(&bytes).unwrap();
                assert_eq!(loaded.quantile(0.9), sketch.quantile(0.9), "{count} in {spec}");
                assert!(Sketch::from_bytes(&[&bytes[..], &[0]].concat()).is_err());
                for position in 0..bytes.len() {
                    let mut damaged = bytes.clone();
                    damaged[position] ^= 1;
                    assert!(Sketch::from_bytes(&damaged).is_err());
                    assert!(Sketch::from_bytes(&bytes[..position]).is_err());
                }
            }
        }
    }

    #[test]
    fn the_bytes_of_version_1_are_read() {
        // KLL, three values with no decimal places: 1, and then gaps of 1 and 5.
        let bytes = [1, 0, 3, 0, 2, 1, 5, 55, 40, 50, 242];
        let sketch = Sketch::from_bytes(&bytes).unwrap();
        assert_eq!([0.0, 0.5, 1.0].map(|q| sketch.quantile(q).unwrap().value), [1.0, 2.0, 7.0]);
    }
}
