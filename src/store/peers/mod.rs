//! Finds the other nodes, follows them, and knows when that is failing.
//!
//! Following starts with the first query, so a node that only writes never pays for the others' data.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use serde::Serialize;

use super::Directory;
use super::kv::slate::follower::Follower;
use super::kv::slate::storage::ObjectStorage;
use super::kv::slate::writer::Writer;
use super::kv::slate::{REQUEST_TIMEOUT, wait};
use super::{Damage, Role, Settings, Store, StoreError, StoreReader};
use crate::base::metrics;
use crate::model::NodeName;

/// How many nodes one process can follow, counting those that have since left.
const MAX_PEERS: usize = 1024;
/// A view that is older than this, and than [`STALE_POLLS`], is not answered from.
const STALE_AFTER: Duration = Duration::from_secs(10);
const STALE_POLLS: u32 = 5;

const POLL_INTERVALS: std::ops::RangeInclusive<Duration> =
    Duration::from_millis(10)..=Duration::from_secs(60);

/// Opens this node's database, which fences any earlier writer of it.
pub fn open(bucket: &str, prefix: &str, settings: &Settings) -> Result<Store, StoreError> {
    let refuse = |message: &str| Err(StoreError::Shared(message.to_owned()));
    if settings.max_size.is_some() {
        return refuse("store.max_size applies only to a local store");
    }
    if !POLL_INTERVALS.contains(&settings.s3.poll_interval) {
        return refuse("store.s3.poll_interval must be from 10ms to 1m");
    }
    let own = settings.node.clone().filter(|_| !settings.read_only);
    if own.is_none() && !settings.read_only {
        return refuse("a store in a bucket needs --node NAME to write, or --read-only");
    }
    let cache = settings.data_dir.join("cache");
    let lock = Directory::lock(&cache)?;
    let bucket = Arc::new(ObjectStorage::connect(bucket, prefix, &cache, settings)?);
    let has_names_as_sent = wait(bucket.has_names_as_sent(own.is_some()))?;
    let damage = Arc::<Damage>::default();
    let mut store = match &own {
        Some(node) => {
            let writer = Writer::open(bucket.clone(), node.clone(), damage.clone())?;
            Store::load(Arc::new(writer), Role::Writer, damage, settings)?
        }
        None => Store::load(Arc::new(Follower::of_nothing()), Role::Reader, damage, settings)?,
    };
    store.peers = Some(Peers::new(bucket, own, settings.clone(), store.damage.clone())?);
    store.lock = Some(lock);
    store.has_names_as_sent = has_names_as_sent;
    Ok(store)
}

impl Store {
    /// The bucket's own error, while it keeps this node from storing data.
    pub fn bucket_problem(&self) -> Option<String> {
        self.peers.as_ref().and_then(Peers::write_problem)
    }
}

/// The other nodes of a bucket.
pub struct Peers(Arc<Shared>);

struct Shared {
    bucket: Arc<ObjectStorage>,
    own: Option<NodeName>,
    settings: Settings,
    damage: Arc<Damage>,
    /// Filled in order and never emptied, so that readers can borrow from it.
    peers: Box<[OnceLock<Box<Peer>>]>,
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    is_wanted: bool,
    is_closing: bool,
    /// When the latest look at the list of nodes began, and how it ended.
    latest: Option<(Instant, Result<(), StoreError>)>,
}

struct Peer {
    name: NodeName,
    store: Store,
    follower: Arc<Follower>,
    has_left: AtomicBool,
    progress: Mutex<Progress>,
}

struct Progress {
    /// All that the node had announced by this time is in view.
    current_at: Instant,
    /// An announcement that is not in view yet, and when it was read.
    awaited: Option<(u64, Instant)>,
}

/// The shared store's part of `/api/v1/status`.
#[derive(Debug, Serialize)]
pub struct PeersStatus {
    url: String,
    node: Option<NodeName>,
    /// Why queries are failing, if they are.
    problem: Option<String>,
    readable: bool,
    /// Empty until the first query.
    peers: Vec<PeerStatus>,
}

metrics! { PeersStatus:
    "fleet_readable" = readable, "0 while queries fail because another node cannot be read.";
}

#[derive(Debug, Serialize)]
struct PeerStatus {
    node: NodeName,
    /// As of the latest query.
    series: usize,
    lag_seconds: f64,
}

impl Peers {
    /// A node with no database of its own starts to follow at once.
    pub(super) fn new(
        bucket: Arc<ObjectStorage>,
        own: Option<NodeName>,
        settings: Settings,
        damage: Arc<Damage>,
    ) -> Result<Self, StoreError> {
        let state = Mutex::new(State { is_wanted: own.is_none(), ..State::default() });
        let peers = (0..MAX_PEERS).map(|_| OnceLock::new()).collect();
        let shared = Arc::new(Shared {
            bucket,
            own,
            settings,
            damage,
            peers,
            state,
            changed: Condvar::new(),
        });
        let thread = std::thread::Builder::new().name("fleet".to_owned());
        let running = shared.clone();
        thread
            .spawn(move || running.run())
            .map_err(|error| StoreError::Engine(error.to_string()))?;
        Ok(Self(shared))
    }

