//! `sketchd serve`, `agent` and `exporter`: starts every part, and stops them in the order that loses nothing.

mod admin;
pub mod config;
pub mod process;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use anyhow::ensure;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::Notify;

use crate::agent::Agent;
use crate::base::net::{Addresses, bind_tcp};
use crate::base::{Clock, memory};
use crate::db::{Db, WriteTarget};
use crate::http::{App, Exporter, Server};
use crate::input::listen::Bound;
use crate::model::NodeName;
use crate::output::Backends;
use crate::output::exposition::{Exposition, MappingFile};
use crate::query::Engine;
use crate::store::{Directory, Location, Store};
use admin::Admin;
use config::{AgentFlags, Config, Flags};

/// Runs a server, or with `agent` an agent, until a signal stops it.
pub fn run(flags: &Flags, agent: Option<&AgentFlags>) -> anyhow::Result<()> {
    process::exit_on_panic();
    process::raise_file_limit();
    let config = Config::load(flags)?;
    if let Some(limit) = memory::tight_limit() {
        log::info!("the cgroup allows {limit} of memory, so the default limits are scaled to that");
    }
    let runtime = tokio::runtime::Builder::new_multi_thread().enable_all().build()?;
    let result = runtime.block_on(serve(flags, agent, config));
    // Everything is on disk by now, and a query that is still running has nobody to answer.
    runtime.shutdown_timeout(Duration::from_secs(1));
    // The store closes here. On one of the runtime's threads it would race the process's exit.
    result.map(drop)
}

/// Reads the settings and the mapping as a start would, and gives the number of rules.
pub fn check(flags: &Flags) -> anyhow::Result<usize> {
    let config = Config::load(flags)?;
    config.query.check()?;
    Ok(MappingFile::load(config.prometheus.mapping.as_deref())?.current.get().rule_count())
}

async fn serve(
    flags: &Flags,
    agent: Option<&AgentFlags>,
    config: Config,
) -> anyhow::Result<Arc<Db>> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut hang_up = signal(SignalKind::hangup())?;

    let clock = Clock::default();
    config.query.check()?;
    let mapping_file = Arc::new(MappingFile::load(config.prometheus.mapping.as_deref())?);
    if config.store.location == Location::Local && !config.store.read_only {
        // Made before binding, since a unix socket may be in it. A second start then fails on the
        // lock, which says more than "address in use".
        drop(Directory::lock(&config.store.data_dir)?);
    }
    let sockets = Bound::new(&config.listen)?;
    let admin_sockets = bind_tcp("admin", &config.listen.admin)?;
    let mut server = bind_http(&config)?;

    let mut scrape_server = Server::bind("exporter", &config.prometheus.exporter, &config.http)?;

    let backends = Backends::start(&config.backends, config.ingest.flush_interval, &clock)?;
    // Opening a store may repair it, change its retention or fence its last writer, so that comes after
    // all else that can fail.
    let (target, agent) = open_write_target(&config, agent, &clock)?;
    let retention = target.store().map_or(&config.store.retention, Store::retention).clone();
    let listener = backends.listener();
    let db = Db::start(&config.ingest, &retention, target, listener, clock)?;
    backends.attach(&db)?;
    let queries = Engine::new(db.clone(), &config.query)?;
    let mapping = mapping_file.current.clone();
    let is_scraped = config.prometheus.exporter.iter().next().is_some();
    let start_exposition = || Exposition::start(&db, mapping.clone(), config.prometheus.max_series);
    let exposition = is_scraped.then(start_exposition).transpose()?;
    let listeners = sockets.start(&db)?;
    let admin = Admin::start(admin_sockets, &db, &backends, config.listing())?;
    let meters = listeners.meters();
    let app = App::new(
        db.clone(),
        queries,
        mapping,
        backends.clone(),
        agent.clone(),
        meters,
        &config.http,
    );
    server.start(app)?;
    let quit = Arc::new(Notify::new());
    if let Some(exposition) = exposition {
        let (file, meters, settings) =
            (mapping_file.clone(), listeners.meters(), &config.prometheus);
        scrape_server.start_exporter(Exporter::new(
            db.clone(),
            exposition,
            file,
            meters,
            settings,
            quit.clone(),
        ))?;
    }
    process::announce_ready();

    loop {
        tokio::select! {
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
            () = quit.notified() => break,
            _ = hang_up.recv() => {}
        }
        // It logs its own failure.
        let _ = mapping_file.reload();
        match Config::load(flags) {
            Ok(new) => {
                db.reload(&new.ingest);
                backends.reload(&new.backends);
                admin.set_config(new.listing());
                for setting in config.changes_needing_restart(&new) {
                    log::warn!("{setting} has changed, which takes a restart");
                }
                log::info!("reloaded the settings");
            }
            Err(error) => log::error!("keeping the old settings: {error:#}"),
        }
    }
    log::info!("stopping");
    tokio::join!(listeners.stop(), server.stop(), scrape_server.stop());
    let stored = db.stop();
    backends.stop();
    if let Some(agent) = agent {
        agent.stop();
    }
    stored.map(|()| db)
}

/// statsd has no HTTP port, so ours gives way to the listeners in its file and to other processes.
fn bind_http(config: &Config) -> anyhow::Result<Server> {
    let is_in_use = |error: &io::Error| error.kind() == io::ErrorKind::AddrInUse;
    match Server::bind("http", &config.listen.http, &config.http) {
        Err(error) if config.may_move_http && error.downcast_ref().is_some_and(is_in_use) => {
            let taken = config.listen.http.iter().next().unwrap_or_default();
            log::warn!("{taken} is in use, so HTTP takes a free port: choose one with --http");
            Server::bind("http", &Addresses::one("127.0.0.1:0"), &config.http)
        }
        bound => bound,
    }
}

fn open_write_target(
    config: &Config,
    agent: Option<&AgentFlags>,
    clock: &Clock,
) -> anyhow::Result<(WriteTarget, Option<Arc<Agent>>)> {
    let store = &config.store;
    let Some(flags) = agent else {
        ensure!(
            store.location != Location::Off || !store.read_only,
            "--read-only needs a store to read"
        );
        return Ok(match store.location {
            Location::Off => (WriteTarget::Nothing, None),
            _ => (Store::open(store, clock.seconds())?.into(), None),
        });
    };
    ensure!(
        !store.read_only && !matches!(store.location, Location::S3 { .. }),
        "an agent has no store: --store s3:// and --read-only are for `sketchd serve`"
    );
    let name = store.node.clone().unwrap_or_else(NodeName::of_host);
    let agent = Agent::start(&flags.over(config.agent.clone()), name, &store.data_dir, clock)?;
    Ok((WriteTarget::Spool(agent.clone()), Some(agent)))
}
