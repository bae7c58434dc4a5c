//! A fixed address in front of a server, that counts requests, and can lose replies, stop answering,
//! or answer in the server's place.
#![allow(dead_code, reason = "each program uses a part")]

use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

/// What the proxy does with a request, in place of passing it on and its reply back.
pub enum Fault {
    /// It answers with this status and S3 error code, and the server sees nothing.
    Refuse(u16, &'static str),
    /// The server carries it out, and the connection is closed before the reply.
    LoseReply,
}

/// Picks a fault from a request's first line.
type Rule = Box<dyn FnMut(&str) -> Option<Fault> + Send>;

#[derive(Default)]
struct State {
    rule: Mutex<Option<Rule>>,
    faults: AtomicU32,
    target: Mutex<Option<SocketAddr>>,
    /// Every reply to a batch whose number is a multiple of this is lost. 0 loses none.
    lose_every: AtomicU32,
    replies: AtomicU32,
    lost: AtomicU32,
    requests: Mutex<BTreeMap<&'static str, u32>>,
}

pub struct Proxy {
    address: SocketAddr,
    state: Arc<State>,
}

impl Proxy {
    pub fn to(target: SocketAddr) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let proxy = Self { address: listener.local_addr().unwrap(), state: Arc::default() };
        proxy.point_at(Some(target));
        let state = proxy.state.clone();
        std::thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let state = state.clone();
                std::thread::spawn(move || relay(&client, &state));
            }
        });
        proxy
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    /// With `None`, every connection is closed.
    pub fn point_at(&self, target: Option<SocketAddr>) {
        *self.state.target.lock().unwrap() = target;
    }

    /// Cuts every `nth` reply to a batch off in the middle, after the server has stored the batch.
    pub fn lose_replies(&self, nth: u32) {
        self.state.lose_every.store(nth, SeqCst);
    }

    /// Asks `rule` about each request from now on, and starts the count of faults again.
    pub fn inject(&self, rule: impl FnMut(&str) -> Option<Fault> + Send + 'static) {
        let mut current = self.state.rule.lock().unwrap();
        *current = Some(Box::new(rule));
        self.state.faults.store(0, SeqCst);
    }

    /// How many faults the rule has picked.
    pub fn faults(&self) -> u32 {
        self.state.faults.load(SeqCst)
    }

    /// The requests since the last call, by S3's kinds.
    pub fn take_requests(&self) -> BTreeMap<&'static str, u32> {
        std::mem::take(&mut self.state.requests.lock().unwrap())
    }

    pub fn lost(&self) -> u32 {
        self.state.lost.load(SeqCst)
    }
}

fn relay(mut client: &TcpStream, state: &Arc<State>) -> io::Result<()> {
    let Some(target) = *state.target.lock().unwrap() else { return Ok(()) };
    let server = TcpStream::connect(target)?;
    [client, &server].iter().try_for_each(|stream| stream.set_nodelay(true))?;
    let (mut requests, mut upstream) = (client.try_clone()?, server.try_clone()?);
    let loses_reply = Arc::new(AtomicBool::new(false));
    let (counting, losing) = (state.clone(), loses_reply.clone());
    std::thread::spawn(move || {
        let _ = pass_requests(&mut requests, &mut upstream, &counting, &losing);
        upstream.shutdown(Shutdown::Both)
    });
    let mut buffer = vec![0; 64 << 10];
    while let Ok(length @ 1..) = (&server).read(&mut buffer) {
        if loses_reply.load(SeqCst) {
            break;
        }
        let text = String::from_utf8_lossy(&buffer[..length]);
        let is_receipt = text.contains("\"duplicate\"") && !text.contains("false,\"accepted\":0");
        let nth = state.lose_every.load(SeqCst);
        if is_receipt && nth > 0 && state.replies.fetch_add(1, SeqCst).is_multiple_of(nth) {
            // In the head and in the body, by turns.
            let kept = [9, length - 9][state.lost.fetch_add(1, SeqCst) as usize % 2];
            client.write_all(&buffer[..kept])?;
            break;
        }
        if *state.target.lock().unwrap() != Some(target)
            || client.write_all(&buffer[..length]).is_err()
        {
            break;
        }
    }
    client.shutdown(Shutdown::Both)
}

/// A client waits for each reply, so a request always starts a read.
fn pass_requests(
    from: &mut TcpStream,
    to: &mut TcpStream,
    state: &State,
    loses_reply: &AtomicBool,
) -> io::Result<()> {
    let mut buffer = vec![0; 64 << 10];
    while let length @ 1.. = from.read(&mut buffer)? {
        let start = String::from_utf8_lossy(&buffer[..length.min(200)]);
        let mut methods = ["GET", "HEAD", "PUT", "POST", "DELETE"].into_iter();
        if let Some(method) = methods.find(|method| start.starts_with(&format!("{method} /"))) {
            let kind = if start.contains("list-type=") { "LIST" } else { method };
            *state.requests.lock().unwrap().entry(kind).or_default() += 1;
            let line = start.lines().next().unwrap_or_default();
            let fault = state.rule.lock().unwrap().as_mut().and_then(|rule| rule(line));
            state.faults.fetch_add(fault.is_some().into(), SeqCst);
            match fault {
                Some(Fault::Refuse(status, code)) => {
                    refuse(from, &buffer[..length], status, code)?;
                    continue;
                }
                Some(Fault::LoseReply) => loses_reply.store(true, SeqCst),
                None => {}
            }
        }
        to.write_all(&buffer[..length])?;
    }
    Ok(())
}

/// Reads the rest of the request that begins with `start`, and answers it as S3 does an error.
fn refuse(mut client: &TcpStream, start: &[u8], status: u16, code: &str) -> io::Result<()> {
    let mut request = BufReader::new(start.chain(client));
    let mut length = 0;
    for line in request.by_ref().lines() {
        let line = line?.to_ascii_lowercase();
        match line.strip_prefix("content-length: ") {
            Some(number) => length = number.parse().unwrap(),
            None if line.is_empty() => break,
            None => {}
        }
    }
    io::copy(&mut request.take(length), &mut io::sink())?;
    let body = format!("<Error><Code>{code}</Code><Message>From the proxy</Message></Error>");
    let head = format!("HTTP/1.1 {status} Error\r\ncontent-length: {}\r\n\r\n", body.len());
    let reply = if start.starts_with(b"HEAD") { head } else { head + &body };
    client.write_all(reply.as_bytes())
}
