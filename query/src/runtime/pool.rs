//! The threads that queries run on.
//!
//! A job is a series of short steps. Between two steps it gives way to waiting jobs of the same or a
//! higher priority, and it stops if nobody awaits it any more, so dropping a future cancels its work.
//!
//! Within a priority, the query that has run for the least time goes first, so a cheap query waits
//! for one step and not for a step of every heavy job. Queries that have used up their
//! [head start](HEAD_START_NANOS) take turns.

use std::cell::RefCell;
use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::Instant;

use futures::channel::oneshot;
use futures::{Stream, stream};
use parking_lot::{Condvar, Mutex};

use crate::Error;

/// For how much of its running time a query goes before those that have run for longer.
const HEAD_START_NANOS: u64 = 100_000_000;
/// After this much time on head starts a thread runs the job that has waited longest, so that a
/// flood of cheap queries cannot stop a heavy one.
const FAVOR_NANOS_MAX: u64 = 10_000_000;

/// Each level of a filter or an expression keeps some masks on the stack. Only what is used takes memory.
const STACK_BYTES: usize = 16 << 20;

thread_local! {
    /// Alive while the job that this thread is running is awaited.
    static AWAITED: RefCell<Option<Weak<()>>> = const { RefCell::new(None) };
    /// Why the step that this thread is running will fail.
    static FAILURE: RefCell<Option<Error>> = const { RefCell::new(None) };
}

/// Makes the running step fail, whatever it returns. This is for code that cannot return an error,
/// such as a column that is computed as it is read. The first error counts.
pub fn fail(error: Error) {
    FAILURE.with_borrow_mut(|failure| _ = failure.get_or_insert(error));
}

/// Fails if nobody awaits the running job any more, or if its step has [failed](fail). Work that a
/// query can make long within one step calls this now and then.
pub fn check_awaited() -> Result<(), Error> {
    match AWAITED.with_borrow(|awaited| awaited.as_ref().map(Weak::strong_count)) {
        Some(0) => Err(Error::Cancelled),
        _ => FAILURE.with_borrow(|failure| failure.clone().map_or(Ok(()), Err)),
    }
}

struct Job {
    /// Runs one step, and says whether there are more.
    step: Box<dyn FnMut() -> bool + Send>,
    awaited: Weak<()>,
    priority: i32,
    head_start: Arc<AtomicU64>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Place {
    priority: Reverse<i32>,
    head_start: Reverse<u64>,
    arrival: u64,
}

#[derive(Default)]
struct Queue {
    waiting: BTreeMap<Place, Job>,
    arrivals: u64,
    is_closed: bool,
}

impl Queue {
    fn push(&mut self, job: Job) {
        self.arrivals += 1;
        let head_start = Reverse(job.head_start.load(Ordering::Relaxed));
        self.waiting
            .insert(Place { priority: Reverse(job.priority), head_start, arrival: self.arrivals }, job);
    }

    fn pop(&mut self, by_arrival: bool) -> Option<Job> {
        let first = self.waiting.keys().next()?;
        let other = if by_arrival {
            self.waiting.keys().take_while(|it| it.priority == first.priority).min_by_key(|it| it.arrival)
        } else if first.head_start.0 == HEAD_START_NANOS {
            // A new query may need the memory that dropped jobs still hold.
            self.waiting.iter().find(|(_, job)| job.awaited.strong_count() == 0).map(|(place, _)| place)
        } else {
            None
        };
        let place = *other.unwrap_or(first);
        self.waiting.remove(&place)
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
            std::thread::Builder::new()
                .stack_size(STACK_BYTES)
                .name(format!("query-{number}"))
                .spawn(move || work(&shared))?;
        }
        Ok(Arc::new(pool))
    }

    pub fn threads(&self) -> usize {
        self.threads
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        self.shared.queue.lock().is_closed = true;
        self.shared.has_work.notify_all();
    }
}

