//! `sketchd serve`: starts every part, and stops them in the order that loses nothing.

use std::sync::Arc;
use std::time::Duration;

use tokio::signal::unix::{SignalKind, signal};

use super::process;
use crate::config::{Config, Flags};
use crate::http::{App, Server};
use crate::ingest::Ingest;
use crate::ingest::listen::{Bound, bind_tcp};
use crate::model::Clock;
use crate::query::Engine;
use crate::sink::{Admin, Backends};
use crate::store::{Location, Store};

pub fn run(flags: &Flags) -> anyhow::Result<()> {
    process::exit_on_panic();
    process::raise_file_limit();
    let config = Config::load(flags)?;
    let runtime = tokio::runtime::Builder::new_multi_thread().enable_all().build()?;
    let result = runtime.block_on(serve(flags, config));
    // Everything is on disk by now, and a query that is still running has nobody to answer.
    runtime.shutdown_timeout(Duration::from_secs(1));
    // The store closes here. On one of the runtime's threads it would race the process's exit.
    result.map(drop)
}

async fn serve(flags: &Flags, config: Config) -> anyhow::Result<Arc<Ingest>> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut hang_up = signal(SignalKind::hangup())?;

    let clock = Clock::default();
    let store = match config.store.location {
        Location::Local => Some(Store::open(&config.store, clock.seconds())?),
        Location::Off => None,
    };
    let sockets = Bound::new(&config.listen)?;
    let mut server = Server::bind(&config.listen.http, &config.http)?;
    let admin_sockets = config.listen.admin.iter().map(|address| bind_tcp("admin", address));
    let admin_sockets = admin_sockets.collect::<Result<_, _>>()?;

    let backends = Backends::start(&config.backends, config.ingest.flush_interval, &clock)?;
    let forward = backends.forward();
    let ingest = Ingest::start(&config.ingest, &config.store.retention, store, forward, clock)?;
    backends.restore_gauges(&ingest);
    let queries = Engine::new(ingest.clone(), &config.query)?;
    let listeners = sockets.start(&ingest)?;
    let admin = Admin::start(admin_sockets, &ingest, &backends, config.listing())?;
    let meters = listeners.meters();
    server.start(App::new(ingest.clone(), queries, backends.clone(), meters, &config.http))?;
    process::announce_ready();

    loop {
        tokio::select! {
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
            _ = hang_up.recv() => match Config::load(flags) {
                Ok(new) => {
                    ingest.reload(&new.ingest);
                    backends.reload(&new.backends);
                    admin.set_config(new.listing());
                    for setting in config.changes_needing_restart(&new) {
                        log::warn!("{setting} has changed, which takes a restart");
                    }
                    log::info!("reloaded the settings");
                }
                Err(error) => log::error!("keeping the old settings: {error:#}"),
            },
        }
    }
    log::info!("stopping");
    tokio::join!(listeners.stop(), server.stop());
    let stored = ingest.stop();
    backends.stop();
    stored.map(|()| ingest)
}
