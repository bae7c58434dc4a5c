//! What a timer's values measure.

/// A timer's unit. It is no part of the series' identity: the latest one sent holds for all its windows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Unit {
    /// Sent as `ms`, or stored before units were.
    #[default]
    Milliseconds,
    /// Sent as `h` or `d`, which name no unit.
    None,
}
