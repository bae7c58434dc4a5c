//! Sizes and watches a socket's buffer, and schedules its threads.
#![allow(unsafe_code, reason = "SO_MEMINFO and sched_setattr have no safe wrappers")]

use std::io;

use socket2::Socket;

/// Asks for a receive buffer, past the system's limit if the process may. Gives the size granted.
pub fn request_buffer(socket: &Socket, bytes: usize) -> io::Result<usize> {
    let bytes = bytes.min(i32::MAX as usize / 2);
    #[cfg(linux_calls)]
    {
        if rustix::net::sockopt::set_socket_recv_buffer_size_force(socket, bytes).is_err() {
            socket.set_recv_buffer_size(bytes)?;
        }
        // Linux reports double, having added room for its own bookkeeping.
        Ok(socket.recv_buffer_size()? / 2)
    }
    #[cfg(not(linux_calls))]
    {
        // Other systems refuse a size over their limit, and do not cap it.
        let _ = (0..8).find(|halvings| socket.set_recv_buffer_size(bytes >> halvings).is_ok());
        socket.recv_buffer_size()
    }
}

/// Whether the receive buffer of a UDP socket is known to be over half full. Only Linux tells.
pub fn is_half_full(socket: &Socket) -> bool {
    // The bytes in use, and the buffer's size.
    let mut figures = [0_u32; 2];
    #[cfg(linux_calls)]
    {
        use std::os::fd::AsRawFd;

        let (place, mut length) = (figures.as_mut_ptr(), size_of_val(&figures) as libc::socklen_t);
        let (level, name) = (libc::SOL_SOCKET, libc::SO_MEMINFO);
        // SAFETY: the call writes at most `length` bytes to `figures`, and none if it fails.
        unsafe { libc::getsockopt(socket.as_raw_fd(), level, name, place.cast(), &raw mut length) };
    }
    #[cfg(not(linux_calls))]
    let _ = (socket, &mut figures);
    figures[0] > figures[1] / 2
}

/// Lets the calling thread take its core from another as soon as it wakes, and not at the scheduler's next tick.
///
/// A small socket buffer fills before that tick. Linux heeds the request from 6.12 on, and it needs no privilege.
pub fn request_short_time_slices() {
    #[cfg(linux_calls)]
    {
        const SLICE_NANOSECONDS: u64 = 400_000;
        let size = size_of::<libc::sched_attr>();
        // SAFETY: it is a plain C struct, for which all zeros is a valid value. The calls use no more
        // of it than its size, and change only how this thread is scheduled.
        unsafe {
            let mut attributes: libc::sched_attr = std::mem::zeroed();
            if libc::syscall(libc::SYS_sched_getattr, 0, &raw mut attributes, size, 0) == 0
                && attributes.sched_policy == libc::SCHED_OTHER as u32
            {
                attributes.sched_runtime = SLICE_NANOSECONDS;
                libc::syscall(libc::SYS_sched_setattr, 0, &raw const attributes, 0);
            }
        }
    }
}
