//! Reads Druid's `kafka` supervisor spec.
//!
//! A field that would change the rows and is not supported is refused by name. Fields that tune
//! Druid's tasks and JVMs are never asked for, and so are ignored.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use dolmen_ingest::events::{EventSchema, MessageFormat};
use dolmen_model::json::{Fields, Json};
use dolmen_model::{Invalid, Period, Timestamp, Zone, check_data_source_name, invalid, time};
use serde_json::{Value, json};

use super::properties::{Properties, REDACTED};
use super::settings::Settings;

/// Druid writes "never" as millions of years.
const PERIOD_MILLIS_MAX: i64 = 1_000 * 365 * 24 * 3_600_000;

/// What to read from Kafka, and how it becomes rows. A limit that the spec does not give is `None`.
#[derive(Clone)]
pub struct KafkaSpec {
    /// The spec's `id`, or else the data source.
    pub id: String,
    /// Where the rows go.
    pub data_source: String,
    /// Where the messages are.
    pub topic: String,
    /// `dataSchema`.
    pub schema: Arc<EventSchema>,
    /// `inputFormat`.
    pub format: Arc<MessageFormat>,
    /// How many nodes read each partition.
    pub replicas: usize,
    /// Whether a partition with no stored offset is read from its start, rather than from its end.
    pub use_earliest_offset: bool,
    /// Whether reading is paused.
    pub suspended: bool,
    /// `lateMessageRejectionPeriod`.
    pub late_millis: Option<i64>,
    /// `earlyMessageRejectionPeriod`.
    pub early_millis: Option<i64>,
    /// `lateMessageRejectionStartDateTime`.
    pub late_start: Option<Timestamp>,
    /// Whether to go on when the next offset is no longer in Kafka.
    pub reset_offset_automatically: bool,
    /// `maxParseExceptions`.
    pub bad_rows_max: Option<u64>,
    /// `maxRowsInMemory`.
    pub persist_rows: Option<u64>,
    /// `maxBytesInMemory`.
    pub persist_bytes: Option<u64>,
    /// `intermediatePersistPeriod`.
    pub persist_period: Option<Duration>,
    /// `maxTotalRows`.
    pub handoff_rows: Option<u64>,
    /// The shorter of `taskDuration` and `intermediateHandoffPeriod`.
    pub handoff_period: Option<Duration>,
    /// `maxRowsPerSegment`.
    pub segment_rows_max: Option<u32>,
    properties: Properties,
    /// The parts as they were given, without secrets.
    shown: Arc<Value>,
}

impl KafkaSpec {
    /// Reads a spec as it is posted, with or without the `spec` wrapper. `earlier` gives the stored spec
    /// of an id. Its secrets stand in for [`REDACTED`], so that a spec can be fetched, edited and posted,
    /// but only for the same brokers, so that nobody can have a secret sent elsewhere.
    pub fn from_json(json: &Value, earlier: &dyn Fn(&str) -> Option<KafkaSpec>) -> Result<Self, Invalid> {
        let mut spec = Self::read(json)?;
        let earlier =
            earlier(&spec.id).filter(|earlier| earlier.properties.has_same_brokers(&spec.properties));
        let secrets = earlier.map(|earlier| earlier.properties.secrets()).unwrap_or_default();
        let missing = format!(
            "give the secret itself; {REDACTED} stands only for one that is stored for this supervisor, \
             with the same bootstrap.servers and security.protocol"
        );
        spec.properties.restore(&secrets, &missing)?;
        Settings::new(&spec.properties, None).map(|_| spec)
    }

    /// The JSON that the API shows, and the secrets that are left out of it. Of the public fields, only
    /// a change to `suspended` is kept.
    pub fn to_stored(&self) -> (String, BTreeMap<String, String>) {
        (self.to_json().to_string(), self.properties.secrets())
    }

    /// Reads what [`KafkaSpec::to_stored`] gave.
    pub fn from_stored(json: &str, secrets: &BTreeMap<String, String>) -> Result<Self, Invalid> {
        let json =
            serde_json::from_str(json).map_err(|error| invalid!("the stored spec is not JSON: {error}"))?;
        let mut spec = Self::read(&json)?;
        let missing =
            "this secret is not stored, as after a restore from a backup; post the spec again with it";
        spec.properties.restore(secrets, missing).map(|()| spec)
    }

