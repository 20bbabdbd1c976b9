//! The calls that the rdkafka crate does not wrap: describing a topic, and fetching a partition
//! outside any consumer group, with the offset at which it ends.
//!
//! Each object of librdkafka's has one [`Owned`], and is destroyed before the handle that made it.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::ptr::{self, NonNull};
use std::slice;
use std::sync::Arc;
use std::time::Duration;

use rdkafka::bindings as sys;
use rdkafka::types::{RDKafkaAdminOp, RDKafkaErrorCode, RDKafkaRespErr};

use super::Message;
use super::handle::{Bell, Failure, Handle};

const NO_ERROR: RDKafkaRespErr = RDKafkaRespErr::RD_KAFKA_RESP_ERR_NO_ERROR;

/// How often a wait for an answer looks whether it should go on.
const GLANCE_MILLIS: c_int = 50;

struct Owned<T>(NonNull<T>, unsafe extern "C" fn(*mut T));

impl<T> Owned<T> {
    /// # Safety
    /// `pointer` is null, or the caller's to give to `destroy`.
    unsafe fn new(pointer: *mut T, destroy: unsafe extern "C" fn(*mut T)) -> Option<Self> {
        NonNull::new(pointer).map(|pointer| Self(pointer, destroy))
    }

    fn get(&self) -> *mut T {
        self.0.as_ptr()
    }
}

impl<T> Drop for Owned<T> {
    fn drop(&mut self) {
        // SAFETY: `new` was promised this, and it happens once.
        unsafe { (self.1)(self.get()) }
    }
}

type Queue = Owned<sys::rd_kafka_queue_t>;
type Event = Owned<sys::rd_kafka_event_t>;

impl Queue {
    fn of(handle: &Handle) -> Result<Self, Failure> {
        // SAFETY: the handle is alive, and the new queue is the caller's.
        unsafe { Self::new(sys::rd_kafka_queue_new(handle.pointer()), sys::rd_kafka_queue_destroy) }
            .ok_or_else(last_failure)
    }

    fn poll(&self, wait_millis: c_int) -> Option<Event> {
        // SAFETY: the queue is alive, and an event taken from it is the caller's.
        unsafe { Event::new(sys::rd_kafka_queue_poll(self.get(), wait_millis), sys::rd_kafka_event_destroy) }
    }
}

impl Event {
    fn check(&self) -> Result<(), Failure> {
        // SAFETY: any event may be asked for its error, whose text lives as long as it does.
        unsafe {
            match sys::rd_kafka_event_error(self.get()) {
                NO_ERROR => Ok(()),
                code => Err(Failure {
                    code: code.into(),
                    text: text(sys::rd_kafka_event_error_string(self.get())),
                }),
            }
        }
    }
}

/// # Safety
/// `pointer` is null or a C string.
unsafe fn text(pointer: *const c_char) -> String {
    // SAFETY: as promised.
    if pointer.is_null() {
        String::new()
    } else {
        unsafe { CStr::from_ptr(pointer) }.to_string_lossy().into()
    }
}

fn last_failure() -> Failure {
    // SAFETY: it reads a variable of this thread.
    RDKafkaErrorCode::from(unsafe { sys::rd_kafka_last_error() }).into()
}

/// Sends a request with `send` and waits for its answer, for as long as `go_on` allows.
fn ask(
    handle: &Handle,
    timeout: Duration,
    go_on: &dyn Fn() -> Result<(), Failure>,
    send: impl FnOnce(*const sys::rd_kafka_AdminOptions_t, *mut sys::rd_kafka_queue_t),
) -> Result<Event, Failure> {
    let queue = Queue::of(handle)?;
    let millis = timeout.as_millis().try_into().unwrap_or(c_int::MAX);
    let mut complaint = [0; 256];
    // SAFETY: the handle is alive, the new options are the caller's, and `complaint` has the size given.
    let options = unsafe {
        let options = sys::rd_kafka_AdminOptions_new(handle.pointer(), RDKafkaAdminOp::RD_KAFKA_ADMIN_OP_ANY);
        let options = Owned::new(options, sys::rd_kafka_AdminOptions_destroy).ok_or_else(last_failure)?;
        let (buffer, size) = (complaint.as_mut_ptr(), complaint.len());
        match sys::rd_kafka_AdminOptions_set_request_timeout(options.get(), millis, buffer, size) {
            NO_ERROR => options,
            code => return Err(RDKafkaErrorCode::from(code).into()),
        }
    };
    send(options.get(), queue.get());
    loop {
        match queue.poll(GLANCE_MILLIS) {
            Some(answer) => return answer.check().map(|()| answer),
            None => go_on()?,
        }
    }
}

