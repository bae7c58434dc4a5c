//! Settings and parameters that are written as text.

/// Implements `Deserialize` for a type by parsing a string.
macro_rules! deserialize_from_str {
    ($parsed:ty) => {
        impl<'de> serde::Deserialize<'de> for $parsed {
            fn deserialize<D: serde::Deserializer<'de>>(text: D) -> Result<Self, D::Error> {
                String::deserialize(text)?.parse().map_err(serde::de::Error::custom)
            }
        }
    };
}
pub(crate) use deserialize_from_str;
