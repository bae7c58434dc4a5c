//! Sockets: listening, connecting, and the HTTP client.

pub mod address;
mod connect;
pub mod http_client;
mod target;

pub use address::{Addresses, SocketFile, bind_network, bind_tcp, bind_unix};
pub use connect::{connect, retry};
pub use http_client::{Endpoint, variable};
pub use target::Target;