/// Asks a broker for the cluster's id.
pub fn describe_cluster(
    handle: &Handle,
    timeout: Duration,
    go_on: &dyn Fn() -> Result<(), Failure>,
) -> Result<String, Failure> {
    // SAFETY: the request copies the options and keeps its own reference to the queue. The result
    // is checked for null, and lives as long as `answer`.
    unsafe {
        let answer = ask(handle, timeout, go_on, |options, queue| {
            sys::rd_kafka_DescribeCluster(handle.pointer(), options, queue);
        })?;
        let result = sys::rd_kafka_event_DescribeCluster_result(answer.get());
        if result.is_null() {
            return Err(RDKafkaErrorCode::BadMessage.into());
        }
        Ok(text(sys::rd_kafka_DescribeCluster_result_cluster_id(result)))
    }
}

/// Asks a broker for a topic's id, which is empty if it has none, and its number of partitions.
pub fn describe_topic(
    handle: &Handle,
    topic: &CStr,
    timeout: Duration,
    go_on: &dyn Fn() -> Result<(), Failure>,
) -> Result<(String, usize), Failure> {
    // SAFETY: the collection copies the name; the request copies the collection and the options, and
    // keeps its own reference to the queue. All that is read of the result lives as long as `answer`,
    // and is checked for null or, in the list's case, for length.
    unsafe {
        let names = sys::rd_kafka_TopicCollection_of_topic_names([topic.as_ptr()].as_mut_ptr(), 1);
        let names = Owned::new(names, sys::rd_kafka_TopicCollection_destroy).ok_or_else(last_failure)?;
        let answer = ask(handle, timeout, go_on, |options, queue| {
            sys::rd_kafka_DescribeTopics(handle.pointer(), names.get(), options, queue);
        })?;
        let result = sys::rd_kafka_event_DescribeTopics_result(answer.get());
        if result.is_null() {
            return Err(RDKafkaErrorCode::BadMessage.into());
        }
        let mut count = 0;
        let descriptions = sys::rd_kafka_DescribeTopics_result_topics(result, &mut count);
        if count != 1 {
            return Err(RDKafkaErrorCode::BadMessage.into());
        }
        let description = *descriptions;
        let error = sys::rd_kafka_TopicDescription_error(description);
        if !error.is_null() && sys::rd_kafka_error_code(error) != NO_ERROR {
            return Err(RDKafkaErrorCode::from(sys::rd_kafka_error_code(error)).into());
        }
        sys::rd_kafka_TopicDescription_partitions(description, &mut count);
        let id = sys::rd_kafka_TopicDescription_topic_id(description);
        let is_none = id.is_null()
            || sys::rd_kafka_Uuid_most_significant_bits(id) | sys::rd_kafka_Uuid_least_significant_bits(id)
                == 0;
        Ok((if is_none { String::new() } else { text(sys::rd_kafka_Uuid_base64str(id)) }, count))
    }
}

/// What a fetch brings, in the partition's order. Markers and aborted messages are left out.
pub enum Fetched<'a> {
    Message(Message<'a>),
    Tombstone(u64),
    /// There is nothing more below this offset.
    End(u64),
    /// What follows may have skipped messages.
    Failure(Failure),
}

/// One partition being fetched into a queue of its own. The fields are dropped in this order.
pub struct Fetch {
    /// An event, and its message if it has one.
    front: Option<(Event, *const sys::rd_kafka_message_t)>,
    queue: Queue,
    topic: Owned<sys::rd_kafka_topic_t>,
    partition: i32,
    _bell: Arc<Bell>,
    handle: Arc<Handle>,
}

