//! Reaching another server, and trying again when it is away.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use super::target::Target;
use crate::base::bounded_queue::BoundedQueue;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// A peer that takes nothing for this long is treated as gone.
const WRITE_TIMEOUT: Duration = Duration::from_secs(30);
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

/// Looks `target` up afresh, and connects to the first of its addresses that answers.
pub fn connect(target: &mut Target) -> io::Result<TcpStream> {
    let mut candidates = target.addresses(Duration::ZERO)?.to_vec();
    candidates.sort_by_key(SocketAddr::is_ipv6);
    let mut result = Err(ErrorKind::NotFound.into());
    for candidate in &candidates {
        result =
            result.or_else(|_: io::Error| TcpStream::connect_timeout(candidate, CONNECT_TIMEOUT));
    }
    let stream = result?;
    stream.set_write_timeout(Some(WRITE_TIMEOUT))?;
    Ok(stream)
}

/// Repeats `attempt` until it works, and logs an outage once. False if the server stops first.
pub fn retry<T: Send + 'static>(
    queue: &BoundedQueue<T>,
    address: &str,
    mut attempt: impl FnMut() -> io::Result<()>,
) -> bool {
    let mut pause = FIRST_PAUSE;
    while let Err(error) = attempt() {
        if pause == FIRST_PAUSE {
            log::warn!("cannot send to {address}, and will keep trying: {error}");
        }
        if !queue.pause(pause) {
            log::error!("stopping with data that could not be sent to {address}: {error}");
            return false;
        }
        pause = (pause * 2).min(LONGEST_PAUSE);
    }
    if pause != FIRST_PAUSE {
        log::info!("sending to {address} again");
    }
    true
}
