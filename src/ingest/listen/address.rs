//! Addresses as users write them, and binding to them.

use std::fs;
use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpListener, ToSocketAddrs};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::Context;
use serde::Deserialize;
use socket2::{Domain, SockAddr, Socket, Type};

const ACCEPT_QUEUE: i32 = 4096;

/// `"off"`, one address or path, or a list of them.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(from = "Written")]
pub struct Addresses(Vec<String>);

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected \"off\", an address in quotes, or a list of addresses")]
enum Written {
    One(String),
    Many(Vec<String>),
}

impl From<Written> for Addresses {
    fn from(written: Written) -> Self {
        match written {
            Written::One(address) => Self::one(&address),
            Written::Many(addresses) => addresses.into_iter().collect(),
        }
    }
}

impl FromIterator<String> for Addresses {
    fn from_iter<I: IntoIterator<Item = String>>(addresses: I) -> Self {
        Self(addresses.into_iter().filter(|address| !address.eq_ignore_ascii_case("off")).collect())
    }
}

impl Addresses {
    /// One address, or none for `off`.
    pub fn one(address: &str) -> Self {
        Self::from_iter([address.to_owned()])
    }

    /// Each address.
    pub fn iter(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(String::as_str)
    }
}

/// Listens for TCP, without blocking. `purpose` names the listener in the log and in errors.
pub fn bind_tcp(purpose: &str, address: &str) -> anyhow::Result<TcpListener> {
    bind_network(purpose, address, Type::STREAM).map(Into::into)
}

pub(super) fn bind_network(purpose: &str, address: &str, kind: Type) -> anyhow::Result<Socket> {
    let bind = || {
        // Clients of `localhost` mostly try IPv4.
        let resolved = address
            .to_socket_addrs()?
            .min_by_key(SocketAddr::is_ipv6)
            .ok_or(ErrorKind::NotFound)?;
        let socket = Socket::new(Domain::for_address(resolved), kind, None)?;
        // For UDP this would let a second server share the port, and take part of the traffic.
        socket.set_reuse_address(kind == Type::STREAM)?;
        bind_and_listen(&socket, &resolved.into(), kind)?;
        let bound = socket.local_addr()?.as_socket().unwrap_or(resolved);
        log::info!("{purpose} listening on {bound}");
        Ok(socket)
    };
    let explain = |error: io::Error| match error.kind() {
        ErrorKind::InvalidInput => {
            io::Error::other("expected HOST:PORT, as in 127.0.0.1:8125, or off")
        }
        _ => error,
    };
    bind().map_err(explain).with_context(|| format!("cannot listen for {purpose} on {address}"))
}

/// Removes a unix socket's file when dropped.
pub(super) struct SocketFile(PathBuf);

impl Drop for SocketFile {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

pub(super) fn bind_unix(
    path: PathBuf,
    kind: Type,
    mode: Option<u32>,
) -> anyhow::Result<(Socket, SocketFile)> {
    let purpose = if kind == Type::STREAM { "unix stream" } else { "unix datagram" };
    let bind = || -> io::Result<_> {
        let address = SockAddr::unix(&path)?;
        if is_abandoned(&path, &address, kind) {
            fs::remove_file(&path)?;
        }
        let socket = Socket::new(Domain::UNIX, kind, None)?;
        bind_and_listen(&socket, &address, kind)?;
        let file = SocketFile(path.clone());
        mode.map_or(Ok(()), |mode| fs::set_permissions(&path, fs::Permissions::from_mode(mode)))?;
        log::info!("{purpose} listening on {}", path.display());
        Ok((socket, file))
    };
    bind().with_context(|| format!("cannot listen for {purpose} on {}", path.display()))
}

/// Whether `path` is a socket that a killed server left behind.
fn is_abandoned(path: &Path, address: &SockAddr, kind: Type) -> bool {
    let connect = || Socket::new(Domain::UNIX, kind, None)?.connect(address);
    fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket())
        && connect().is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused)
}

fn bind_and_listen(socket: &Socket, address: &SockAddr, kind: Type) -> io::Result<()> {
    socket.set_nonblocking(true)?;
    socket.bind(address)?;
    if kind == Type::STREAM { socket.listen(ACCEPT_QUEUE) } else { Ok(()) }
}
