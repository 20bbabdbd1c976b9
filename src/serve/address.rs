//! Where a node listens, and the addresses that it gives out.
//!
//! Every host is started with the same `--peers`, so each finds its own entry: the one whose address it
//! can bind.

use std::net::{IpAddr, SocketAddr, UdpSocket};

use anyhow::{Context, Result, bail};
use tokio::net::{TcpListener, lookup_host};

use super::Options;
use super::security::Security;

pub const PEER_PORT: u16 = 8889;

pub struct Addresses {
    pub http: TcpListener,
    pub peer: TcpListener,
    /// What the node tells clients and peers.
    pub http_name: String,
    pub peer_name: String,
    /// `--peers`, with the port that was picked in place of this node's port 0.
    pub peers: Vec<String>,
}

/// An entry of `--peers`, and what it resolves to. A host that is not up yet may have no address.
struct Listed<'a> {
    name: &'a str,
    addresses: Vec<SocketAddr>,
}

impl Listed<'_> {
    fn local(&self) -> Option<SocketAddr> {
        self.addresses.iter().copied().find(|address| UdpSocket::bind((address.ip(), 0)).is_ok())
    }
}

pub async fn open(options: &Options, security: &Security) -> Result<Addresses> {
    let http = listen(&options.listen, "--listen", security).await?;
    let http_address = http.local_addr()?;
    let mut listed = Vec::new();
    for name in &options.peers {
        listed.push(Listed {
            name,
            addresses: lookup_host(name).await.map(Vec::from_iter).unwrap_or_default(),
        });
    }
    let wanted = match &options.peer_listen {
        Some(given) => given.clone(),
        // Whoever lets the HTTP port be picked wants no fixed port taken.
        None if listed.is_empty() && options.listen.ends_with(":0") => {
            SocketAddr::new(http_address.ip(), 0).to_string()
        }
        None => default_peer_address(&listed, http_address.ip())?,
    };
    if let Some(peer) = options.peers.iter().find(|peer| **peer != wanted && peer.ends_with(":0")) {
        bail!("--peers names {peer}, but nothing can be reached at port 0; give the port that it listens on");
    }
    let is_alone = options.peers.iter().all(|peer| *peer == wanted);
    let peer = match listen(&wanted, "--peer-listen", security).await {
        // Several lone nodes may share a host without a thought for this port.
        Err(error) if is_alone => {
            tracing::warn!("{error:#}. Until then, peers are taken on a free port");
            TcpListener::bind((http_address.ip(), 0)).await?
        }
        listening => listening?,
    };

    let bound = peer.local_addr()?;
    let is_own = |it: &&Listed<'_>| {
        it.addresses.contains(&bound)
            || (bound.ip().is_unspecified() && it.local().is_some_and(|own| own.port() == bound.port()))
    };
    let peer_name = match (&options.peer_advertise, listed.iter().find(is_own)) {
        (Some(given), _) => given.clone(),
        (None, Some(own)) => own.name.into(),
        (None, None) if bound.ip().is_unspecified() => format!("{}:{}", own_host(&listed), bound.port()),
        (None, None) if wanted.ends_with(&format!(":{}", bound.port())) => wanted.clone(),
        (None, None) => bound.to_string(),
    };
    let http_name = match peer_name.rsplit_once(':').filter(|_| http_address.ip().is_unspecified()) {
        Some((host, _)) => format!("{host}:{}", http_address.port()),
        None => http_address.to_string(),
    };
    let rename = |peer: &String| if *peer == wanted { peer_name.clone() } else { peer.clone() };
    Ok(Addresses { peers: options.peers.iter().map(rename).collect(), http, peer, http_name, peer_name })
}

fn default_peer_address(listed: &[Listed<'_>], http_host: IpAddr) -> Result<String> {
    let beside_http = SocketAddr::new(http_host, PEER_PORT);
    let local: Vec<_> = listed.iter().filter_map(|it| Some((it.name, it.local()?))).collect();
    let on_http_host: Vec<_> = local.iter().filter(|(_, address)| address.ip() == http_host).collect();
    Ok(match (&local[..], &on_http_host[..]) {
        _ if local.iter().any(|(_, address)| *address == beside_http) => beside_http.to_string(),
        ([(name, _)], _) | (_, [(name, _)]) => name.to_string(),
        // A host that joins later is not in the list, and peers on other hosts cannot reach its loopback.
        ([], _) if http_host.is_loopback() => {
            route_to(listed).map_or(beside_http, |own| SocketAddr::new(own, PEER_PORT)).to_string()
        }
        ([], _) => beside_http.to_string(),
        _ => bail!(
            "several of --peers are addresses of this host; say which is this node's with --peer-listen"
        ),
    })
}

/// The address that this host would call its peers from. Nothing is sent to find it.
fn route_to(listed: &[Listed<'_>]) -> Option<IpAddr> {
    listed.iter().flat_map(|it| &it.addresses).find_map(|peer| {
        let socket = UdpSocket::bind(if peer.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" }).ok()?;
        socket.connect(peer).and_then(|()| socket.local_addr()).ok().map(|own| own.ip())
    })
}

fn own_host(listed: &[Listed<'_>]) -> String {
    match route_to(listed) {
        Some(IpAddr::V4(own)) => own.to_string(),
        Some(IpAddr::V6(own)) => format!("[{own}]"),
        None => rustix::system::uname().nodename().to_string_lossy().into_owned(),
    }
}

async fn listen(address: &str, flag: &str, security: &Security) -> Result<TcpListener> {
    let failure = || format!("cannot listen on {address}; choose another address with {flag}");
    let addresses: Vec<SocketAddr> = lookup_host(address).await.with_context(failure)?.collect();
    security.check_address(address, &addresses)?;
    TcpListener::bind(&addresses[..]).await.with_context(failure)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A name that is no address stands for another host.
    fn default_for(peers: &[&str], http_host: &str) -> Result<String> {
        let listed: Vec<_> =
            peers.iter().map(|name| Listed { name, addresses: Vec::from_iter(name.parse()) }).collect();
        default_peer_address(&listed, http_host.parse().unwrap())
    }

    #[test]
    fn a_node_finds_its_own_entry() {
        assert_eq!(default_for(&[], "127.0.0.1").unwrap(), "127.0.0.1:8889");
        assert_eq!(
            default_for(&["a:7000", "127.0.0.1:7000", "c:7000"], "0.0.0.0").unwrap(),
            "127.0.0.1:7000"
        );
        assert_eq!(
            default_for(&["127.0.0.1:7000", "127.0.0.1:8889"], "127.0.0.1").unwrap(),
            "127.0.0.1:8889"
        );
        let ambiguous = default_for(&["127.0.0.1:7000", "127.0.0.1:7001"], "127.0.0.1").unwrap_err();
        assert!(ambiguous.to_string().contains("--peer-listen"));
    }
}
