//! Addresses as users write them, and listening on them.

use std::fs;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, ToSocketAddrs};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Context;
use serde::Deserialize;
use socket2::{Domain, SockAddr, Socket, TcpKeepalive, Type};

/// Clients may stay silent for ever, so only keepalive probes find those whose host has gone.
pub const KEEPALIVE: TcpKeepalive = TcpKeepalive::new().with_time(Duration::from_secs(300));

const ACCEPT_QUEUE: i32 = 4096;
/// The default mode of a systemd service's unix sockets. Its clients are other users, who can reach
/// its loopback ports anyway.
const SERVICE_MODE: u32 = 0o666;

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

    pub fn iter(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(String::as_str)
    }
}

/// Listens for TCP, without blocking. `purpose` names the listener in the log and in errors.
pub fn bind_tcp(purpose: &str, addresses: &Addresses) -> anyhow::Result<Vec<TcpListener>> {
    Ok(bind_network(purpose, addresses, Type::STREAM)?.into_iter().map(Into::into).collect())
}

/// Binds a socket to each address. `[::]` takes IPv4 too, whatever the host's default is, unless
/// the list has an IPv4 address with the same port.
pub fn bind_network(
    purpose: &str,
    addresses: &Addresses,
    kind: Type,
) -> anyhow::Result<Vec<Socket>> {
    let context = |address: &str| format!("cannot listen for {purpose} on {address}");
    let resolved = addresses.iter().map(|it| resolve(it).with_context(|| context(it)));
    let resolved = resolved.collect::<anyhow::Result<Vec<_>>>()?;
    let has_ipv4_on = |port| resolved.iter().any(|it| it.is_ipv4() && it.port() == port);
    let bind = |address: SocketAddr| -> io::Result<Socket> {
        let socket = Socket::new(Domain::for_address(address), kind, None)?;
        if address.is_ipv6() {
            let is_shared = address.port() != 0 && has_ipv4_on(address.port());
            socket.set_only_v6(address.ip().is_unspecified() && is_shared)?;
        }
        // For UDP this would let a second server share the port, and take part of the traffic.
        socket.set_reuse_address(kind == Type::STREAM)?;
        bind_and_listen(&socket, &address.into(), kind)?;
        let bound = socket.local_addr()?.as_socket().unwrap_or(address);
        log::info!("{purpose} listening on {bound}");
        Ok(socket)
    };
    let pairs = addresses.iter().zip(&resolved);
    pairs.map(|(written, &address)| bind(address).with_context(|| context(written))).collect()
}

/// Repeats `attempt` until it accepts a connection. It pauses after a failure, since the usual cause,
/// a lack of file descriptors, lasts a while.
pub async fn accept<T, F: Future<Output = io::Result<T>>>(
    what: &str,
    attempt: impl Fn() -> F,
) -> T {
    loop {
        match attempt().await {
            Ok(connection) => return connection,
            Err(error) => log::warn!("cannot accept {what}: {error}"),
        }
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}

/// `:PORT` is every interface, as in Go.
fn resolve(address: &str) -> io::Result<SocketAddr> {
    if let Some(Ok(port)) = address.strip_prefix(':').map(str::parse::<u16>) {
        let has_ipv6 = Socket::new(Domain::IPV6, Type::DGRAM, None).is_ok();
        let any: IpAddr =
            if has_ipv6 { Ipv6Addr::UNSPECIFIED.into() } else { Ipv4Addr::UNSPECIFIED.into() };
        return Ok((any, port).into());
    }
    let candidates = address.to_socket_addrs().map_err(|error| match error.kind() {
        ErrorKind::InvalidInput => {
            io::Error::other("expected HOST:PORT, as in 127.0.0.1:8125, or off")
        }
        _ => error,
    })?;
    // Clients of `localhost` mostly try IPv4.
    Ok(candidates.min_by_key(SocketAddr::is_ipv6).ok_or(ErrorKind::NotFound)?)
}

/// Removes a unix socket's file when dropped.
pub struct SocketFile(PathBuf);

impl Drop for SocketFile {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

/// Binds a unix socket at `path`, in place of any that a killed server left there.
pub fn bind_unix(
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
        if let Some(mode) = mode.or(is_in_runtime_directory(&path).then_some(SERVICE_MODE)) {
            fs::set_permissions(&path, fs::Permissions::from_mode(mode))?;
        }
        log::info!("{purpose} listening on {}", path.display());
        Ok((socket, file))
    };
    bind().with_context(|| format!("cannot listen for {purpose} on {}", path.display()))
}

/// Whether `path` is directly in a directory that systemd made for this service's sockets.
fn is_in_runtime_directory(path: &Path) -> bool {
    let Some(directories) = std::env::var_os("RUNTIME_DIRECTORY") else { return false };
    let Some(Ok(parent)) = path.parent().map(fs::canonicalize) else { return false };
    std::env::split_paths(&directories).flat_map(fs::canonicalize).any(|it| it == parent)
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
