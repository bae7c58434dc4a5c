//! Takes datagrams out of a socket that is about to overflow, and holds them until they can be read.
//!
//! Copying a datagram costs a small part of what its lines do while their series are new, as all are at a start.

use std::collections::VecDeque;

use socket2::Socket;

use super::receive::Datagrams;

/// About what a held datagram costs besides its bytes.
const OVERHEAD: usize = 32;

/// Datagrams in order of arrival. All came before any that the socket still has.
pub struct Backlog {
    datagrams: VecDeque<Box<[u8]>>,
    bytes: usize,
    max_bytes: usize,
}

impl Backlog {
    /// It stops taking datagrams at `max_bytes`, and the kernel then drops and counts what does not fit.
    pub fn new(max_bytes: usize) -> Self {
        Self { datagrams: VecDeque::new(), bytes: 0, max_bytes }
    }

    /// Empties `socket` as far as there is room, by way of `buffers`.
    pub fn take_from(&mut self, socket: &Socket, buffers: &mut Datagrams) {
        while self.bytes < self.max_bytes && buffers.receive(socket).is_ok() {
            for (datagram, _) in buffers.iter() {
                self.bytes += datagram.len() + OVERHEAD;
                self.datagrams.push_back(datagram.into());
            }
            if !buffers.is_full() {
                return;
            }
        }
    }

    /// Moves the oldest datagrams to `buffers`. False if there are none.
    pub fn give_to(&mut self, buffers: &mut Datagrams) -> bool {
        if self.datagrams.is_empty() {
            self.datagrams.shrink_to_fit();
            return false;
        }
        let oldest = std::iter::from_fn(|| self.datagrams.pop_front());
        buffers.fill_from(oldest.inspect(|datagram| self.bytes -= datagram.len() + OVERHEAD));
        true
    }
}

#[cfg(test)]
mod tests {
    use std::net::UdpSocket;

    use super::super::tuning::{is_half_full, request_buffer};
    use super::*;

    #[test]
    fn it_holds_up_to_its_limit_and_keeps_the_order() {
        let [receiver, sender] = [0, 1].map(|_| UdpSocket::bind("127.0.0.1:0").unwrap());
        sender.connect(receiver.local_addr().unwrap()).unwrap();
        receiver.set_nonblocking(true).unwrap();
        let (socket, mut buffers) = (Socket::from(receiver), Datagrams::new());
        request_buffer(&socket, 128 << 10).unwrap();
        assert!(!is_half_full(&socket));
        let mut sent = Vec::new();
        while sent.len() < 100 || cfg!(linux_calls) && !is_half_full(&socket) {
            sent.push(format!("a:{}|g", sent.len()).into_bytes());
            sender.send(&sent[sent.len() - 1]).unwrap();
        }

        let (mut backlog, mut read) = (Backlog::new(40 * OVERHEAD), Vec::new());
        backlog.take_from(&socket, &mut buffers);
        assert_eq!(backlog.datagrams.len(), 64);
        while backlog.give_to(&mut buffers) {
            read.extend(buffers.iter().map(|(datagram, _)| datagram.to_vec()));
            backlog.take_from(&socket, &mut buffers);
        }
        assert_eq!((read, backlog.bytes), (sent, 0));
    }
}
