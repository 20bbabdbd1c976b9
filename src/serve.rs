//! `dolmen serve`.

use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use dolmen_roles::{Config, Node, Residence, Role};
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::oneshot;
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::memory;

const PEER_PORT: u16 = 8889;
/// How long running queries have to finish after a signal to stop.
const GRACE: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
pub struct Options {
    /// Where the node stores everything
    #[arg(long, value_name = "DIR", default_value = "dolmen-data")]
    data_dir: PathBuf,
    /// The address of the HTTP API. Port 0 picks a free one
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:8888")]
    listen: String,
    /// The address that names this node to its peers [default: port 8889 on the host of --listen]
    #[arg(long, value_name = "HOST:PORT", value_parser = host_and_port)]
    peer_listen: Option<String>,
    /// The peer addresses of the founding nodes. Only a cluster of one is supported
    #[arg(long, value_name = "A,B,C", value_delimiter = ',', value_parser = host_and_port)]
    peers: Vec<String>,
    /// What this node does [default: all]
    #[arg(long, value_name = "R,…", value_delimiter = ',', value_parser = role_parser())]
    roles: Vec<Role>,
    /// The most memory to use, apart from the page cache [default: half of the machine's]
    #[arg(long, value_name = "SIZE", value_parser = memory::parse)]
    memory: Option<usize>,
    /// How many cores queries and loads use [default: all]
    #[arg(long, value_name = "COUNT")]
    threads: Option<NonZeroUsize>,
    /// Hold segments on the heap, in up to half of --memory, instead of mapping their files
    #[arg(long)]
    segments_in_memory: bool,
    /// Allow --listen beyond loopback. Anyone who can connect can then read this user's files
    #[arg(long)]
    insecure: bool,
}

fn role_parser() -> impl TypedValueParser<Value = Role> {
    PossibleValuesParser::new(Role::ALL.map(Role::name))
        .try_map(|name| Role::ALL.into_iter().find(|role| role.name() == name).ok_or("unknown role"))
}

fn host_and_port(text: &str) -> Result<String, &'static str> {
    let is_valid =
        text.rsplit_once(':').is_some_and(|(host, port)| !host.is_empty() && port.parse::<u16>().is_ok());
    is_valid.then(|| text.into()).ok_or("give a host and a port, such as 127.0.0.1:8889")
}

pub fn run(options: Options) -> Result<()> {
    let levels = Targets::new().with_target("dolmen", Level::INFO).with_default(Level::ERROR);
    tracing_subscriber::registry()
        .with(tracing_subscriber::fmt::layer().with_writer(std::io::stderr))
        .with(levels)
        .init();
    let runtime = tokio::runtime::Runtime::new().context("cannot start the runtime")?;
    let outcome = runtime.block_on(serve(options));
    // A load that is blocked on its input must not keep the process alive.
    runtime.shutdown_background();
    outcome
}

async fn serve(options: Options) -> Result<()> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let mut stop_signal = async || tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} };

    let listener = listen(&options).await?;
    let address = listener.local_addr()?;
    let node = Arc::new(Node::start(configure(options, address)).await?);
    let (stop, stopped) = oneshot::channel::<()>();
    let mut server = tokio::spawn(dolmen_http::serve(node.clone(), listener, async { _ = stopped.await }));
    // A node serves whether or not anyone reads this.
    let _ = crate::print(format!("dolmen is ready at http://{address}\n"));

    tokio::select! {
        () = stop_signal() => tracing::info!("stopping"),
        error = node.failed() => return Err(error.into()),
        ended = &mut server => bail!("the HTTP server stopped: {ended:?}"),
    }
    drop(stop);
    node.stop_tasks().await;
    tokio::select! {
        _ = tokio::time::timeout(GRACE, server) => {}
        () = stop_signal() => {}
    }
    node.shutdown().await;
    Ok(())
}

async fn listen(options: &Options) -> Result<TcpListener> {
    let failure = || format!("cannot listen on {}; choose another address with --listen", options.listen);
    let addresses: Vec<SocketAddr> =
        tokio::net::lookup_host(&options.listen).await.with_context(failure)?.collect();
    if !options.insecure && addresses.iter().any(|address| !address.ip().is_loopback()) {
        bail!(
            "{} is not a loopback address, and the API has no authentication: anyone who can connect \
             can read and replace data, and load this user's files. Add --insecure to accept that",
            options.listen
        );
    }
    TcpListener::bind(&addresses[..]).await.with_context(failure)
}

fn configure(options: Options, address: SocketAddr) -> Config {
    let threads = options.threads.or_else(|| std::thread::available_parallelism().ok());
    Config {
        data_dir: options.data_dir,
        http_address: address.to_string(),
        peer_address: options
            .peer_listen
            .unwrap_or_else(|| SocketAddr::new(address.ip(), PEER_PORT).to_string()),
        peers: options.peers,
        roles: Role::ALL
            .into_iter()
            .filter(|role| options.roles.is_empty() || options.roles.contains(role))
            .collect(),
        memory_bytes: options.memory.unwrap_or_else(memory::default),
        threads: threads.map_or(1, NonZeroUsize::get),
        residence: if options.segments_in_memory { Residence::Memory } else { Residence::Mapped },
    }
}
