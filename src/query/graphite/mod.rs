//! Graphite's targets and functions.
