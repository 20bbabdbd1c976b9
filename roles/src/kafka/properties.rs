//! A spec's `consumerProperties` as they were written, and their secrets.
//!
//! No error here shows a value, since a secret can be put in the wrong place.

use std::collections::BTreeMap;
use std::fmt::{self, Display};

use dolmen_model::{Invalid, invalid};
use serde_json::{Map, Value, json};

/// What stands for a secret in the JSON that is stored and shown.
pub const REDACTED: &str = "[redacted]";

const SECRETS: [&str; 7] = [
    "sasl.jaas.config",
    "sasl.password",
    "ssl.key.password",
    "ssl.key.pem",
    "ssl.keystore.key",
    "ssl.keystore.password",
    "ssl.truststore.password",
];

/// Besides the secrets, these may come from the environment.
const VARIABLE_PROPERTIES: [&str; 2] = ["bootstrap.servers", "sasl.username"];

/// A spec chooses the broker to which a value is sent, so it must not reach a node's other secrets.
const VARIABLE_PREFIXES: [&str; 3] = ["KAFKA_", "SASL_", "SSL_"];

const PROVIDER: &str = "druid.dynamic.config.provider";

/// Where a property's value is.
#[derive(Clone, PartialEq, Eq)]
pub enum Source {
    Text(String),
    /// In this variable of each node's environment.
    Variable(String),
}

#[derive(Clone, Default)]
pub struct Properties(BTreeMap<String, Source>);

impl Properties {
    pub fn from_json(json: &Value) -> Result<Self, Invalid> {
        let given = json.as_object().ok_or_else(|| invalid!("consumerProperties: expected an object"))?;
        let mut properties = Self::default();
        for (name, value) in given.iter().filter(|(name, value)| *name != PROVIDER && !value.is_null()) {
            properties.insert(name, read_source(value))?;
        }
        // As in Druid, the provider has the last word.
        if let Some(provider) = given.get(PROVIDER).filter(|provider| !provider.is_null()) {
            let (entries, source): (_, fn(String) -> Source) = match provider["type"].as_str() {
                Some("environment") => (&provider["variables"], Source::Variable),
                Some("mapString") => (&provider["config"], Source::Text),
                _ => return Err(error(PROVIDER, "its type must be environment or mapString")),
            };
            let entries =
                entries.as_object().ok_or_else(|| error(PROVIDER, "it needs variables or a config"))?;
            for (name, value) in entries {
                properties.insert(name, read_text(value).map(source))?;
            }
        }
        Ok(properties)
    }

    fn insert(&mut self, name: &str, source: Option<Source>) -> Result<(), Invalid> {
        let source = source.ok_or_else(|| {
            error(name, "expected a string, or a provider of the type environment or default")
        })?;
        if let Source::Variable(variable) = &source {
            if !is_secret(name) && !VARIABLE_PROPERTIES.contains(&name) {
                return Err(error(
                    name,
                    "only credentials and bootstrap.servers can come from the environment",
                ));
            }
            let is_plain = variable.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
            if !is_plain || !VARIABLE_PREFIXES.iter().any(|prefix| variable.starts_with(prefix)) {
                let prefixes = VARIABLE_PREFIXES.join(", ");
                return Err(error(name, format_args!("a variable's name must start with one of {prefixes}")));
            }
        }
        self.0.insert(name.into(), source);
        Ok(())
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &Source)> {
        self.0.iter().map(|(name, source)| (name.as_str(), source))
    }

    /// Puts a secret in the place of each mark, or fails with `missing`.
    pub fn restore(&mut self, secrets: &BTreeMap<String, String>, missing: &str) -> Result<(), Invalid> {
        for (name, source) in &mut self.0 {
            if is_secret(name) && matches!(source, Source::Text(text) if text == REDACTED) {
                *source = Source::Text(secrets.get(name).ok_or_else(|| error(name, missing))?.clone());
            }
        }
        Ok(())
    }

    /// Whether a secret would go to the same brokers, in the same way.
    pub fn has_same_brokers(&self, other: &Self) -> bool {
        let names = ["bootstrap.servers", "metadata.broker.list", "security.protocol"];
        names.into_iter().all(|name| self.0.get(name) == other.0.get(name))
    }

    pub fn secrets(&self) -> BTreeMap<String, String> {
        let secret = |(name, source): (&str, &Source)| match source {
            Source::Text(text) if is_secret(name) => Some((name.into(), text.clone())),
            _ => None,
        };
        self.iter().filter_map(secret).collect()
    }

    /// JSON that reads back as these properties, but for the secrets.
    pub fn redacted(&self) -> Value {
        let (mut shown, mut variables) = (Map::new(), Map::new());
        for (name, source) in self.iter() {
            match source {
                Source::Text(_) if is_secret(name) => shown.insert(name.into(), REDACTED.into()),
                Source::Text(text) => shown.insert(name.into(), text.as_str().into()),
                Source::Variable(variable) => variables.insert(name.into(), variable.as_str().into()),
            };
        }
        if !variables.is_empty() {
            shown.insert(PROVIDER.into(), json!({"type": "environment", "variables": variables}));
        }
        shown.into()
    }
}

impl fmt::Debug for Properties {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        Display::fmt(&self.redacted(), formatter)
    }
}

pub fn is_secret(name: &str) -> bool {
    SECRETS.contains(&name)
}

/// An error about a property. The name is cut where it stops looking like one, as `name=value` does.
pub fn error(name: &str, cause: impl Display) -> Invalid {
    let is_plain = |letter: &char| letter.is_ascii_alphanumeric() || "._-".contains(*letter);
    let shown: String = name.chars().take_while(is_plain).take(80).collect();
    invalid!("consumerProperties: \"{shown}{}\": {cause}", if shown == name { "" } else { "…" })
}

fn read_source(value: &Value) -> Option<Source> {
    match value["type"].as_str() {
        Some("environment") => read_text(&value["variable"]).map(Source::Variable),
        Some("default") => read_text(&value["password"]).map(Source::Text),
        _ => read_text(value).map(Source::Text),
    }
}

fn read_text(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text.clone()),
        Value::Number(_) | Value::Bool(_) => Some(value.to_string()),
        Value::Array(items) => Some(items.iter().map(Value::as_str).collect::<Option<Vec<_>>>()?.join(",")),
        Value::Null | Value::Object(_) => None,
    }
}