    /// A view of each other node.
    pub fn readers(&self) -> Result<Vec<StoreReader<'_>>, StoreError> {
        let Shared { state, changed, .. } = &*self.0;
        let mut state = state.lock();
        if !std::mem::replace(&mut state.is_wanted, true) {
            changed.notify_all();
        }
        if changed
            .wait_while_for(&mut state, |state| state.latest.is_none(), REQUEST_TIMEOUT)
            .timed_out()
        {
            return Err(StoreError::Shared("the other nodes are still being opened".to_owned()));
        }
        drop(state);
        self.problem().map_or(Ok(()), |problem| Err(StoreError::Shared(problem)))?;
        let readers =
            self.0.peers().map(|peer| peer.store.reader().map_err(unreadable(&peer.name)));
        readers.collect()
    }

    /// Why answers would be short, if they would.
    pub fn problem(&self) -> Option<String> {
        let (looked_at, outcome) = self.0.state.lock().latest.clone()?;
        let limit = STALE_AFTER.max(self.0.bucket.poll_interval * STALE_POLLS);
        let lagging = self.0.peers().find(|peer| peer.lag() > limit);
        let symptom = match (outcome, lagging) {
            (Err(error), _) => return Some(format!("cannot read the whole fleet: {error}")),
            _ if looked_at.elapsed() > limit => format!(
                "cannot read the whole fleet: the bucket has not answered for {} s",
                looked_at.elapsed().as_secs()
            ),
            (_, Some(peer)) => {
                format!("cannot read the latest {} s of node {}", peer.lag().as_secs(), peer.name)
            }
            _ => return None,
        };
        Some(match self.0.bucket.failures.of_reads(Instant::now()) {
            Some(cause) => format!("{symptom}: {cause}"),
            None => symptom,
        })
    }

    /// The bucket's own error, while it keeps this node from storing data.
    pub fn write_problem(&self) -> Option<String> {
        let folder = format!("/db/{}/", self.0.own.as_ref()?);
        self.0.bucket.failures.of_writer(&folder, Instant::now())
    }

    /// The present statistics.
    pub fn status(&self) -> PeersStatus {
        let peers = self.0.peers().map(|peer| PeerStatus {
            node: peer.name.clone(),
            series: peer.store.catalog.read().len(),
            lag_seconds: peer.lag().as_millis() as f64 / 1000.0,
        });
        let (url, node, problem) = (self.0.bucket.url.clone(), self.0.own.clone(), self.problem());
        PeersStatus { url, node, readable: problem.is_none(), problem, peers: peers.collect() }
    }
}

impl Drop for Peers {
    fn drop(&mut self) {
        self.0.state.lock().is_closing = true;
        self.0.changed.notify_all();
    }
}

fn unreadable(node: &NodeName) -> impl FnOnce(StoreError) -> StoreError {
    move |error| StoreError::Shared(format!("cannot read node {node}: {error}"))
}

impl Shared {
    fn peers(&self) -> impl Iterator<Item = &Peer> {
        let all = self.peers.iter().map_while(OnceLock::get).map(Box::as_ref);
        all.filter(|peer| !peer.has_left.load(Ordering::Relaxed))
    }

    fn run(&self) {
        let mut state = self.state.lock();
        self.changed.wait_while(&mut state, |state| !state.is_wanted && !state.is_closing);
        while !state.is_closing {
            let started = Instant::now();
            let outcome = parking_lot::MutexGuard::unlocked(&mut state, || self.refresh(started));
            match (state.latest.as_ref().is_some_and(|(_, it)| it.is_err()), &outcome) {
                (false, Err(error)) => log::error!("queries fail until this passes: {error}"),
                (true, Ok(())) => log::info!("the whole fleet can be read again"),
                _ => {}
            }
            state.latest = Some((started, outcome));
            self.changed.notify_all();
            self.changed.wait_while_for(&mut state, |it| !it.is_closing, self.bucket.poll_interval);
        }
        drop(state);
        self.peers().for_each(|peer| peer.follower.close());
    }

    fn refresh(&self, now: Instant) -> Result<(), StoreError> {
        let nodes = wait(self.bucket.list_nodes())?;
        for peer in self.peers().filter(|peer| nodes.iter().all(|(node, _)| *node != peer.name)) {
            log::warn!("node {} has left the register, and its data is no longer read", peer.name);
            peer.has_left.store(true, Ordering::Relaxed);
            peer.follower.close();
        }
        for (node, entry) in nodes.iter().filter(|(node, _)| Some(node) != self.own.as_ref()) {
            let peer = match self.peers().find(|peer| peer.name == *node) {
                Some(peer) => peer,
                None => self.follow(node, now).map_err(unreadable(node))?,
            };
            peer.progress.lock().update(peer.follower.position(), entry.durable, now);
        }
        Ok(())
    }

    fn follow(&self, node: &NodeName, now: Instant) -> Result<&Peer, StoreError> {
        let slot = self.peers.iter().find(|slot| slot.get().is_none());
        let slot = slot.ok_or_else(|| StoreError::Shared(format!("{MAX_PEERS} is the limit")))?;
        let follower = Arc::new(Follower::open(&self.bucket, node, self.damage.clone())?);
        let store =
            Store::load(follower.clone(), Role::Follower, self.damage.clone(), &self.settings)
                .inspect_err(|_| follower.close())?;
        log::info!("following node {node}");
        let progress = Mutex::new(Progress { current_at: now, awaited: None });
        let has_left = AtomicBool::new(false);
        Ok(slot.get_or_init(|| {
            Box::new(Peer { name: node.clone(), store, follower, has_left, progress })
        }))
    }
}

impl Peer {
    fn lag(&self) -> Duration {
        self.progress.lock().current_at.elapsed()
    }
}

impl Progress {
    /// A busy node's latest announcement is nearly always ahead, so an earlier one is waited for too.
    fn update(&mut self, position: u64, announced: u64, now: Instant) {
        if let Some((_, read_at)) = self.awaited.take_if(|(awaited, _)| position >= *awaited) {
            self.current_at = read_at;
        }
        if position >= announced {
            self.current_at = now;
        } else {
            self.awaited.get_or_insert((announced, now));
        }
    }
}
