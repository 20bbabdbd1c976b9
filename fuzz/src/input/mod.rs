//! An input is a line of settings in JSON, and then a file.
//!
//! The settings have the `options` of `dolmen load`, or the `dataSchema`, `inputFormat` and `tuningConfig`
//! of a task. With a `route` of `push` or `kafka` the file arrives that way instead.

mod files;
mod parquet;

use std::sync::LazyLock;

use dolmen_ingest::LoadSpec;
use dolmen_ingest::events::{EventSchema, MessageFormat, MessageReader, PushOptions, Read, read_push};
use dolmen_ingest::stream::{Events, view};
use dolmen_model::json::Json;
use dolmen_model::{Interval, Invalid};
use dolmen_segment::Segment;
use fastrand::Rng;
use serde_json::{Value, json};

use crate::mutate::json::{Vocabulary, expand};
use crate::{Refusal, mutate, table};

/// Each has its file as `text`.
static SETTINGS: LazyLock<Vec<Value>> = LazyLock::new(|| expand(include_str!("../../seeds/inputs.json")));
static VOCABULARY: LazyLock<Vocabulary> = LazyLock::new(|| Vocabulary::of(&SETTINGS));

pub fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    for mut settings in SETTINGS.iter().cloned() {
        let text = settings.as_object_mut().unwrap().remove("text").unwrap();
        seeds.push(join(&settings, text.as_str().unwrap().as_bytes()));
    }
    let detecting = json!({"options": {"skipBadRows": ""}});
    seeds.extend(files::all().iter().map(|file| join(&detecting, file)));
    let schema = json!({"dataSource": "events", "timestampSpec": {"column": "ts", "missingValue": "2021"}});
    let declared = json!({"dataSchema": schema, "inputFormat": {"type": "parquet", "binaryAsString": true}});
    for (number, file) in parquet::all().iter().enumerate() {
        seeds.push(join(if number % 2 == 0 { &detecting } else { &declared }, file));
    }
    seeds
}

fn join(settings: &Value, file: &[u8]) -> Vec<u8> {
    [format!("{settings}\n").as_bytes(), file].concat()
}

fn split(input: &[u8]) -> Option<(Value, &[u8])> {
    let end = input.iter().position(|&byte| byte == b'\n')?;
    Some((serde_json::from_slice(&input[..end]).ok()?, &input[end + 1..]))
}

pub fn mutate(input: &[u8], rng: &mut Rng) -> Option<Vec<u8>> {
    let (mut settings, mut file) = split(input).map(|(settings, file)| (settings, file.to_vec()))?;
    match rng.u8(..10) {
        1.. if file.starts_with(b"PAR1") => parquet::mutate(&mut file, rng),
        1.. if file.starts_with(b"PK") => mutate::in_place(&mut file, rng),
        0..3 => VOCABULARY.mutate(&mut settings, rng),
        3..5 => mutate::splice(&mut file, rng),
        _ => mutate::bytes(&mut file),
    }
    Some(join(&settings, &file))
}

pub fn run(input: &[u8]) -> Result<(), Refusal> {
    let (settings, file) = split(input).ok_or("it has no settings")?;
    let options = settings["options"].as_object().into_iter().flatten();
    let options: Vec<_> =
        options.map(|(name, it)| (name.clone(), it.as_str().unwrap_or("").into())).collect();
    let read = match settings["route"].as_str() {
        Some("push") => push(&settings, &options, file),
        Some("kafka") => consume(&settings, file),
        _ => return load(&settings, options, file),
    };
    let events = read?.events.ok_or("it has no rows")?;
    let stored = Events::decode(&events.encode()).expect("a batch reads what was written for it");
    view("events", &[stored.into()]).unwrap().iter().for_each(|segment| segment.verify().unwrap());
    Ok(())
}

fn load(settings: &Value, options: Vec<(String, String)>, file: &[u8]) -> Result<(), Refusal> {
    let spec = match settings.get("dataSchema") {
        Some(schema) => table::task(schema, &settings["inputFormat"], &settings["tuningConfig"]),
        None => LoadSpec::detecting("events", options),
    };
    let files =
        table::load(&spec?, file.into()).inspect_err(|error| assert!(error.is_bad_input(), "{error}"))?;
    files.into_iter().for_each(|file| Segment::from_bytes("new", file).unwrap().verify().unwrap());
    Ok(())
}

fn event_schema(settings: &Value) -> Result<EventSchema, Invalid> {
    settings.get("dataSchema").map_or(Ok(EventSchema::discovering()), EventSchema::from_json)
}

fn push(settings: &Value, options: &[(String, String)], body: &[u8]) -> Result<Read, Refusal> {
    let options = PushOptions::new(settings["contentType"].as_str(), options)?;
    Ok(read_push(body, &event_schema(settings)?, &options, 1_620_000_000_000, &|_| None, 16 << 20)?)
}

/// A form feed ends each message.
fn consume(settings: &Value, messages: &[u8]) -> Result<Read, Refusal> {
    let schema = event_schema(settings)?;
    let format = MessageFormat::from_json(&Json::root(&settings["inputFormat"]))?;
    let mut reader = MessageReader::new(&schema, &format);
    for (offset, message) in (0..).zip(messages.split(|&byte| byte == b'\x0C')) {
        reader.add(message, offset, Interval::ETERNITY);
    }
    Ok(reader.take(&|_| None)?)
}