    pub(super) fn properties(&self) -> &Properties {
        &self.properties
    }

    fn to_json(&self) -> Value {
        let mut json = Value::clone(&self.shown);
        json["suspended"] = self.suspended.into();
        json
    }

    fn read(json: &Value) -> Result<Self, Invalid> {
        object(&Json::root(json), |top| {
            top.required("type")?.choice("supervisor type", &[("kafka", ())])?;
            let mut spec = match top.get("spec") {
                Some(wrapped) => object(&wrapped, read_parts)?,
                None => read_parts(top)?,
            };
            if let Some(id) = top.get("id") {
                spec.id = id.parse(|id| check_data_source_name(id).map(|()| id.into()))?;
            }
            spec.suspended = top.flag("suspended")?;
            let context = top.get("context").map(|context| without_secrets(context.value()));
            spec.shown =
                Arc::new(json!({"type": "kafka", "id": spec.id, "spec": spec.shown, "context": context}));
            Ok(spec)
        })
    }
}

impl fmt::Debug for KafkaSpec {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "KafkaSpec({})", self.to_json())
    }
}

/// As [`Json::object`], but it does not show what it found instead, which may be JSON in a string.
fn object<'a, T>(
    json: &Json<'a>,
    read: impl FnOnce(&Fields<'a>) -> Result<T, Invalid>,
) -> Result<T, Invalid> {
    if json.value().is_object() { json.object(read) } else { Err(json.error("expected an object")) }
}

fn read_parts(parts: &Fields<'_>) -> Result<KafkaSpec, Invalid> {
    let (data_schema, io) = (parts.required("dataSchema")?, parts.required("ioConfig")?);
    let mut spec = object(&io, |io| read_io(io, &data_schema))?;
    let mut shown =
        json!({"dataSchema": without_secrets(data_schema.value()), "ioConfig": without_secrets(io.value())});
    shown["ioConfig"]["consumerProperties"] = spec.properties.redacted();
    if let Some(tuning) = parts.get("tuningConfig") {
        object(&tuning, |tuning| read_tuning(tuning, &mut spec))?;
        shown["tuningConfig"] = without_secrets(tuning.value());
    }
    spec.shown = Arc::new(shown);
    Ok(spec)
}

fn read_io(io: &Fields<'_>, data_schema: &Json<'_>) -> Result<KafkaSpec, Invalid> {
    let data_source = object(data_schema, |fields| {
        // A supervisor's window is in its ioConfig.
        fields.refuse(&[
            "parser",
            "flattenSpec",
            "lateMessageRejectionPeriod",
            "earlyMessageRejectionPeriod",
        ])?;
        fields.required("dataSource")?.parse(|name| check_data_source_name(name).map(|()| name.to_owned()))
    })?;
    let schema = EventSchema::from_json(data_schema.value()).map_err(|cause| data_schema.error(cause))?;
    io.refuse(&["topicPattern", "configOverrides"])?;
    io.optional("type", |kind| kind.choice("ioConfig type", &[("kafka", ())]))?;
    let spec = KafkaSpec {
        id: data_source.clone(),
        data_source,
        topic: read_topic(&io.required("topic")?)?,
        schema: Arc::new(schema),
        format: Arc::new(MessageFormat::from_json(&io.required("inputFormat")?)?),
        replicas: io.optional("replicas", |count| count.integer_in(1..=1_000))?.unwrap_or(1) as usize,
        use_earliest_offset: io.flag("useEarliestOffset")?,
        suspended: false,
        late_millis: read_millis(io, "lateMessageRejectionPeriod")?,
        early_millis: read_millis(io, "earlyMessageRejectionPeriod")?,
        late_start: io.optional("lateMessageRejectionStartDateTime", |start| start.parse(time::parse))?,
        reset_offset_automatically: false,
        bad_rows_max: None,
        persist_rows: None,
        persist_bytes: None,
        persist_period: None,
        handoff_rows: None,
        handoff_period: read_period(io, "taskDuration")?,
        segment_rows_max: None,
        properties: Properties::from_json(io.required("consumerProperties")?.value())?,
        shown: Arc::default(),
    };
    if spec.late_millis.is_some() && spec.late_start.is_some() {
        return Err(
            io.error("give lateMessageRejectionPeriod or lateMessageRejectionStartDateTime, not both")
        );
    }
    Ok(spec)
}