fn work(shared: &Shared) {
    let (mut queue, mut favor) = (shared.queue.lock(), 0);
    while !queue.is_closed {
        let by_arrival = favor >= FAVOR_NANOS_MAX;
        let Some(mut job) = queue.pop(by_arrival) else {
            favor = 0;
            shared.has_work.wait(&mut queue);
            continue;
        };
        drop(queue);
        AWAITED.set(Some(job.awaited.clone()));
        let started = Instant::now();
        let has_more = check_awaited().is_ok() && (job.step)();
        let nanos = started.elapsed().as_nanos() as u64;
        let left =
            job.head_start.update(Ordering::Relaxed, Ordering::Relaxed, |left| left.saturating_sub(nanos));
        favor = if by_arrival || left == 0 { 0 } else { favor + nanos };
        // A finished job is dropped here, outside the lock, as freeing its state may take a while.
        let unfinished = has_more.then_some(job);
        queue = shared.queue.lock();
        if let Some(job) = unfinished {
            queue.push(job);
        }
    }
}

/// One query's way into the pool.
#[derive(Clone)]
pub struct Lane {
    pool: Arc<Pool>,
    priority: i32,
    /// The nanoseconds that are left of it.
    head_start: Arc<AtomicU64>,
}

impl Lane {
    pub fn new(pool: &Arc<Pool>, priority: i32) -> Self {
        Self { pool: pool.clone(), priority, head_start: Arc::new(HEAD_START_NANOS.into()) }
    }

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
        let step = Box::new(move || {
            // A panic drops the sender, which fails this query and leaves the thread to the others.
            let (outcome, failure) = (catch_unwind(AssertUnwindSafe(&mut step)), FAILURE.take());
            match outcome.map(|outcome| failure.map_or(outcome, Err).transpose()) {
                Ok(None) => return true,
                Ok(Some(result)) => drop(sender.take().map(|sender| sender.send(result))),
                Err(_) => {}
            }
            false
        });
        let (awaited, head_start) = (Arc::downgrade(&awaiting), self.head_start.clone());
        self.pool.shared.queue.lock().push(Job { step, awaited, priority: self.priority, head_start });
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
        priorities.map(|priority| Lane::new(&pool, priority))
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

    /// Starts an endless job that counts its steps, and waits until its head start is used up.
    fn heavy(lane: &Lane, steps: &Arc<AtomicU64>) -> impl Future + use<> {
        lane.head_start.store(1, Ordering::Relaxed);
        let steps = steps.clone();
        let job = lane.run_steps(move || Ok(Some(steps.fetch_add(1, Ordering::Relaxed)).and(None::<()>)));
        while lane.head_start.load(Ordering::Relaxed) > 0 {
            std::thread::yield_now();
        }
        job
    }

    /// How many `heavy` steps ran between the first and the last of a job's steps, once `is_enough`.
    fn overtaken(lane: &Lane, heavy: &Arc<AtomicU64>, is_enough: fn(u64, u64) -> bool) -> u64 {
        // However slow the machine, this job stays a cheap one.
        lane.head_start.store(u64::MAX, Ordering::Relaxed);
        let (heavy, mut first, mut own) = (heavy.clone(), None, 0);
        let job = lane.run_steps(move || {
            let now = heavy.load(Ordering::Relaxed);
            let others = now - *first.get_or_insert(now);
            own += 1;
            Ok(is_enough(own, others).then_some(others))
        });
        block_on(job).unwrap()
    }

    #[test]
    fn a_cheap_query_passes_heavy_ones_of_its_priority() {
        let ([cheap, fresh, others @ ..], steps) = (lanes([0; 40]), Arc::default());
        let _heavy = others.each_ref().map(|lane| heavy(lane, &steps));
        assert!(overtaken(&cheap, &steps, |own, _| own == 10) < 10);

        // With one thread, no step runs between this reading and the next job's arrival.
        let read = move || steps.load(Ordering::Relaxed);
        let arrive = move || Ok((read(), fresh.run(move || Ok(read()))));
        let (before, job) = block_on(others[0].run(arrive)).unwrap();
        assert_eq!(block_on(job).unwrap(), before);
    }

    #[test]
    fn cheap_queries_do_not_stop_a_heavy_one() {
        let ([cheap, other], steps) = (lanes([0; 2]), Arc::default());
        let _heavy = heavy(&other, &steps);
        assert_eq!(overtaken(&cheap, &steps, |_, others| others >= 2), 2);
    }

    #[test]
    fn a_panic_fails_its_own_job_only() {
        let [lane] = lanes([0]);
        assert!(matches!(block_on(lane.run::<(), _>(|| panic!("on purpose"))), Err(Error::Internal(_))));
        assert!(block_on(lane.run(|| Ok(()))).is_ok());
    }
}
