//! The other end is not this code: a later release, a node that restarts, or no node at all.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::*;

#[derive(Serialize)]
struct Sender {
    oldest_version: u32,
    newest_version: u32,
    cluster: Option<u64>,
    id: u64,
    address: &'static str,
    added_later: bool,
}

/// Serves as the head of a request and of a response, since each ignores the other's fields.
#[derive(Serialize)]
struct Head {
    sender: Sender,
    to: u64,
    call: &'static str,
    added_later: [u8; 2],
}

#[derive(Serialize)]
struct LaterEcho {
    text: &'static str,
    added_later: u8,
}

fn data(value: &impl Serialize) -> Vec<u8> {
    let bytes = rmp_serde::to_vec_named(value).unwrap();
    [&[0][..], &(bytes.len() as u32).to_le_bytes(), &bytes].concat()
}

/// From node 9, a later release, to node 1.
fn head(oldest_version: u32, call: &'static str, address: &'static str) -> Vec<u8> {
    let sender =
        Sender { oldest_version, newest_version: 3, cluster: None, id: 9, address, added_later: true };
    data(&Head { sender, to: 1, call, added_later: [1, 2] })
}

fn http(first_lines: &str, body: &[u8]) -> Vec<u8> {
    [format!("{first_lines}\r\ncontent-length: {}\r\n\r\n", body.len()).as_bytes(), body].concat()
}

async fn post(peers: &Peers, body: &[u8]) -> String {
    send(peers, &http("POST /dolmen/peer HTTP/1.1\r\nconnection: close", body)).await
}

async fn send(peers: &Peers, bytes: &[u8]) -> String {
    let mut socket = TcpStream::connect(peers.address()).await.unwrap();
    socket.write_all(bytes).await.unwrap();
    let mut response = Vec::new();
    // A reset after the response is as good as an orderly close.
    let _ = socket.read_to_end(&mut response).await;
    String::from_utf8_lossy(&response).into_owned()
}

/// Reads the next request, which ends with `last`.
async fn read_request(socket: &mut TcpStream, last: &[u8]) {
    let mut request = Vec::new();
    while !request.ends_with(last) {
        request.push(socket.read_u8().await.unwrap());
    }
}

/// Node 1, and a listener that stands in for node 9 with the address that its answers give.
async fn caller_and_mock() -> (Peers, TcpListener, &'static str) {
    let (caller, (listener, address)) = (node(1).await, bind().await);
    caller.record_address(9, &address);
    (caller, listener, address.leak())
}

async fn answer(socket: &mut TcpStream, oldest_version: u32, address: &'static str, end: &[u8]) {
    read_request(socket, b"ping").await;
    let body = [&head(oldest_version, "", address), &data(&"pong"), end].concat();
    socket.write_all(&http("HTTP/1.1 200 OK", &body)).await.unwrap();
}

const END: &[u8] = &[1, 0, 0, 0, 0];

#[tokio::test]
async fn a_later_release_is_answered_as_far_as_the_two_overlap() {
    let peers = node(1).await;
    let call = data(&LaterEcho { text: "understood", added_later: 1 });
    let request = |oldest, name| [head(oldest, name, "later"), call.clone()].concat();

    assert!(post(&peers, &request(1, "echo")).await.contains("understood"));
    assert!(post(&peers, &request(1, "added-later")).await.contains("no handler for `added-later`"));
    let refusal = post(&peers, &request(2, "echo")).await;
    assert!(refusal.contains("protocol 2 to 3, but node 1 speaks 1 to 1; upgrade node 1"), "{refusal}");
    assert!(!refusal.contains("understood"));
}

#[tokio::test]
async fn an_answer_needs_a_common_version_and_a_proper_end() {
    for (oldest, end) in [(1, END), (2, END), (1, &[][..])] {
        let (caller, listener, address) = caller_and_mock().await;
        let mock = async { answer(&mut listener.accept().await.unwrap().0, oldest, address, end).await };
        let ping = echo("ping");
        match (tokio::join!(caller.call(9, &ping), mock).0, oldest, end) {
            (Ok(reply), 1, END) => assert_eq!(reply, "pong"),
            (Err(PeerError::Refused(why)), 2, _) => assert!(why.contains("upgrade node 1"), "{why}"),
            (Err(PeerError::Broken(why)), 1, []) => assert!(why.contains("cut short"), "{why}"),
            unexpected => panic!("{unexpected:?}"),
        }
    }
}

/// A host that lost power closed nothing, so its old connections break only when they are used.
#[tokio::test]
async fn a_stale_connection_repeats_only_an_idempotent_call() {
    let (caller, listener, address) = caller_and_mock().await;
    let mock = async {
        let mut socket = listener.accept().await.unwrap().0;
        answer(&mut socket, 1, address, END).await;
        read_request(&mut socket, b"ping").await;
        drop(socket);
        let mut socket = listener.accept().await.unwrap().0;
        answer(&mut socket, 1, address, END).await;
        // The next call is cut on whichever connection it takes, and a repeat would never be answered.
        tokio::select! {
            () = read_request(&mut socket, b"fetch") => {}
            fresh = listener.accept() => read_request(&mut fresh.unwrap().0, b"fetch").await,
        }
    };
    let calls = async {
        for _ in 0..2 {
            assert_eq!(caller.call(9, &echo("ping")).await.unwrap(), "pong");
        }
        assert!(matches!(caller.call(9, &Fetch {}).await, Err(PeerError::Broken(_))));
    };
    tokio::join!(calls, mock);
}

#[tokio::test]
async fn garbage_on_the_peer_port_is_refused_and_does_no_harm() {
    let (caller, callee) = pair().await;
    assert!(send(&callee, b"\x16\x03\x01 not HTTP\r\n\r\n").await.starts_with("HTTP/1.1 400"));
    assert!(send(&callee, b"GET / HTTP/1.0\r\n\r\n").await.contains("peer port"));
    assert!(post(&callee, &[0, 255, 255, 255, 255]).await.contains("over the limit"));

    let whole = [head(1, "echo", "later"), data(&echo("whole"))].concat();
    for at in 0..whole.len() {
        assert!(post(&caller, &whole[..at]).await.starts_with("HTTP/1.1 400"), "cut at {at}");
        let mut flipped = whole.clone();
        flipped[at] ^= 1 << (at % 8);
        assert!(post(&caller, &flipped).await.starts_with("HTTP/1.1 "), "flipped at {at}");
    }
    assert_eq!(caller.call(2, &echo("still")).await.unwrap(), "still");
}
