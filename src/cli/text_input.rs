//! Opens users' text files, however they were saved.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;

use anyhow::Context;
use encoding_rs::{Encoding, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

/// Opens `path`, or standard input for none or `-`, and [decodes](decode) it.
pub fn open(path: Option<&Path>) -> anyhow::Result<impl BufRead + use<>> {
    let name = path.unwrap_or(Path::new("-"));
    let open = || -> io::Result<Box<dyn Read>> {
        if name == Path::new("-") {
            Ok(Box::new(io::stdin()))
        } else {
            Ok(Box::new(File::open(name)?))
        }
    };
    open().and_then(decode).with_context(|| format!("cannot read {}", name.display()))
}

/// Drops a byte-order mark and turns UTF-16 into UTF-8. Any other bytes pass as they are.
pub fn decode<R: Read>(source: R) -> io::Result<impl BufRead + use<R>> {
    let mut source = BufReader::new(source);
    let encoding = unmarked_utf16(source.fill_buf()?);
    let mut decoder = DecodeReaderBytesBuilder::new();
    decoder.encoding(encoding).bom_override(true).strip_bom(true).utf8_passthru(encoding.is_none());
    Ok(BufReader::with_capacity(64 << 10, decoder.build(source)))
}

/// Text that starts with ASCII has a zero in every other byte when it is UTF-16.
fn unmarked_utf16(start: &[u8]) -> Option<&'static Encoding> {
    match start {
        [1..=255, 0, 1..=255, 0, ..] => Some(UTF_16LE),
        [0, 1..=255, 0, 1..=255, ..] => Some(UTF_16BE),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_unicode_form_reads_the_same() {
        let text = "12\r\né";
        for marked in [text.to_owned(), format!("\u{feff}{text}")] {
            let little = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big = marked.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [little, big, marked.into_bytes()] {
                assert_eq!(
                    io::read_to_string(decode(&bytes[..]).unwrap()).unwrap(),
                    text,
                    "{bytes:?}"
                );
            }
        }
    }
}
