//! A fixed address in front of a server, that counts requests, and can lose replies or stop answering.
#![allow(dead_code, reason = "each program uses a part")]

use std::collections::BTreeMap;
use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

#[derive(Default)]
struct State {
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
    let counting = state.clone();
    std::thread::spawn(move || {
        let _ = pass_requests(&mut requests, &mut upstream, &counting);
        upstream.shutdown(Shutdown::Both)
    });
    let mut buffer = vec![0; 64 << 10];
    while let Ok(length @ 1..) = (&server).read(&mut buffer) {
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
fn pass_requests(from: &mut TcpStream, to: &mut TcpStream, state: &State) -> io::Result<()> {
    let mut buffer = vec![0; 64 << 10];
    while let length @ 1.. = from.read(&mut buffer)? {
        let start = String::from_utf8_lossy(&buffer[..length.min(200)]);
        let mut methods = ["GET", "HEAD", "PUT", "POST", "DELETE"].into_iter();
        if let Some(method) = methods.find(|method| start.starts_with(&format!("{method} /"))) {
            let kind = if start.contains("list-type=") { "LIST" } else { method };
            *state.requests.lock().unwrap().entry(kind).or_default() += 1;
        }
        to.write_all(&buffer[..length])?;
    }
    Ok(())
}
