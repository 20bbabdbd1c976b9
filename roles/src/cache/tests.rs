//! Both kinds of cache, with a real memcached and with servers that misbehave.

use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use super::local::ENTRY_BYTES;
use super::*;

/// No slow machine trips it, and a server that has failed is never asked again.
const PATIENT: Timing = Timing { patience: Duration::from_secs(600), rest: Duration::from_secs(3600) };

fn key(number: usize) -> CacheKey {
    CacheKey(Sha256::digest(number.to_le_bytes()).into())
}

/// The values look like the protocol's own lines.
fn entries(count: usize, bytes: usize) -> (Vec<CacheKey>, Vec<(CacheKey, Bytes)>) {
    let value = |number| format!("{number}\r\nEND\r\n").bytes().cycle().take(bytes).collect();
    (0..count).map(|number| (key(number), (key(number), value(number)))).unzip()
}

async fn hits(cache: &Cache, keys: &[CacheKey]) -> Vec<bool> {
    // Boxing shows that the future may move between threads.
    cache.get(keys, usize::MAX).boxed().await.iter().map(Option::is_some).collect()
}

async fn until(mut is_done: impl AsyncFnMut() -> bool) {
    let polling = async {
        while !is_done().await {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(120), polling).await.expect("the condition never held");
}

async fn fill(cache: &Cache, entries: &[(CacheKey, Bytes)]) {
    let (keys, values): (Vec<_>, Vec<_>) =
        entries.iter().map(|(key, value)| (*key, Some(value.clone()))).unzip();
    cache.put(entries.to_vec());
    until(async || cache.get(&keys, usize::MAX).await == values).await;
}

fn client(addresses: &[&str], timing: Timing) -> Cache {
    Cache::of(Store::Memcached(Memcached::new(addresses.iter().map(|&it| it.into()).collect(), timing)))
}

struct Daemon {
    process: Child,
    address: String,
}

impl Daemon {
    /// On a port that the system chooses, which memcached then writes to a file.
    async fn start() -> Self {
        let directory = TempDir::new().unwrap();
        let file = directory.path().join("ports");
        // The user applies only when the tests run as root, and must be able to write the file.
        let process = Command::new("memcached")
            .args(["-l", "127.0.0.1", "-p", "-1", "-U", "0", "-t", "1", "-u", "root"])
            .env("MEMCACHED_PORT_FILENAME", &file)
            .stdin(Stdio::null())
            .spawn()
            .expect("these tests need memcached, which `make test` installs");
        let mut daemon = Self { process, address: String::new() };
        until(async || file.exists()).await;
        let ports = std::fs::read_to_string(file).unwrap();
        daemon.address = format!("127.0.0.1:{}", ports.trim().strip_prefix("TCP INET: ").unwrap());
        daemon
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

/// A server that says `reply` to each connection and then nothing, or hangs up if there is none.
/// It counts the connections.
async fn impostor(reply: Option<Vec<u8>>) -> (String, Arc<AtomicUsize>) {
    let (listener, calls) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), Arc::new(AtomicUsize::new(0)));
    let found = (listener.local_addr().unwrap().to_string(), calls.clone());
    tokio::spawn(async move {
        let mut open = Vec::new();
        while let Ok((mut stream, _)) = listener.accept().await {
            calls.fetch_add(1, Ordering::Relaxed);
            if let Some(reply) = &reply {
                let _ = stream.write_all(reply).await;
                open.push(stream);
            }
        }
    });
    found
}

#[test]
fn a_key_covers_all_that_bears_on_the_result() {
    let (span, all) = (Interval::new(10, 20), [Interval::ETERNITY]);
    let file = SegmentFile { key: "a".into(), bytes: 1, checksum: 2, rows: 3, span };
    let reading = |intervals: &[Interval]| CacheKey::new(1, &[0; 32], &file, intervals);
    assert_eq!(reading(&all), reading(&[Interval::new(0, 15), Interval::new(15, 20), Interval::new(30, 40)]));
    let keys = [
        reading(&all),
        reading(&[Interval::new(11, 20)]),
        reading(&[Interval::new(10, 19)]),
        reading(&[Interval::new(10, 14), Interval::new(15, 20)]),
        CacheKey::new(2, &[0; 32], &file, &all),
        CacheKey::new(1, &[1; 32], &file, &all),
        CacheKey::new(1, &[0; 32], &SegmentFile { key: "b".into(), ..file.clone() }, &all),
        CacheKey::new(1, &[0; 32], &SegmentFile { checksum: 9, ..file.clone() }, &all),
    ];
    assert_eq!(std::collections::HashSet::from(keys).len(), keys.len());
}

#[tokio::test]
async fn the_local_cache_evicts_what_was_used_least_recently() {
    let (size, (keys, entries)) = (3 * (ENTRY_BYTES + 100), entries(4, 100));
    let cache = Cache::local(size);
    cache.put([&entries[..3], &entries[2..3]].concat());
    assert_eq!(hits(&cache, &keys[..1]).await, [true]);
    cache.put(vec![entries[3].clone(), (key(9), vec![0; size].into())]);
    assert_eq!(hits(&cache, &keys).await, [true, false, true, true]);
    assert_eq!(cache.stats(), CacheStats { hits: 4, misses: 1, errors: 0, bytes: Some(size as u64) });
    assert!(entries.iter().all(|(_, value)| value.is_unique()));
}

#[tokio::test]
async fn a_cache_that_is_off_holds_nothing() {
    for cache in [Cache::local(0), Cache::memcached(Vec::new())] {
        cache.put(vec![(key(0), Bytes::new())]);
        assert!(cache.is_off());
        assert_eq!(hits(&cache, &[key(0)]).await, [false]);
    }
}

#[tokio::test]
async fn values_come_back_within_the_room_for_them() {
    let daemon = Daemon::start().await;
    for cache in [Cache::local(1 << 30), client(&[&daemon.address], PATIENT)] {
        for (count, bytes) in [(20, 256 << 10), (5000, 100)] {
            let (keys, entries) = entries(count, bytes);
            fill(&cache, &entries).await;
            assert_eq!(cache.get(&keys, 8 * bytes - 1).await.iter().flatten().count(), 7);
            assert_eq!(
                hits(&cache, &[keys[1], key(count), keys[1], keys[0]]).await,
                [true, false, true, true]
            );
        }
        assert!(!cache.is_off() && cache.stats().errors == 0);
    }
}

#[tokio::test]
async fn each_server_has_its_own_keys_and_loses_only_those() {
    let [a, b, c] = [Daemon::start().await, Daemon::start().await, Daemon::start().await];
    let (cache, (keys, entries)) = (client(&[&a.address, &b.address, &c.address], PATIENT), entries(900, 10));
    fill(&cache, &entries).await;
    let without_c = hits(&client(&[&b.address, &a.address], PATIENT), &keys).await;
    assert!((480..720).contains(&without_c.iter().filter(|&&is_hit| is_hit).count()));
    drop(c);
    assert_eq!(hits(&cache, &keys).await, without_c);
    assert_eq!(cache.stats().errors, 1);
}

#[tokio::test]
async fn a_damaged_or_misplaced_value_is_a_miss() {
    let daemon = Daemon::start().await;
    let (mut damaged, mut misplaced) = (Vec::new(), Vec::new());
    protocol::write_set(&mut damaged, key(1), b"right");
    protocol::write_set(&mut misplaced, key(0), b"right");
    let commands = String::from_utf8(damaged).unwrap().replace("right", "wrong")
        + &String::from_utf8(misplaced).unwrap().replace(&protocol::name(key(0)), &protocol::name(key(2)));
    let mut stream = TcpStream::connect(&daemon.address).await.unwrap();
    stream.write_all(commands.as_bytes()).await.unwrap();
    stream.read_exact(&mut [0; 2 * "STORED\r\n".len()]).await.unwrap();

    let cache = client(&[&daemon.address], PATIENT);
    fill(&cache, &entries(1, 10).1).await;
    assert_eq!(hits(&cache, &[key(1), key(2), key(0)]).await, [false, false, true]);
    assert_eq!(cache.stats().errors, 2);
}

#[tokio::test]
async fn a_server_that_misbehaves_is_a_miss_and_is_left_alone() {
    let announce =
        |number, rest: &str| format!("VALUE {} 0 {rest}", protocol::name(key(number))).into_bytes();
    let garbage =
        [b"HTTP/1.1 400\r\n".into(), vec![0xFF; 4096], announce(0, "99999999999\r\n"), announce(7, "1\r\n")];
    let hasty = Timing { rest: PATIENT.rest, ..Timing::DEFAULT };
    let frozen = [Vec::new(), announce(0, "100\r\nhalf")].map(|reply| (Some(reply), hasty));
    for (reply, timing) in
        garbage.map(|reply| (Some(reply), PATIENT)).into_iter().chain(frozen).chain([(None, PATIENT)])
    {
        let (address, calls) = impostor(reply).await;
        let cache = client(&[&address], timing);
        for _ in 0..3 {
            assert_eq!(hits(&cache, &[key(0)]).await, [false]);
            cache.put(entries(1, 10).1);
        }
        assert!(calls.load(Ordering::Relaxed) <= 1);
        assert_eq!(cache.stats(), CacheStats { hits: 0, misses: 3, errors: 1, bytes: None });
    }
}

#[tokio::test]
async fn a_server_that_comes_back_is_used_again_over_one_connection() {
    let (daemon, relay) = (Daemon::start().await, TcpListener::bind("127.0.0.1:0").await.unwrap());
    let cache =
        client(&[&relay.local_addr().unwrap().to_string()], Timing { rest: Duration::ZERO, ..PATIENT });
    fill(&client(&[&daemon.address], PATIENT), &entries(1, 10).1).await;
    tokio::spawn(async move {
        drop(relay.accept().await);
        let (mut near, _) = relay.accept().await.unwrap();
        drop(relay);
        tokio::io::copy_bidirectional(&mut near, &mut TcpStream::connect(&daemon.address).await?).await
    });
    for is_hit in [false, true, true] {
        assert_eq!(hits(&cache, &[key(0)]).await, [is_hit]);
    }
}

#[tokio::test]
async fn what_does_not_fit_the_queue_is_dropped() {
    let daemon = Daemon::start().await;
    let (cache, (keys, entries)) = (client(&[&daemon.address], PATIENT), entries(100, 256 << 10));
    // The runtime has one thread, so nothing is sent until this awaits.
    cache.put(entries);
    until(async || hits(&cache, &keys[..1]).await[0]).await;
    fill(&cache, &[(key(100), "last".into())]).await;
    assert_eq!(hits(&cache, &[keys[70], keys[90]]).await, [true, false]);
}
