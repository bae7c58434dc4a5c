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
        result = TcpStream::connect_timeout(candidate, CONNECT_TIMEOUT);
        if result.is_ok() {
            break;
        }
    }
    let stream = result?;
    stream.set_write_timeout(Some(WRITE_TIMEOUT))?;
    Ok(stream)
}

/// Exponential back-off: `first`, doubled for each of the earlier `failures` in a row, up to `longest`.
pub fn backoff(first: Duration, longest: Duration, failures: u32) -> Duration {
    first.saturating_mul(2_u32.saturating_pow(failures)).min(longest)
}

/// Repeats `attempt` until it works, and logs an outage once. False if the server stops first.
pub fn retry<T: Send + 'static>(
    queue: &BoundedQueue<T>,
    address: &str,
    mut attempt: impl FnMut() -> io::Result<()>,
) -> bool {
    let mut failures = 0;
    while let Err(error) = attempt() {
        if failures == 0 {
            log::warn!("cannot send to {address}, and will keep trying: {error}");
        }
        if !queue.pause(backoff(FIRST_PAUSE, LONGEST_PAUSE, failures)) {
            log::error!("stopping with data that could not be sent to {address}: {error}");
            return false;
        }
        failures = failures.saturating_add(1);
    }
    if failures > 0 {
        log::info!("sending to {address} again");
    }
    true
}
