//! The HTTP server, its access rules, and the routes of each API and of the page.

mod access;
mod api;
mod body;
mod error;
mod exporter;
mod grafana;
mod graphite;
mod page;
mod prometheus;
mod server;
mod settings;
mod tls;

use std::sync::Arc;
use std::time::Instant;

use axum::Router;
use axum::extract::DefaultBodyLimit;
use axum::http::{Method, StatusCode, Uri};
use axum::middleware::{from_fn, from_fn_with_state};
use tokio::sync::Semaphore;

use crate::agent::{Agent, Roster};
use crate::db::Db;
use crate::format::prometheus::CurrentMapping;
use crate::input::listen::Meters;
use crate::output::Backends;
use crate::query::Engine;
use access::{Access, Need};
pub use api::query::WARNING_HEADER;
pub use api::transfer::SERIES_HEADER;
use api::{admin, delivery, diff, inventory, query, status, transfer, write};
pub use error::ApiError;
pub use exporter::Exporter;
pub use server::Server;
pub use settings::Settings;

/// The limit on any body that is not a write.
const MAX_REQUEST_BYTES: usize = 1 << 20;
/// How many writes are parsed or waiting for the disk at once. Others queue.
///
/// It is high because they share a commit, which on S3 takes a round trip, and all agents flush in the same second.
const CONCURRENT_WRITES: usize = 128;

/// What the routes work on.
pub struct App {
    db: Arc<Db>,
    queries: Engine,
    mapping: CurrentMapping,
    backends: Arc<Backends>,
    /// Set in `sketchd agent`.
    agent: Option<Arc<Agent>>,
    roster: Roster,
    listeners: Arc<Meters>,
    settings: Settings,
    started: Instant,
    writes: Arc<Semaphore>,
    body_budget: Arc<Semaphore>,
}

type Routes = Router<Arc<App>>;

impl App {
    pub fn new(
        db: Arc<Db>,
        queries: Engine,
        mapping: CurrentMapping,
        backends: Arc<Backends>,
        agent: Option<Arc<Agent>>,
        listeners: Arc<Meters>,
        settings: &Settings,
    ) -> Arc<Self> {
        Arc::new(Self {
            db,
            queries,
            mapping,
            backends,
            agent,
            roster: Roster::default(),
            listeners,
            settings: settings.clone(),
            started: Instant::now(),
            writes: Arc::new(Semaphore::new(CONCURRENT_WRITES)),
            body_budget: Arc::new(body::budget(settings.max_body)),
        })
    }
}

fn router(app: Arc<App>, access: Arc<Access>) -> Router {
    let guarded = |routes: Routes, need| {
        routes.route_layer(from_fn_with_state((access.clone(), need), access::require_token))
    };
    let without_parameters =
        |routes: Routes| routes.route_layer(from_fn(query::warn_of_parameters));
    let mut reads = without_parameters(status::routes());
    let mut writes = without_parameters(write::routes().merge(transfer::write_routes()))
        .merge(delivery::routes());
    // An agent holds only the latest seconds, and its answers would look whole.
    let hint = if app.agent.is_some() { " on an agent: ask its server" } else { "" };
    if app.agent.is_none() {
        let queries = [
            query::routes(),
            diff::routes(),
            inventory::routes(),
            grafana::routes(),
            graphite::routes(),
            prometheus::routes(),
            page::routes(),
        ];
        reads = queries.into_iter().fold(reads, Router::merge).merge(transfer::read_routes());
        writes = writes.merge(admin::routes());
    }
    let reads = reads.layer(from_fn(body::read_in_time));
    (status::open_routes().merge(guarded(reads, Need::Read)).merge(guarded(writes, Need::Write)))
        .fallback(async move |uri: Uri| ApiError::no_route(&format!("{}{hint}", uri.path())))
        .method_not_allowed_fallback(async |method: Method, uri: Uri| {
            ApiError::new(
                StatusCode::METHOD_NOT_ALLOWED,
                format!("{} does not take {method}", uri.path()),
            )
        })
        .layer(DefaultBodyLimit::max(MAX_REQUEST_BYTES))
        .layer(from_fn_with_state(access, access::check_origin))
        .with_state(app)
}

/// Runs work that blocks, off the threads that serve connections.
async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, ApiError> + Send + 'static,
) -> Result<T, ApiError> {
    // Boxed, so that the task's code is compiled once.
    let (sender, receiver) = tokio::sync::oneshot::channel();
    let task: Box<dyn FnOnce() + Send> = Box::new(|| drop(sender.send(work())));
    tokio::task::spawn_blocking(task);
    receiver.await.map_err(|_| ApiError::stopping())?
}
