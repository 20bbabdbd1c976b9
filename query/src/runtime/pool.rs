//! The threads that queries run on.
//!
//! A job is a series of short steps. Between two steps it gives way to waiting jobs of the same or a
//! higher priority, so a cheap query never waits for a heavy one to end, and it stops if nobody
//! awaits it any more, so dropping a future cancels its work.

use std::cell::RefCell;
use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Weak};

use futures::channel::oneshot;
use futures::{Stream, stream};
use parking_lot::{Condvar, Mutex};

use crate::Error;

thread_local! {
    /// Alive while the job that this thread is running is awaited.
    static AWAITED: RefCell<Option<Weak<()>>> = const { RefCell::new(None) };
}

/// Fails if nobody awaits the running job any more. Work that a query can make long within one step
/// calls this now and then.
pub fn check_awaited() -> Result<(), Error> {
    match AWAITED.with_borrow(|awaited| awaited.as_ref().map(Weak::strong_count)) {
        Some(0) => Err(Error::Cancelled),
        _ => Ok(()),
    }
}

/// Runs one step, and says whether there are more.
type Job = Box<dyn FnMut() -> bool + Send>;

#[derive(Default)]
struct Queue {
    /// By priority, then by arrival.
    waiting: BTreeMap<(Reverse<i32>, u64), Job>,
    arrivals: u64,
    is_closed: bool,
}

impl Queue {
    fn push(&mut self, priority: Reverse<i32>, job: Job) {
        self.arrivals += 1;
        self.waiting.insert((priority, self.arrivals), job);
    }
}

#[derive(Default)]
struct Shared {
    queue: Mutex<Queue>,
    has_work: Condvar,
}

/// The threads end when the pool is dropped.
pub struct Pool {
    shared: Arc<Shared>,
    threads: usize,
}

impl Pool {
    pub fn new(threads: usize) -> std::io::Result<Arc<Self>> {
        let pool = Self { shared: Arc::default(), threads: threads.max(1) };
        for number in 0..pool.threads {
            let shared = pool.shared.clone();
            std::thread::Builder::new().name(format!("query-{number}")).spawn(move || work(&shared))?;
        }
        Ok(Arc::new(pool))
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        self.shared.queue.lock().is_closed = true;
        self.shared.has_work.notify_all();
    }
}

fn work(shared: &Shared) {
    let mut queue = shared.queue.lock();
    while !queue.is_closed {
        let Some(((priority, _), job)) = queue.waiting.pop_first() else {
            shared.has_work.wait(&mut queue);
            continue;
        };
        drop(queue);
        // A finished job is dropped here, outside the lock, as freeing its state may take a while.
        let unfinished = Some(job).and_then(|mut job| job().then_some(job));
        queue = shared.queue.lock();
        if let Some(job) = unfinished {
            queue.push(priority, job);
        }
    }
}

/// One query's way into the pool.
#[derive(Clone)]
pub struct Lane {
    pub pool: Arc<Pool>,
    pub priority: i32,
}

impl Lane {
    pub fn threads(&self) -> usize {
        self.pool.threads
    }

    /// Starts calling `step` until it gives a result.
    pub fn run_steps<T, S>(&self, mut step: S) -> impl Future<Output = Result<T, Error>> + use<T, S>
    where
        T: Send + 'static,
        S: FnMut() -> Result<Option<T>, Error> + Send + 'static,
    {
        let (sender, receiver) = oneshot::channel();
        let (mut sender, awaiting) = (Some(sender), Arc::new(()));
        let token = Arc::downgrade(&awaiting);
        let job = move || {
            let Some(awaited) = sender.take().filter(|sender| !sender.is_canceled()) else { return false };
            AWAITED.set(Some(token.clone()));
            // A panic drops the sender, which fails this query and leaves the thread to the others.
            match catch_unwind(AssertUnwindSafe(&mut step)).map(Result::transpose) {
                Ok(None) => sender = Some(awaited),
                Ok(Some(result)) => drop(awaited.send(result)),
                Err(_) => {}
            }
            sender.is_some()
        };
        self.pool.shared.queue.lock().push(Reverse(self.priority), Box::new(job));
        self.pool.shared.has_work.notify_one();
        async move {
            let _awaiting = awaiting;
            receiver
                .await
                .unwrap_or_else(|_| Err(Error::Internal("a query thread failed; see the log".into())))
        }
    }

    /// Starts a job of one step.
    pub fn run<T, W>(&self, work: W) -> impl Future<Output = Result<T, Error>> + use<T, W>
    where
        T: Send + 'static,
        W: FnOnce() -> Result<T, Error> + Send + 'static,
    {
        let mut work = Some(work);
        self.run_steps(move || work.take().map(|work| work()).transpose())
    }

    /// Makes each item on the pool when the stream is asked for it.
    pub fn stream<T, I>(&self, items: I) -> impl Stream<Item = Result<T, Error>> + use<T, I>
    where
        T: Send + 'static,
        I: Iterator<Item = T> + Send + 'static,
    {
        let lane = self.clone();
        stream::try_unfold(items, move |mut items| {
            lane.run(move || Ok(items.next().map(|item| (item, items))))
        })
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use futures::executor::block_on;

    use super::*;

    fn lanes<const N: usize>(priorities: [i32; N]) -> [Lane; N] {
        let pool = Pool::new(1).unwrap();
        priorities.map(|priority| Lane { pool: pool.clone(), priority })
    }

    #[test]
    fn an_endless_job_gives_way_and_stops_when_dropped() {
        let [lane] = lanes([0]);
        let (alive, ended) = mpsc::channel::<()>();
        let endless = lane.run_steps(move || Ok(Some(&alive).and(None::<()>)));
        assert_eq!(block_on(lane.run(|| Ok(7))).unwrap(), 7);
        drop(endless);
        assert!(ended.recv().is_err());
    }

    #[test]
    fn a_long_step_sees_that_it_was_dropped() {
        let [lane] = lanes([0]);
        let (started, has_started) = mpsc::channel();
        let endless = lane.run::<(), _>(move || {
            loop {
                check_awaited()?;
                let _ = started.send(());
            }
        });
        has_started.recv().unwrap();
        drop((endless, has_started));
        assert!(block_on(lane.run(check_awaited)).is_ok());
    }

    #[test]
    fn higher_priority_goes_first() {
        let [low, high] = lanes([0, 1]);
        let ((release, gate), (record, order)) = (mpsc::channel(), mpsc::channel());
        let blocker = high.run(move || Ok(gate.recv().is_ok()));
        let jobs = [&low, &high].map(|lane| {
            let (record, priority) = (record.clone(), lane.priority);
            lane.run(move || Ok(record.send(priority).is_ok()))
        });
        release.send(()).unwrap();
        assert_eq!([order.recv(), order.recv()], [Ok(1), Ok(0)]);
        drop((blocker, jobs));
    }

    #[test]
    fn a_panic_fails_its_own_job_only() {
        let [lane] = lanes([0]);
        assert!(matches!(block_on(lane.run::<(), _>(|| panic!("on purpose"))), Err(Error::Internal(_))));
        assert!(block_on(lane.run(|| Ok(()))).is_ok());
    }
}
