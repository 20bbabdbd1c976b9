//! `dolmen serve`.

mod address;
mod allocator;
mod logs;
mod memory;
mod monitoring;
mod options;
mod security;
pub mod settings;
pub mod units;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use dolmen_roles::Node;
pub use options::Options;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::oneshot;

/// How long running queries have to finish after a signal to stop.
const GRACE: Duration = Duration::from_secs(30);

pub fn run(options: Options, origins: &settings::Origins) -> Result<()> {
    allocator::limit_arenas();
    let log = options.logs.start();
    settings::warn_of_strays();
    let runtime = tokio::runtime::Runtime::new().context("cannot start the runtime")?;
    let outcome = runtime.block_on(serve(options));
    // A load that is blocked on its input must not keep the process alive.
    runtime.shutdown_background();
    log.end(outcome.map_err(|error| origins.explain(error)))
}

async fn serve(options: Options) -> Result<()> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let mut stop_signal = async || tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} };

    let (emitter, stop_delay) = (options.monitoring.emitter()?, options.monitoring.stop_delay);
    let mut security = options.security.read()?;
    let address::Addresses { http, peer, http_name, peer_name, peers } =
        address::open(&options, &security).await?;
    let (address, peer_address) = (http.local_addr()?, peer.local_addr()?);
    let (config, mut settings) =
        options.configure(http_name, peer_name, peers, address.ip().is_loopback())?;
    settings.cluster_key = security.key.clone();
    // A node waits for its peers for as long as they take. A lone one keeps its clients for a moment instead.
    let has_peers = config.peers.iter().any(|peer| *peer != config.peer_address);
    let early = security.http.clone();
    let start = async {
        let node = Node::start_with(config, settings, Some(peer)).await?;
        match security.settle_users(&node, address, peer_address).await {
            Ok(()) => Ok(node),
            Err(error) => {
                node.shutdown().await;
                Err(error)
            }
        }
    };
    let node = tokio::select! {
        node = start => Arc::new(node?),
        Err(cause) = early.refuse_while_starting(&http), if has_peers => bail!("cannot take requests: {cause}"),
        () = stop_signal() => return Ok(()),
    };
    tokio::task::spawn_blocking(allocator::give_back);
    let emitting = emitter.map(|emitter| emitter.start(node.clone()));
    let (stop, stopped) = oneshot::channel::<()>();
    let scheme = security.http.scheme();
    let mut server = tokio::spawn(security.http.serve(node.clone(), http, async { _ = stopped.await }));
    // A node serves whether or not anyone reads this.
    let _ = crate::print(format!("dolmen is ready at {scheme}://{address}\n"));

    tokio::select! {
        () = stop_signal() => tracing::info!("stopping"),
        () = node.removed() => tracing::info!("stopping, as this node has been removed from the cluster"),
        error = node.failed() => return Err(error.into()),
        ended = &mut server => bail!("the HTTP server stopped: {ended:?}"),
    }
    node.monitor.announce_stop();
    // Load balancers need a few probes to notice.
    if let Some(delay) = stop_delay {
        let _ = tokio::time::timeout(delay, stop_signal()).await;
    }
    drop(stop);
    let finish = async {
        node.stop_tasks().await;
        let _ = tokio::join!(node.withdraw(), server);
        if let Some(emitting) = emitting {
            emitting.finish().await;
        }
    };
    tokio::select! {
        _ = tokio::time::timeout(GRACE, finish) => {}
        () = stop_signal() => {}
    }
    node.shutdown().await;
    Ok(())
}
