//! A cache in memcached servers, which brokers can share.

use std::io::{Error, ErrorKind, Result};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use parking_lot::Mutex;
use sha2::{Digest, Sha256};
use tokio::io::{AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::net::tcp::ReadHalf;
use tokio::runtime::Handle;
use tokio::time::{Instant, timeout_at};

use super::protocol::{self, Item, KEYS_PER_GET, VALUE_BYTES_MAX};
use super::{CacheKey, Room};

const IDLE_CONNECTIONS_MAX: usize = 16;
/// What may wait to be sent to all servers together. As much again may be on its way.
const QUEUED_BYTES_MAX: usize = 20 << 20;

#[derive(Clone, Copy)]
pub struct Timing {
    /// How long a server may keep a query waiting, besides the time that its values take to arrive.
    pub patience: Duration,
    /// How long a server that failed is left alone.
    pub rest: Duration,
}

impl Timing {
    pub const DEFAULT: Self = Self { patience: Duration::from_millis(100), rest: Duration::from_secs(5) };
}

pub struct Memcached(Vec<Arc<Server>>);

impl Memcached {
    pub fn new(addresses: Vec<String>, timing: Timing) -> Self {
        let server = |address: String| {
            let seed = first_word(&Sha256::digest(&address).into());
            Arc::new(Server { address, seed, timing, errors: 0.into(), state: Mutex::default() })
        };
        Self(addresses.into_iter().map(server).collect())
    }

    pub fn is_off(&self) -> bool {
        self.0.is_empty()
    }

    pub fn errors(&self) -> u64 {
        self.0.iter().map(|server| server.errors.load(Ordering::Relaxed)).sum()
    }

    /// Rendezvous hashing: a server that is added or removed moves only its own keys.
    fn owner(&self, key: CacheKey) -> Option<usize> {
        let score = |seed: u64| {
            let product = u128::from(seed ^ first_word(&key.0)) * 0x9E37_79B9_7F4A_7C15;
            (product >> 64) as u64 ^ product as u64
        };
        (0..self.0.len()).max_by_key(|&server| score(self.0[server].seed))
    }

    pub async fn get(&self, keys: &[CacheKey], room: &Room) -> Vec<Option<Bytes>> {
        let (mut values, mut shares) =
            (vec![None; keys.len()], Vec::from_iter(self.0.iter().map(|_| Vec::new())));
        for (&key, value) in keys.iter().zip(&mut values) {
            if let Some(owner) = self.owner(key) {
                shares[owner].push((key, value));
            }
        }
        join_all(self.0.iter().zip(shares).map(|(server, share)| server.get(share, room))).await;
        values
    }

    pub fn put(&self, key: CacheKey, value: &[u8]) {
        if let Some(owner) = self.owner(key).filter(|_| value.len() <= VALUE_BYTES_MAX) {
            self.0[owner].put(key, value, QUEUED_BYTES_MAX / self.0.len());
        }
    }
}

fn first_word(hash: &[u8; 32]) -> u64 {
    u64::from_le_bytes(std::array::from_fn(|at| hash[at]))
}

struct Server {
    address: String,
    seed: u64,
    timing: Timing,
    errors: AtomicU64,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    idle: Vec<TcpStream>,
    /// Set from a failure until the next success.
    resting_until: Option<Instant>,
    /// Commands that wait to be sent, and their number.
    sets: (Vec<u8>, usize),
    is_sending: bool,
}

/// The replies to one request. Their deadline moves as they arrive, so a large one has the time
/// that it needs, and one that trickles does not.
struct Replies<'a> {
    reader: BufReader<ReadHalf<'a>>,
    deadline: Instant,
}

impl Replies<'_> {
    /// Allows for 10 MB a second, and a little for each item.
    fn allow(&mut self, items: usize, bytes: usize) {
        self.deadline += Duration::from_micros((20 * items + bytes / 10) as u64);
    }
}

async fn before<T>(deadline: Instant, work: impl Future<Output = Result<T>>) -> Result<T> {
    timeout_at(deadline, work)
        .await
        .map_err(|_| Error::new(ErrorKind::TimedOut, "it is too slow to answer"))?
}

