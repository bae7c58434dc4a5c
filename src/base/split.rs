//! Splits short texts, such as names and tags, at an ASCII byte. On those, `str::split` spends most of its time setting up.

/// As `str::split_once`.
#[inline]
pub fn split_once_at(text: &str, separator: u8) -> Option<(&str, &str)> {
    debug_assert!(separator.is_ascii());
    let position = text.bytes().position(|byte| byte == separator)?;
    Some((&text[..position], &text[position + 1..]))
}

/// As `str::split`.
#[inline]
pub fn split_at_each(text: &str, separator: u8) -> impl Iterator<Item = &str> {
    let mut rest = Some(text);
    std::iter::from_fn(move || {
        let text = rest?;
        let parts = split_once_at(text, separator);
        rest = parts.map(|parts| parts.1);
        Some(parts.map_or(text, |parts| parts.0))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_agree_with_the_standard_library() {
        for text in ["", ",", "a", "a,b", ",é,,東京,"] {
            assert_eq!(split_once_at(text, b','), text.split_once(','));
            assert!(split_at_each(text, b',').eq(text.split(',')), "{text:?}");
        }
    }
}