fn read_tuning(tuning: &Fields<'_>, spec: &mut KafkaSpec) -> Result<(), Invalid> {
    const NO_LIMIT: i64 = i32::MAX as i64;
    spec.reset_offset_automatically = tuning.flag("resetOffsetAutomatically")?;
    let bad_rows_max = tuning.optional("maxParseExceptions", |count| count.integer_in(0..=i64::MAX))?;
    spec.bad_rows_max = match tuning.flag("reportParseExceptions")? {
        true => Some(0),
        false => bad_rows_max.filter(|count| *count < NO_LIMIT).map(i64::unsigned_abs),
    };
    spec.persist_rows = read_limit(tuning, "maxRowsInMemory", i64::MAX)?;
    spec.persist_bytes = read_limit(tuning, "maxBytesInMemory", i64::MAX)?;
    spec.persist_period = read_period(tuning, "intermediatePersistPeriod")?;
    spec.handoff_rows = read_limit(tuning, "maxTotalRows", i64::MAX)?;
    let handoff_period = read_period(tuning, "intermediateHandoffPeriod")?;
    spec.handoff_period = spec.handoff_period.into_iter().chain(handoff_period).min();
    spec.segment_rows_max = read_limit(tuning, "maxRowsPerSegment", NO_LIMIT)?.map(|rows| rows as u32);
    Ok(())
}

fn read_topic(json: &Json<'_>) -> Result<String, Invalid> {
    const NAME_BYTES_MAX: usize = 249;
    let name = json.text()?;
    let is_plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte));
    match is_plain && (1..=NAME_BYTES_MAX).contains(&name.len()) {
        true => Ok(name.into()),
        false => Err(json.expected("the name of one topic, of letters, digits, '.', '_' and '-'")),
    }
}

/// Reads a positive number, for which Druid writes 0 or -1 to leave the choice open.
fn read_limit(fields: &Fields<'_>, name: &'static str, most: i64) -> Result<Option<u64>, Invalid> {
    let limit = fields.optional(name, |limit| limit.integer_in(-1..=most))?;
    Ok(limit.filter(|limit| *limit > 0).map(i64::unsigned_abs))
}

fn read_millis(fields: &Fields<'_>, name: &'static str) -> Result<Option<i64>, Invalid> {
    let period = fields.optional(name, |period| period.parse(Period::parse))?;
    Ok(period.map(|period| period.add_to(0, 1, &Zone::UTC)).filter(|millis| *millis <= PERIOD_MILLIS_MAX))
}

fn read_period(fields: &Fields<'_>, name: &'static str) -> Result<Option<Duration>, Invalid> {
    match read_millis(fields, name)? {
        Some(0) => Err(fields.required(name)?.expected("a period longer than zero")),
        millis => Ok(millis.map(|millis| Duration::from_millis(millis.unsigned_abs()))),
    }
}

/// Fields that are ignored are still shown, and a secret may have been put among them.
fn without_secrets(value: &Value) -> Value {
    let looks_secret = |name: &str| {
        let name = name.to_ascii_lowercase();
        ["password", "secret", "jaas", "ssl.key", "token", "auth.", "credential"]
            .iter()
            .any(|part| name.contains(part))
    };
    match value {
        Value::Object(fields) => {
            let shown = |(name, value): (&String, _)| {
                (name.clone(), if looks_secret(name) { REDACTED.into() } else { without_secrets(value) })
            };
            Value::Object(fields.iter().map(shown).collect())
        }
        Value::Array(items) => items.iter().map(without_secrets).collect(),
        other => other.clone(),
    }
}