/// What to make of the replies to a request.
enum Expected<'a, 'v> {
    Values { names: &'a [String], places: &'a mut [(CacheKey, &'v mut Option<Bytes>)], room: &'a Room },
    Stored(usize),
}

impl Server {
    async fn get(&self, mut places: Vec<(CacheKey, &mut Option<Bytes>)>, room: &Room) {
        if !places.is_empty() && self.may_ask() {
            let names = Vec::from_iter(places.iter().map(|(key, _)| protocol::name(*key)));
            let expected = Expected::Values { names: &names, places: &mut places, room };
            self.note(self.exchange(protocol::write_gets(&names).as_bytes(), expected).await);
        }
    }

    fn put(self: &Arc<Self>, key: CacheKey, value: &[u8], queued_max: usize) {
        let Ok(runtime) = Handle::try_current() else { return };
        let mut state = self.state.lock();
        let is_resting = state.resting_until.is_some_and(|until| Instant::now() < until);
        if is_resting || state.sets.0.len() + value.len() > queued_max {
            return;
        }
        protocol::write_set(&mut state.sets.0, key, value);
        state.sets.1 += 1;
        if !std::mem::replace(&mut state.is_sending, true) {
            runtime.spawn(self.clone().send_sets());
        }
    }

    async fn send_sets(self: Arc<Self>) {
        while let Some((request, count)) = self.take_sets() {
            if self.may_ask() {
                self.note(self.exchange(&request, Expected::Stored(count)).await);
            }
        }
    }

    fn take_sets(&self) -> Option<(Vec<u8>, usize)> {
        let state = &mut *self.state.lock();
        state.is_sending = state.sets.1 > 0;
        state.is_sending.then(|| std::mem::take(&mut state.sets))
    }

    /// When a rest is over, one caller gets to find out whether the server is back.
    fn may_ask(&self) -> bool {
        let (mut state, now) = (self.state.lock(), Instant::now());
        match &mut state.resting_until {
            Some(until) if now < *until => return false,
            Some(until) => *until = now + self.timing.rest,
            None => {}
        }
        true
    }

    fn note(&self, outcome: Result<()>) {
        let (mut state, address) = (self.state.lock(), &self.address);
        let Err(cause) = outcome else {
            if state.resting_until.take().is_some() {
                tracing::info!("memcached at {address} answers again");
            }
            return;
        };
        self.errors.fetch_add(1, Ordering::Relaxed);
        state.idle.clear();
        if state.resting_until.replace(Instant::now() + self.timing.rest).is_none() {
            tracing::warn!("queries go on without memcached at {address} until it answers: {cause}");
        }
    }

    async fn connect(&self) -> Result<TcpStream> {
        // A connection that the server has closed, as on a restart, has something to read.
        let is_quiet = |stream: &TcpStream| {
            stream.try_read(&mut [0]).is_err_and(|it| it.kind() == ErrorKind::WouldBlock)
        };
        if let Some(stream) = std::iter::from_fn(|| self.state.lock().idle.pop()).find(is_quiet) {
            return Ok(stream);
        }
        let stream = TcpStream::connect(&self.address).await?;
        stream.set_nodelay(true).map(|()| stream)
    }

    async fn exchange(&self, request: &[u8], expected: Expected<'_, '_>) -> Result<()> {
        let deadline = Instant::now() + self.timing.patience;
        let mut stream = before(deadline, self.connect()).await?;
        let (reader, mut writer) = stream.split();
        let mut replies = Replies { reader: BufReader::with_capacity(64 << 10, reader), deadline };
        let read = async {
            match expected {
                Expected::Values { names, places, room } => {
                    self.read_values(&mut replies, names, places, room).await
                }
                Expected::Stored(count) => {
                    replies.allow(count, request.len());
                    self.read_stored(&mut replies, count).await.map(|()| true)
                }
            }
        };
        // The server stops reading when its replies pile up, so both go on at once.
        let write = async {
            writer.write_all(request).await?;
            std::future::pending().await
        };
        let is_drained = tokio::select! { outcome = read => outcome, outcome = write => outcome }?;
        let is_reusable = is_drained && replies.reader.buffer().is_empty();
        let idle = &mut self.state.lock().idle;
        if is_reusable && idle.len() < IDLE_CONNECTIONS_MAX {
            idle.push(stream);
        }
        Ok(())
    }

    /// Says whether it read all the replies. It stops at the first value for which there is no room.
    async fn read_values(
        &self,
        replies: &mut Replies<'_>,
        names: &[String],
        places: &mut [(CacheKey, &mut Option<Bytes>)],
        room: &Room,
    ) -> Result<bool> {
        for (names, places) in names.chunks(KEYS_PER_GET).zip(places.chunks_mut(KEYS_PER_GET)) {
            replies.allow(names.len(), 0);
            // Values come in the order of their keys.
            let mut asked = names.iter().zip(places);
            while let Some(item) = before(replies.deadline, Item::read(&mut replies.reader)).await? {
                let (_, (_, place)) =
                    asked.find(|(name, _)| **name == item.name).ok_or_else(protocol::unexpected)?;
                if !room.take(item.length) {
                    return Ok(false);
                }
                replies.allow(0, item.length);
                **place = before(replies.deadline, item.read_value(&mut replies.reader)).await?;
                self.errors.fetch_add(place.is_none().into(), Ordering::Relaxed);
            }
        }
        Ok(true)
    }

    async fn read_stored(&self, replies: &mut Replies<'_>, count: usize) -> Result<()> {
        for _ in 0..count {
            let is_stored = before(replies.deadline, protocol::read_stored(&mut replies.reader)).await?;
            self.errors.fetch_add((!is_stored).into(), Ordering::Relaxed);
        }
        Ok(())
    }
}
