//! Whole queries against a real store.
