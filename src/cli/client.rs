//! The HTTP client that commands reach a server with.
