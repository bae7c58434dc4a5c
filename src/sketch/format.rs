//! The stored form of a sketch, which docs/formats/sketch.md describes.

use super::arithmetic::{MAX_WEIGHT, MIN_WEIGHT};
use super::coins::Coins;
use super::compressed::Compressed;
use super::mergeable::Sketch;
use super::raw_values::{RawValues, Weighting};
use super::runs::{Coding, append_run};
use super::spec::{KINDS, Kind, SketchSpec};
use crate::base::codec::{DecodeError, Reader, ensure, put_number, put_varint};

/// The fields of the first byte.
const KIND_MASK: u8 = 0x07;
const HAS_VARINT_SALT: u8 = 0x08;
const FORM_SHIFT: u8 = 4;
const HAS_PARAMETERS: u8 = 0x40;
const IS_CONVERTED: u8 = 0x80;

/// The form of a compressed sketch. Forms 0 to 2 are raw values, by their [`Weighting`].
const FORM_COMPRESSED: u8 = 3;
/// Fewer values than this are stored without a salt, which would be much of their size.
const SALTED_FROM: usize = 16;

impl Sketch {
    /// Appends the sketch to `out`. The bytes delimit themselves.
    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        self.encode_as(Coding::Blocks, out);
    }

    /// As [`Sketch::encode`], with its runs in `coding`.
    pub(crate) fn encode_as(&self, coding: Coding, out: &mut Vec<u8>) {
        let sketch = self.stored_form();
        let (code, arguments) = sketch.kind.parts();
        let form = sketch
            .compressed
            .as_ref()
            .map_or(sketch.pending.weighting() as u8, |_| FORM_COMPRESSED);
        let has_parameters = arguments != Kind::defaults(code);
        let flag = |is_set: bool, bit: u8| if is_set { bit } else { 0 };
        let has_varint_salt = coding == Coding::Rice && form != FORM_COMPRESSED;
        let flags = flag(has_varint_salt, HAS_VARINT_SALT)
            | flag(has_parameters, HAS_PARAMETERS)
            | flag(sketch.conversion.is_some(), IS_CONVERTED);
        out.push(code as u8 | form << FORM_SHIFT | flags);
        if has_parameters {
            arguments[..KINDS[code].1.len()].iter().for_each(|&value| put_number(out, value));
        }
        if let Some(value_error) = sketch.conversion {
            put_number(out, value_error);
        }
        match &sketch.compressed {
            Some(compressed) => compressed.encode(out, coding),
            None => sketch.pending.encode(out, coding),
        }
        if sketch.is_salted() {
            // Raw values are compacted only along with other windows, whose salts join theirs.
            let coins = sketch.coins;
            let salt = if form == FORM_COMPRESSED { coins.salt() } else { coins.short_salt() };
            if has_varint_salt {
                put_varint(out, salt.into());
            } else {
                out.extend_from_slice(&salt.to_le_bytes());
            }
        }
    }

    /// Reads one sketch, and refuses any on which a later call could fail.
    pub(crate) fn decode(reader: &mut Reader) -> Result<Self, DecodeError> {
        let header = reader.byte()?;
        let kind = read_kind(reader, header)?;
        let mut sketch = Self::with_coins(kind, Coins::from_salt(0));
        if header & IS_CONVERTED != 0 {
            ensure(matches!(kind, Kind::Kll(_)), "a converted sketch is not KLL")?;
            sketch.conversion = Some(reader.number_in(0.0, f64::INFINITY)?);
        }
        let forms = [Weighting::One, Weighting::Common, Weighting::PerValue];
        match forms.get(usize::from(header >> FORM_SHIFT & 3)) {
            Some(&weighting) => {
                sketch.pending = RawValues::decode(reader, weighting, kind.exact_limit())?
            }
            None => sketch.compressed = Some(Compressed::decode(kind, reader)?),
        }
        if sketch.is_salted() {
            sketch.coins = Coins::from_salt(read_salt(reader, header)?);
        }
        Ok(sketch)
    }

    /// Appends the values of a stored sketch of the default spec that has each of them, and gives the weight
    /// that they share. `None` for any other sketch, of which `reader` is then left in the middle.
    #[inline]
    pub(crate) fn read_plain(
        reader: &mut Reader,
        values: &mut Vec<f64>,
    ) -> Result<Option<f64>, DecodeError> {
        let (kind, header) = (SketchSpec::default().0, reader.byte()?);
        let is_form = |weighting: Weighting| {
            header & !HAS_VARINT_SALT == kind.parts().0 as u8 | (weighting as u8) << FORM_SHIFT
        };
        let is_weighted = is_form(Weighting::Common);
        if !is_weighted && !is_form(Weighting::One) {
            return Ok(None);
        }
        let len = reader.count(kind.exact_limit())?;
        append_run(reader, len, values)?;
        let weight = if is_weighted { reader.number_in(MIN_WEIGHT, MAX_WEIGHT)? } else { 1.0 };
        if len >= SALTED_FROM {
            read_salt(reader, header)?;
        }
        Ok(Some(weight).filter(|_| len > 0))
    }

    fn is_salted(&self) -> bool {
        self.compressed.is_some() || self.pending.len() >= SALTED_FROM
    }
}

#[inline]
fn read_salt(reader: &mut Reader, header: u8) -> Result<u16, DecodeError> {
    if header & HAS_VARINT_SALT != 0 {
        return Ok(reader.count(u16::MAX.into())? as u16);
    }
    Ok(u16::from_le_bytes([reader.byte()?, reader.byte()?]))
}

fn read_kind(reader: &mut Reader, header: u8) -> Result<Kind, DecodeError> {
    let code = usize::from(header & KIND_MASK);
    ensure(code < KINDS.len(), "a sketch is of an unknown kind")?;
    let mut arguments = Kind::defaults(code);
    if header & HAS_PARAMETERS != 0 {
        for (argument, parameter) in arguments.iter_mut().zip(KINDS[code].1) {
            *argument = reader.number()?;
            ensure(parameter.allows(*argument), "a sketch's parameter is out of range")?;
        }
    }
    Ok(Kind::from_parts(code, arguments))
}
