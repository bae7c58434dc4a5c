//! Passes every packet on to other statsd servers, unparsed.

use std::io::{self, ErrorKind, Write};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use memchr::{memchr, memrchr};

use super::settings::{RepeaterProtocol, RepeaterSettings};
use crate::base::BoundedQueue;
use crate::base::net::{Target, connect, retry};

/// The limit on each target's queue.
const MAX_QUEUED_BYTES: usize = 32 << 20;
const MAX_DATAGRAM_BYTES: usize = 65_507;
const LOOK_UP_EVERY: Duration = Duration::from_secs(60);

type Packets = BoundedQueue<Vec<u8>>;

/// Starts a queue and a thread for each target, so that none holds up another.
pub fn start(settings: &RepeaterSettings) -> io::Result<Vec<Arc<Packets>>> {
    let protocol = settings.protocol;
    let max_bytes = settings.max_datagram.unwrap_or(usize::MAX).min(MAX_DATAGRAM_BYTES);
    let start_one = |address: &str| {
        let target = Target::new(address);
        BoundedQueue::start("repeater", MAX_QUEUED_BYTES, move |packets| match protocol {
            RepeaterProtocol::Tcp => repeat_lines(packets, target),
            _ => {
                let prefer_ipv6 = protocol == RepeaterProtocol::Udp6;
                repeat_datagrams(packets, target, prefer_ipv6, LOOK_UP_EVERY, max_bytes)
            }
        })
    };
    settings.addresses.iter().filter_map(|address| address.get()).map(start_one).collect()
}

fn repeat_lines(packets: &Packets, mut target: Target) {
    let (name, mut connection) = (target.name().to_owned(), None);
    while let Some(mut packet) = packets.pop() {
        packet.push(b'\n');
        let send = || {
            let open = connection.take().filter(is_open);
            let mut stream = open.map_or_else(|| connect(&mut target), Ok)?;
            stream.write_all(&packet)?;
            connection = Some(stream);
            Ok(())
        };
        if !retry(packets, &name, send) {
            return;
        }
    }
}

/// Whether the peer is still there. The first write to one that has closed would succeed, and be lost.
fn is_open(stream: &TcpStream) -> bool {
    use rustix::net::{RecvFlags, recv};
    match recv(stream, &mut [0_u8; 256], RecvFlags::DONTWAIT) {
        Ok((_, length)) => length > 0,
        Err(error) => error.kind() == ErrorKind::WouldBlock,
    }
}

fn repeat_datagrams(
    packets: &Packets,
    mut target: Target,
    prefer_ipv6: bool,
    max_age: Duration,
    max_bytes: usize,
) {
    let name = target.name().to_owned();
    let mut route: Option<(UdpSocket, SocketAddr)> = None;
    while let Some(packet) = packets.pop() {
        for datagram in datagrams(&packet, max_bytes) {
            if datagram.len() > MAX_DATAGRAM_BYTES {
                packets.note_dropped(1, "a line is too long for a datagram");
                continue;
            }
            let send = || {
                // There is no route after a failure, which may mean that the target has moved.
                let max_age = if route.is_some() { max_age } else { Duration::ZERO };
                let addresses = target.addresses(max_age)?.iter();
                let address = addresses.min_by_key(|address| address.is_ipv6() != prefer_ipv6);
                let address = *address.ok_or(ErrorKind::NotFound)?;
                let socket = match route.take() {
                    Some((socket, earlier)) if earlier == address => socket,
                    _ => socket_for(address)?,
                };
                socket.send_to(datagram, address)?;
                route = Some((socket, address));
                Ok(())
            };
            if !retry(packets, &name, send) {
                return;
            }
        }
    }
}

fn socket_for(target: SocketAddr) -> io::Result<UdpSocket> {
    let source = match target.ip() {
        ip if ip.is_loopback() => ip,
        ip if ip.is_ipv6() => Ipv6Addr::UNSPECIFIED.into(),
        _ => Ipv4Addr::UNSPECIFIED.into(),
    };
    let socket = UdpSocket::bind((source, 0))?;
    // macOS sends no datagram that is larger than this buffer.
    #[cfg(not(linux_calls))]
    socket2::SockRef::from(&socket).set_send_buffer_size(2 * MAX_DATAGRAM_BYTES)?;
    Ok(socket)
}

/// The packet, cut between lines into pieces of up to `max_bytes`. A longer line is a piece of its own.
fn datagrams(mut packet: &[u8], max_bytes: usize) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let mut end = packet.len();
        if end > max_bytes {
            let line_feed = memrchr(b'\n', &packet[..max_bytes]).or_else(|| memchr(b'\n', packet));
            end = line_feed.map_or(end, |at| at + 1);
        }
        packet.split_off(..end).filter(|piece| !piece.is_empty())
    })
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader};
    use std::net::TcpListener;
    use std::sync::atomic::{AtomicBool, Ordering};
    use std::time::Instant;

    use super::*;

    const DEADLINE: Duration = Duration::from_secs(60);

    /// A name that can be looked up only once.
    fn failing_name(address: SocketAddr) -> Target {
        let has_answered = AtomicBool::new(false);
        Target::with_resolver("statsd.test:1", move |_| {
            match has_answered.swap(true, Ordering::Relaxed) {
                false => Ok(vec![address]),
                true => Err(io::Error::other("no name server")),
            }
        })
    }

    #[test]
    fn datagrams_go_on_without_a_name_server_and_an_overlong_line_is_counted() {
        let receiver = UdpSocket::bind("127.0.0.1:0").unwrap();
        receiver.set_read_timeout(Some(DEADLINE)).unwrap();
        let target = failing_name(receiver.local_addr().unwrap());
        let run = move |packets: &Packets| {
            repeat_datagrams(packets, target, false, Duration::ZERO, MAX_DATAGRAM_BYTES)
        };
        let packets = BoundedQueue::start("test", MAX_QUEUED_BYTES, run).unwrap();
        packets.push(format!("a\n{}\nb", "x".repeat(MAX_DATAGRAM_BYTES)).into_bytes(), 0);
        packets.push(b"c".to_vec(), 0);
        for expected in ["a\n", "b", "c"] {
            let mut buffer = [0; 16];
            let length = receiver.recv(&mut buffer).unwrap();
            assert_eq!(&buffer[..length], expected.as_bytes());
        }
        packets.close(Instant::now() + DEADLINE);
        assert_eq!(packets.dropped(), 1);
    }

    #[test]
    fn a_stream_is_connected_again_without_a_name_server() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let mut target = failing_name(listener.local_addr().unwrap());
        drop((connect(&mut target).unwrap(), listener.accept().unwrap()));
        let run = move |packets: &Packets| repeat_lines(packets, target);
        let packets = BoundedQueue::start("test", MAX_QUEUED_BYTES, run).unwrap();
        packets.push(b"a:1|c".to_vec(), 0);
        packets.close(Instant::now() + DEADLINE);
        listener.set_nonblocking(true).unwrap();
        let mut lines = BufReader::new(listener.accept().unwrap().0).lines();
        assert_eq!(lines.next().unwrap().unwrap(), "a:1|c");
    }
}
