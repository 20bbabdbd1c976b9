//! One instance of librdkafka, with its complaints kept and its secrets kept out of them.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::consumer::{BaseConsumer, Consumer, ConsumerContext};
use rdkafka::error::KafkaError;
use rdkafka::types::{RDKafka, RDKafkaErrorCode};
use rdkafka::{ClientConfig, ClientContext};

use super::Trouble;
use super::settings::Settings;

/// What exactly-once needs. These are set last, so that nothing overrides them.
const FIXED: [(&str, &str); 7] = [
    ("allow.auto.create.topics", "false"),
    ("auto.offset.reset", "error"),
    ("check.crcs", "true"),
    ("enable.auto.commit", "false"),
    ("enable.auto.offset.store", "false"),
    ("enable.metrics.push", "false"),
    ("enable.partition.eof", "true"),
];

/// These yield to a spec's properties.
const DEFAULTS: [(&str, &str); 7] = [
    ("client.id", "dolmen"),
    ("fetch.error.backoff.ms", "100"),
    ("fetch.queue.backoff.ms", "5"),
    // A broker answers as soon as it has a message. But while it waits for one in an idle partition,
    // a busy one whose queue was full cannot be asked for, and the end of a partition is not reported.
    ("fetch.wait.max.ms", "25"),
    ("reconnect.backoff.max.ms", "1000"),
    ("socket.keepalive.enable", "true"),
    ("topic.metadata.refresh.interval.ms", "30000"),
];

/// An error as librdkafka gives it.
#[derive(Debug, Clone)]
pub struct Failure {
    pub code: RDKafkaErrorCode,
    pub text: String,
}

impl From<RDKafkaErrorCode> for Failure {
    fn from(code: RDKafkaErrorCode) -> Self {
        Self { code, text: code.to_string() }
    }
}

impl From<KafkaError> for Failure {
    fn from(error: KafkaError) -> Self {
        error.rdkafka_error_code().unwrap_or(RDKafkaErrorCode::Fail).into()
    }
}

/// Wakes a thread that waits for messages. A ring with nobody waiting is kept for the next wait.
#[derive(Default)]
pub struct Bell {
    rung: Mutex<bool>,
    waiters: Condvar,
}

impl Bell {
    pub fn ring(&self) {
        *self.rung.lock() = true;
        self.waiters.notify_all();
    }

    pub fn wait(&self, limit: Duration) {
        let mut rung = self.rung.lock();
        self.waiters.wait_while_for(&mut rung, |rung| !*rung, limit);
        *rung = false;
    }
}

/// The last failure to connect or to log in.
#[derive(Default)]
struct Complaint {
    failure: Option<Failure>,
    is_news: bool,
}

pub struct Context {
    settings: Settings,
    complaint: Mutex<Complaint>,
    has_logged: AtomicBool,
}

impl ClientContext for Context {
    fn log(&self, _: RDKafkaLogLevel, facility: &str, line: &str) {
        self.has_logged.store(true, Ordering::Relaxed);
        // What an operator must know also comes as an error, and so reaches the caller.
        tracing::debug!(facility, line = ?self.settings.scrub(line), "librdkafka");
    }

    fn error(&self, error: KafkaError, reason: &str) {
        let code = Failure::from(error).code;
        // It follows the errors that say why.
        if code != RDKafkaErrorCode::AllBrokersDown {
            let failure = Failure { code, text: self.settings.scrub(reason) };
            *self.complaint.lock() = Complaint { failure: Some(failure), is_news: true };
        }
    }
}

impl ConsumerContext for Context {}

pub struct Handle {
    consumer: BaseConsumer<Context>,
    /// The partitions that are being fetched.
    claimed: Mutex<BTreeSet<i32>>,
}

impl Handle {
    /// Connects only once there is something to ask.
    pub fn new(settings: &Settings, sizes: &[(&str, usize)]) -> Result<Self, Trouble> {
        let mut config = ClientConfig::new();
        config.set_log_level(RDKafkaLogLevel::Warning);
        for (name, value) in DEFAULTS.into_iter().chain(settings.iter()).chain(FIXED) {
            config.set(name, value);
        }
        for (name, size) in sizes {
            config.set(*name, size.to_string());
        }
        let context =
            Context { settings: settings.clone(), complaint: Mutex::default(), has_logged: false.into() };
        let consumer = config.create_with_context(context).map_err(|error| {
            Trouble::Other(format!("cannot set up the Kafka client: {}", settings.explain(error)))
        })?;
        Ok(Self { consumer, claimed: Mutex::default() })
    }

    pub fn consumer(&self) -> &BaseConsumer<Context> {
        &self.consumer
    }

    pub fn pointer(&self) -> *mut RDKafka {
        self.consumer.client().native_ptr()
    }

    /// librdkafka has one place in each partition, so only one fetch may use it.
    pub fn claim(&self, partition: i32) -> Result<(), Failure> {
        match self.claimed.lock().insert(partition) {
            true => Ok(()),
            false => {
                Err(Failure { code: RDKafkaErrorCode::Conflict, text: "another cursor is reading it".into() })
            }
        }
    }

    pub fn release(&self, partition: i32) {
        self.claimed.lock().remove(&partition);
    }

    /// Takes in the errors and log lines that are waiting.
    fn serve(&self) -> &Mutex<Complaint> {
        let context = self.consumer.context();
        // A poll that finds a log line gives nothing, as one that finds nothing does.
        while self.consumer.poll(Duration::ZERO).is_some()
            || context.has_logged.swap(false, Ordering::Relaxed)
        {}
        &context.complaint
    }

    /// The last failure to connect or to log in.
    pub fn complaint(&self) -> Option<Failure> {
        self.serve().lock().failure.clone()
    }

    /// The complaint, if this has not given it before.
    pub fn news(&self) -> Option<Failure> {
        let mut complaint = self.serve().lock();
        std::mem::take(&mut complaint.is_news).then(|| complaint.failure.clone()).flatten()
    }

    /// Forgets the complaint, and gives it.
    pub fn take_complaint(&self) -> Option<Failure> {
        std::mem::take(&mut *self.serve().lock()).failure
    }

    /// Puts a complaint back, unless there is a newer one.
    pub fn keep_complaint(&self, failure: Option<Failure>) {
        let mut complaint = self.serve().lock();
        complaint.failure = complaint.failure.take().or(failure);
    }
}
