//! Sockets: listening, connecting, and the HTTP client.

mod address;
mod connect;
mod http_client;
mod target;

pub use address::{Addresses, KEEPALIVE, SocketFile, accept, bind_network, bind_tcp, bind_unix};
pub use connect::{backoff, connect, retry};
pub use http_client::{Endpoint, read_token, variable};
pub use target::Target;
