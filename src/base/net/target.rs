//! The addresses of a backend's name, which outlast an outage of the name service.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};

/// How long sending waits for a look-up when it has earlier addresses to use.
const LOOK_UP_TIMEOUT: Duration = Duration::from_millis(250);

type Answer = io::Result<Vec<SocketAddr>>;

/// A `HOST:PORT`, and the last addresses that it had.
pub struct Target {
    name: String,
    resolver: Arc<dyn Fn(&str) -> Answer + Send + Sync>,
    known: Vec<SocketAddr>,
    asked_at: Option<Instant>,
    /// A look-up that is still running.
    pending: Option<Receiver<Answer>>,
    is_failing: bool,
}

impl Target {
    pub fn new(name: &str) -> Self {
        Self::with_resolver(name, |name| name.to_socket_addrs().map(Iterator::collect))
    }

    pub fn with_resolver(
        name: &str,
        resolver: impl Fn(&str) -> Answer + Send + Sync + 'static,
    ) -> Self {
        Self {
            name: name.to_owned(),
            resolver: Arc::new(resolver),
            known: Vec::new(),
            asked_at: None,
            pending: None,
            is_failing: false,
        }
    }

    /// The `HOST:PORT`, as it was configured.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The addresses, looked up again if they are older than `max_age`. An error only while no
    /// look-up has ever worked.
    pub fn addresses(&mut self, max_age: Duration) -> io::Result<&[SocketAddr]> {
        if self.known.is_empty() {
            self.asked_at = Some(Instant::now());
            self.known = require_any((self.resolver)(&self.name))?;
        } else if let Some(answer) = self.refresh(max_age) {
            match require_any(answer) {
                Ok(addresses) => (self.known, self.is_failing) = (addresses, false),
                Err(error) if !self.is_failing => {
                    self.is_failing = true;
                    let name = &self.name;
                    log::warn!("cannot look up {name}, so its last address stays in use: {error}");
                }
                Err(_) => {}
            }
        }
        Ok(&self.known)
    }

    /// The answer of a new look-up, if one has ended. It runs on a thread of its own, because a
    /// name server that is away takes many seconds to time out.
    fn refresh(&mut self, max_age: Duration) -> Option<Answer> {
        let mut timeout = Duration::ZERO;
        if self.pending.is_none()
            && self.asked_at.is_none_or(|at| at.elapsed() >= max_age)
            && self.name.parse::<SocketAddr>().is_err()
        {
            self.asked_at = Some(Instant::now());
            let (sender, receiver) = mpsc::channel();
            let (resolver, name) = (self.resolver.clone(), self.name.clone());
            let thread = std::thread::Builder::new().name("look-up".to_owned());
            if let Err(error) = thread.spawn(move || sender.send(resolver(&name))) {
                return Some(Err(error));
            }
            (self.pending, timeout) = (Some(receiver), LOOK_UP_TIMEOUT);
        }
        let answer = self.pending.as_ref()?.recv_timeout(timeout).ok()?;
        self.pending = None;
        Some(answer)
    }
}

fn require_any(answer: Answer) -> Answer {
    match answer {
        Ok(addresses) if addresses.is_empty() => Err(ErrorKind::NotFound.into()),
        answer => answer,
    }
}

#[cfg(test)]
mod tests {
    use parking_lot::Mutex;

    use super::*;

    fn port(port: u16) -> Vec<SocketAddr> {
        vec![([127, 0, 0, 1], port).into()]
    }

    #[test]
    fn the_last_address_outlasts_failed_empty_and_slow_look_ups() {
        let (answers, queue) = mpsc::channel::<Answer>();
        let queue = Mutex::new(queue);
        let mut target = Target::with_resolver("statsd.test:1", move |_| {
            queue.lock().recv().unwrap_or_else(|_| Ok(Vec::new()))
        });
        let outage = || Err(io::Error::other("no name server"));

        answers.send(outage()).unwrap();
        assert!(target.addresses(Duration::ZERO).is_err());
        for answer in [Ok(port(1)), outage(), Ok(Vec::new())] {
            answers.send(answer).unwrap();
            assert_eq!(target.addresses(Duration::ZERO).unwrap(), port(1));
        }
        // This look-up hangs until the next answer is sent.
        assert_eq!(target.addresses(Duration::ZERO).unwrap(), port(1));

        answers.send(Ok(port(2))).unwrap();
        let deadline = Instant::now() + Duration::from_secs(60);
        while target.addresses(Duration::ZERO).unwrap() != port(2) {
            assert!(Instant::now() < deadline, "the new address was never taken");
            std::thread::yield_now();
        }
    }
}
