//! Quantile algorithms and their encodings. No I/O and no clock.

pub mod stream;
