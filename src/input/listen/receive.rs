//! Receives many datagrams in one system call.
#![allow(unsafe_code, reason = "recvmmsg has no safe wrapper that reuses its buffers")]

use std::io::{self, ErrorKind, Read};

use socket2::Socket;

/// The most datagrams taken at once. More would push each other out of the cache before they are read.
const AT_ONCE: usize = 32;
/// Holds any UDP datagram with bytes to spare, so a full buffer means a longer one was cut.
/// Not a power of two, or every buffer would compete for the same cache sets.
const BUFFER_BYTES: usize = (64 << 10) + 1472;

/// Buffers for the datagrams of one system call. Only the pages that datagrams reach take memory.
pub struct Datagrams {
    bytes: Vec<u8>,
    lengths: Vec<usize>,
}

impl Datagrams {
    pub fn new() -> Self {
        Self { bytes: vec![0; AT_ONCE * BUFFER_BYTES], lengths: Vec::with_capacity(AT_ONCE) }
    }

    /// How many datagrams the last receive took.
    pub fn len(&self) -> usize {
        self.lengths.len()
    }

    /// Whether the last receive took as many as it can, so that more may be waiting.
    pub fn is_full(&self) -> bool {
        self.len() == AT_ONCE
    }

    /// Each datagram, and whether it was cut short.
    pub fn iter(&self) -> impl Iterator<Item = (&[u8], bool)> {
        let buffers = self.bytes.chunks_exact(BUFFER_BYTES).zip(&self.lengths);
        buffers.map(|(buffer, &length)| (&buffer[..length], length == BUFFER_BYTES))
    }

    /// Replaces the datagrams with the first of some that were received before.
    pub fn fill_from(&mut self, datagrams: impl Iterator<Item = impl AsRef<[u8]>>) {
        self.lengths.clear();
        for (buffer, datagram) in self.bytes.chunks_exact_mut(BUFFER_BYTES).zip(datagrams) {
            let datagram = datagram.as_ref();
            buffer[..datagram.len()].copy_from_slice(datagram);
            self.lengths.push(datagram.len());
        }
    }

    /// Replaces the datagrams with what `socket`, which must not block, holds now.
    #[cfg(linux_calls)]
    pub fn receive(&mut self, socket: &Socket) -> io::Result<()> {
        use std::os::fd::AsRawFd;

        self.lengths.clear();
        // SAFETY: both are plain C structs, for which all zeros is a valid value.
        let (mut vectors, mut headers): ([libc::iovec; AT_ONCE], [libc::mmsghdr; AT_ONCE]) =
            unsafe { std::mem::zeroed() };
        for ((buffer, vector), header) in
            self.bytes.chunks_exact_mut(BUFFER_BYTES).zip(&mut vectors).zip(&mut headers)
        {
            *vector = libc::iovec { iov_base: buffer.as_mut_ptr().cast(), iov_len: buffer.len() };
            header.msg_hdr.msg_iov = vector;
            header.msg_hdr.msg_iovlen = 1;
        }
        // SAFETY: each of the AT_ONCE headers points to one vector, and each vector to its own buffer
        // with that buffer's length. All of them outlive the call, and nothing else uses them during it.
        let count = unsafe {
            libc::recvmmsg(
                socket.as_raw_fd(),
                headers.as_mut_ptr(),
                AT_ONCE as _,
                0,
                std::ptr::null_mut(),
            )
        };
        let Ok(count) = usize::try_from(count) else {
            return nothing_or(io::Error::last_os_error());
        };
        self.lengths.extend(headers[..count].iter().map(|header| header.msg_len as usize));
        Ok(())
    }

    /// Replaces the datagrams with what `socket`, which must not block, holds now.
    #[cfg(not(linux_calls))]
    pub fn receive(&mut self, socket: &Socket) -> io::Result<()> {
        self.receive_one_by_one(socket)
    }

    #[cfg_attr(linux_calls, allow(dead_code, reason = "there it is only used by the test"))]
    fn receive_one_by_one(&mut self, mut socket: &Socket) -> io::Result<()> {
        self.lengths.clear();
        for buffer in self.bytes.chunks_exact_mut(BUFFER_BYTES) {
            match socket.read(buffer) {
                Ok(length) => self.lengths.push(length),
                Err(error) => return nothing_or(error),
            }
        }
        Ok(())
    }
}

fn nothing_or(error: io::Error) -> io::Result<()> {
    if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) {
        Ok(())
    } else {
        Err(error)
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::net::UnixDatagram;

    use super::*;

    #[test]
    fn both_paths_take_the_same_datagrams() {
        let sent = [
            vec![],
            b"a:1|c".to_vec(),
            vec![b'x'; 65_527],
            vec![b'y'; BUFFER_BYTES + 1],
            b"b:2|c".to_vec(),
        ];
        let expected: Vec<_> = sent
            .iter()
            .map(|bytes| (&bytes[..bytes.len().min(BUFFER_BYTES)], bytes.len() > 65_536))
            .collect();
        for receive in [Datagrams::receive, Datagrams::receive_one_by_one] {
            let (sender, receiver) = UnixDatagram::pair().unwrap();
            receiver.set_nonblocking(true).unwrap();
            for datagram in &sent {
                sender.send(datagram).unwrap();
            }
            let (socket, mut datagrams) = (Socket::from(receiver), Datagrams::new());
            receive(&mut datagrams, &socket).unwrap();
            assert_eq!(datagrams.iter().collect::<Vec<_>>(), expected);
            receive(&mut datagrams, &socket).unwrap();
            assert_eq!(datagrams.len(), 0);
        }
    }
}
