//! The peer transport, on loopback sockets.

mod foreign;
mod keys;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use bytes::Bytes;
use dolmen_consensus::peer::{Call, FRAME_BYTES_MAX, Frames, PeerError, Peers};
use futures::future::{pending, ready};
use futures::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};
use tokio::net::TcpListener;
use tokio::sync::mpsc;

#[derive(Serialize, Deserialize)]
struct Echo {
    text: String,
}

impl Call for Echo {
    const NAME: &'static str = "echo";
    type Reply = String;
}

/// Answered with whatever frames a test gives it.
#[derive(Serialize, Deserialize)]
struct Fetch {}

impl Call for Fetch {
    const NAME: &'static str = "fetch";
    const IDEMPOTENT: bool = false;
    type Reply = ();
}

fn echo(text: &str) -> Echo {
    Echo { text: text.to_owned() }
}

async fn bind() -> (TcpListener, String) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    (listener, address)
}

async fn node(id: u64) -> Peers {
    let (listener, address) = bind().await;
    let peers = Peers::new(id, address);
    peers.listen(listener);
    peers.handle(|call: Echo| ready(call.text));
    peers
}

/// Node 1, which knows where node 2 is, and node 2.
async fn pair() -> (Peers, Peers) {
    let (caller, callee) = (node(1).await, node(2).await);
    caller.record_address(2, callee.address());
    (caller, callee)
}

fn serve_frames(peers: &Peers, frames: impl Fn() -> Frames + Send + Sync + 'static) {
    peers.handle_stream(move |_: Fetch| ready(((), frames())));
}

async fn fetch(caller: &Peers, from: u64) -> Frames {
    caller.call_stream(from, &Fetch {}).await.unwrap().1
}

#[tokio::test]
async fn a_call_reaches_another_node_which_learns_where_the_caller_is() {
    let (caller, callee) = pair().await;
    assert!(matches!(callee.call(1, &echo("")).await, Err(PeerError::Unreachable(_))));
    let long = "x".repeat(3 << 20);
    assert!(caller.call(2, &echo(&long)).await.unwrap() == long);
    assert_eq!(callee.call(1, &echo("back")).await.unwrap(), "back");
}

#[tokio::test]
async fn a_node_calls_itself_without_a_socket() {
    let peers = Peers::new(1, "nowhere".to_owned());
    assert!(matches!(peers.call(1, &echo("")).await, Err(PeerError::Unsupported(_))));
    peers.handle(|call: Echo| ready(call.text));
    assert_eq!(peers.call(1, &echo("me")).await.unwrap(), "me");
    peers.close();
    assert!(matches!(peers.call(1, &echo("")).await, Err(PeerError::Refused(_))));
}

#[tokio::test]
async fn frames_keep_their_boundaries_and_a_handlers_error_its_text() {
    let (caller, callee) = pair().await;
    let sent: Vec<_> = [1, 0, 700_000, 5, 0].map(|size| Bytes::from(vec![size as u8; size])).into();
    let failure = PeerError::Remote("the disk is full".to_owned());
    let items: Vec<_> = sent.iter().cloned().map(Ok).chain([Err(failure)]).collect();
    let served = items.clone();
    serve_frames(&callee, move || stream::iter(served.clone()).boxed());
    for caller in [&caller, &callee] {
        assert!(fetch(caller, 2).await.collect::<Vec<_>>().await == items);
    }
}

#[tokio::test]
async fn a_frame_over_the_limit_is_an_error() {
    let (caller, callee) = pair().await;
    serve_frames(&callee, || stream::iter([Ok(Bytes::from(vec![0; FRAME_BYTES_MAX + 1]))]).boxed());
    let error = fetch(&caller, 2).await.try_next().await.unwrap_err();
    assert!(error.to_string().contains("over the limit"), "{error}");
}

#[tokio::test]
async fn dropping_a_call_drops_its_handler() {
    let (caller, callee) = pair().await;
    let (started, mut starts) = mpsc::unbounded_channel();
    callee.handle(move |_: Fetch| {
        let (alive, watched) = mpsc::channel::<()>(1);
        started.send(watched).unwrap();
        async move {
            pending::<()>().await;
            drop(alive);
        }
    });
    let mut handler = tokio::select! {
        _ = caller.call(2, &Fetch {}) => unreachable!("the handler never answers"),
        handler = starts.recv() => handler.unwrap(),
    };
    assert_eq!(handler.recv().await, None);
}

#[tokio::test]
async fn frames_are_made_as_they_are_taken_and_dropped_with_their_reader() {
    let (caller, callee) = pair().await;
    // One stream is left waiting for its next frame, and the other for room to write.
    for frames in [1, usize::MAX] {
        let (started, mut starts) = mpsc::unbounded_channel();
        let made = Arc::new(AtomicUsize::new(0));
        let count = made.clone();
        serve_frames(&callee, move || {
            let (alive, watched) = mpsc::channel::<()>(1);
            started.send(watched).unwrap();
            let count = count.clone();
            let data = stream::repeat(Bytes::from(vec![0; 1 << 20])).take(frames).chain(stream::pending());
            let counted = data.map(move |frame| {
                let _held = &alive;
                count.fetch_add(1, Ordering::SeqCst);
                Ok(frame)
            });
            counted.boxed()
        });
        let mut frames = fetch(&caller, 2).await;
        assert_eq!(frames.try_next().await.unwrap().unwrap().len(), 1 << 20);
        for _ in 0..200 {
            assert_eq!(caller.call(2, &echo("not held up")).await.unwrap(), "not held up");
        }
        assert!(made.load(Ordering::SeqCst) < 64);
        drop(frames);
        assert_eq!(starts.recv().await.unwrap().recv().await, None);
    }
}

#[tokio::test]
async fn a_stream_that_is_cut_ends_in_an_error() {
    let (caller, callee) = pair().await;
    serve_frames(&callee, || stream::iter([Ok(Bytes::from("first"))]).chain(stream::pending()).boxed());
    let mut frames = fetch(&caller, 2).await;
    assert_eq!(frames.try_next().await.unwrap().unwrap(), "first");
    callee.close();
    let Err(PeerError::Broken(why)) = frames.try_next().await else { panic!("the cut went unnoticed") };
    assert!(why.contains(&format!("node 2 at {}", callee.address())), "{why}");
}

#[tokio::test]
async fn a_call_for_another_node_or_cluster_is_refused() {
    let (caller, callee) = pair().await;
    caller.record_address(3, callee.address());
    let wiped = caller.call(3, &echo(&"x".repeat(8 << 20))).await.unwrap_err();
    assert!(
        matches!(&wiped, PeerError::Refused(why) if why.contains("node 2 is at that address")),
        "{wiped}"
    );

    caller.set_cluster_id(10);
    callee.set_cluster_id(20);
    let foreign = caller.call(2, &echo("")).await.unwrap_err();
    assert!(matches!(&foreign, PeerError::Refused(why) if why.contains("cluster 20")), "{foreign}");
    assert_eq!(callee.address_of(1), None);
}
