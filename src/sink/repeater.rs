//! Passes every packet on to other statsd servers, unparsed.

use std::io::{self, ErrorKind, Write};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream, ToSocketAddrs, UdpSocket};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::link::{connect, persist};
use super::outbox::Outbox;
use super::settings::{RepeaterProtocol, RepeaterSettings};

/// For each target.
const MAX_QUEUED_BYTES: usize = 32 << 20;
const MAX_DATAGRAM_BYTES: usize = 65_507;
const LOOK_UP_EVERY: Duration = Duration::from_secs(60);

type Packets = Outbox<Vec<u8>>;

/// Starts a queue and a thread for each target, so that none holds up another.
pub fn start(settings: &RepeaterSettings) -> io::Result<Vec<Arc<Packets>>> {
    let protocol = settings.protocol;
    let start_one = |address: &str| {
        let address = address.to_owned();
        Outbox::start("repeater", MAX_QUEUED_BYTES, move |packets| match protocol {
            RepeaterProtocol::Tcp => repeat_lines(packets, &address),
            _ => repeat_datagrams(packets, &address, protocol == RepeaterProtocol::Udp6),
        })
    };
    settings.addresses.iter().filter_map(|address| address.get()).map(start_one).collect()
}

fn repeat_lines(packets: &Packets, address: &str) {
    let mut connection = None;
    while let Some(mut packet) = packets.pop() {
        packet.push(b'\n');
        let send = || {
            let open = connection.take().filter(is_open);
            let mut stream = open.map_or_else(|| connect(address), Ok)?;
            stream.write_all(&packet)?;
            connection = Some(stream);
            Ok(())
        };
        if !persist(packets, address, send) {
            return;
        }
    }
}

/// The first write to a peer that has closed succeeds, and is lost.
fn is_open(stream: &TcpStream) -> bool {
    use rustix::net::{RecvFlags, recv};
    match recv(stream, &mut [0_u8; 256], RecvFlags::DONTWAIT) {
        Ok((_, length)) => length > 0,
        Err(error) => error.kind() == ErrorKind::WouldBlock,
    }
}

fn repeat_datagrams(packets: &Packets, address: &str, prefer_ipv6: bool) {
    let mut route: Option<(UdpSocket, SocketAddr, Instant)> = None;
    while let Some(packet) = packets.pop() {
        let send = || {
            let fresh = route.take().filter(|(.., since)| since.elapsed() < LOOK_UP_EVERY);
            let (socket, target, since) =
                fresh.map_or_else(|| look_up(address, prefer_ipv6), Ok)?;
            for datagram in datagrams(&packet) {
                socket.send_to(datagram, target)?;
            }
            route = Some((socket, target, since));
            Ok(())
        };
        if !persist(packets, address, send) {
            return;
        }
    }
}

fn look_up(address: &str, prefer_ipv6: bool) -> io::Result<(UdpSocket, SocketAddr, Instant)> {
    let target = address.to_socket_addrs()?.min_by_key(|target| target.is_ipv6() != prefer_ipv6);
    let target = target.ok_or(ErrorKind::NotFound)?;
    let source = match target.ip() {
        ip if ip.is_loopback() => ip,
        ip if ip.is_ipv6() => Ipv6Addr::UNSPECIFIED.into(),
        _ => Ipv4Addr::UNSPECIFIED.into(),
    };
    Ok((UdpSocket::bind((source, 0))?, target, Instant::now()))
}

/// The packet, or its lines if it came from a stream and no datagram can hold it.
fn datagrams(packet: &[u8]) -> impl Iterator<Item = &[u8]> {
    let is_too_long = packet.len() > MAX_DATAGRAM_BYTES;
    let pieces = packet.split_inclusive(move |&byte| is_too_long && byte == b'\n');
    pieces.filter(|piece| piece.len() <= MAX_DATAGRAM_BYTES)
}