// SAFETY: librdkafka's queues and topics are thread-safe, and an event belongs to no thread.
unsafe impl Send for Fetch {}

impl Fetch {
    /// Starts at `offset`, and rings `bell` whenever the queue stops being empty.
    pub fn start(
        handle: &Arc<Handle>,
        topic: &CStr,
        partition: i32,
        offset: i64,
        bell: &Arc<Bell>,
    ) -> Result<Self, Failure> {
        unsafe extern "C" fn ring(_: *mut sys::rd_kafka_t, bell: *mut c_void) {
            // SAFETY: the fetch holds the bell, and takes this callback away before it lets go.
            unsafe { &*bell.cast::<Bell>() }.ring();
        }

        let queue = Queue::of(handle)?;
        // SAFETY: the handle is alive, the name is copied, and the topic's reference is the caller's.
        let topic = unsafe {
            let topic = sys::rd_kafka_topic_new(handle.pointer(), topic.as_ptr(), ptr::null_mut());
            Owned::new(topic, sys::rd_kafka_topic_destroy).ok_or_else(last_failure)?
        };
        handle.claim(partition)?;
        // SAFETY: the topic and the queue are alive, and the claim keeps out a second fetch of the partition.
        if unsafe { sys::rd_kafka_consume_start_queue(topic.get(), partition, offset, queue.get()) } != 0 {
            handle.release(partition);
            return Err(last_failure());
        }
        // SAFETY: see `ring`. What came before it was set is found by the first `peek`.
        unsafe {
            sys::rd_kafka_queue_cb_event_enable(queue.get(), Some(ring), Arc::as_ptr(bell).cast_mut().cast());
        }
        Ok(Self { front: None, queue, topic, partition, _bell: bell.clone(), handle: handle.clone() })
    }

    /// What is next, if it has arrived. It stays next until `pop`.
    pub fn peek(&mut self) -> Option<Fetched<'_>> {
        if self.front.is_none() {
            let event = self.queue.poll(0)?;
            // SAFETY: any event may be asked for its message, which lives as long as it does.
            let message = unsafe { sys::rd_kafka_event_message_next(event.get()) };
            self.front = Some((event, message));
        }
        let (event, message) = self.front.as_ref()?;
        let unexpected = || Fetched::Failure(RDKafkaErrorCode::BadMessage.into());
        if let Err(failure) = event.check() {
            if failure.code != RDKafkaErrorCode::PartitionEOF {
                return Some(Fetched::Failure(failure));
            }
            // SAFETY: the event is alive, and the place is a copy that is the caller's.
            let end = unsafe {
                let place = sys::rd_kafka_event_topic_partition(event.get());
                Owned::new(place, sys::rd_kafka_topic_partition_destroy).map(|place| (*place.get()).offset)
            };
            return Some(end.and_then(|end| end.try_into().ok()).map_or_else(unexpected, Fetched::End));
        }
        // SAFETY: the message and its payload live as long as the event, which `self` is borrowed for.
        unsafe {
            let Some(message) = message.as_ref() else { return Some(unexpected()) };
            let Ok(offset) = message.offset.try_into() else { return Some(unexpected()) };
            if message.payload.is_null() {
                return Some(Fetched::Tombstone(offset));
            }
            let timestamp = sys::rd_kafka_message_timestamp(message, ptr::null_mut());
            Some(Fetched::Message(Message {
                offset,
                timestamp: (timestamp >= 0).then_some(timestamp),
                payload: slice::from_raw_parts(message.payload.cast(), message.len),
            }))
        }
    }

    /// Moves past what `peek` gave.
    pub fn pop(&mut self) {
        self.front = None;
    }
}

impl Drop for Fetch {
    fn drop(&mut self) {
        // SAFETY: the queue and the topic are alive. The callback runs under the queue's lock, so it
        // has ended when it is taken away. Stopping waits for a thread of librdkafka's, not for a broker.
        unsafe {
            sys::rd_kafka_queue_cb_event_enable(self.queue.get(), None, ptr::null_mut());
            sys::rd_kafka_consume_stop(self.topic.get(), self.partition);
        }
        self.handle.release(self.partition);
    }
}
