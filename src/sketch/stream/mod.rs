//! Algorithms that follow one stream and cannot merge.
