//! Turns consumer properties, by Java's names or librdkafka's, into librdkafka's settings.
//!
//! Only what is listed here gets through. librdkafka has settings that load libraries and run
//! commands, and a spec must reach none of them.

use std::collections::BTreeMap;

use dolmen_model::{Invalid, invalid};
use rdkafka::ClientConfig;
use rdkafka::error::KafkaError;

use super::jaas;
use super::properties::{Properties, REDACTED, Source, error, is_secret};

/// The same in Java and librdkafka, or librdkafka's own.
const PASSED: &[&str] = &[
    "broker.address.family",
    "client.dns.lookup",
    "client.id",
    "client.rack",
    "enable.ssl.certificate.verification",
    "fetch.min.bytes",
    "fetch.wait.max.ms",
    "isolation.level",
    "reconnect.backoff.max.ms",
    "reconnect.backoff.ms",
    "sasl.password",
    "sasl.username",
    "security.protocol",
    "socket.connection.setup.timeout.ms",
    "socket.timeout.ms",
    "ssl.ca.location",
    "ssl.certificate.location",
    "ssl.crl.location",
    "ssl.key.location",
    "ssl.key.password",
    "ssl.keystore.password",
];

/// What Druid overrides too, what concerns consumer groups or Java's client, and the sizes of fetches,
/// which follow from the node's memory. A name that ends in a dot stands for all that start with it.
const IGNORED: &[&str] = &[
    "allow.auto.create.topics",
    "auto.commit.interval.ms",
    "auto.offset.reset",
    "check.crcs",
    "connections.max.idle.ms",
    "default.api.timeout.ms",
    "enable.auto.commit",
    "enable.auto.offset.store",
    "enable.metrics.push",
    "enable.partition.eof",
    "exclude.internal.topics",
    "fetch.max.bytes",
    "fetch.message.max.bytes",
    "group.",
    "heartbeat.interval.ms",
    "max.partition.fetch.bytes",
    "max.poll.",
    "metadata.max.age.ms",
    "metrics.",
    "partition.assignment.strategy",
    "queued.",
    "receive.buffer.bytes",
    "receive.message.max.bytes",
    "request.timeout.ms",
    "retry.backoff.",
    "send.buffer.bytes",
    "session.timeout.ms",
    "socket.connection.setup.timeout.max.ms",
    "ssl.enabled.protocols",
    "ssl.keymanager.algorithm",
    "ssl.keystore.type",
    "ssl.protocol",
    "ssl.trustmanager.algorithm",
    "ssl.truststore.password",
    "ssl.truststore.type",
];

const MECHANISMS: [&str; 3] = ["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"];

const CONVERT_KEYSTORE: &str = "a key store must be PKCS12 or PEM; convert it with \
    `keytool -importkeystore -srckeystore FILE -destkeystore keys.p12 -deststoretype PKCS12`";
const CONVERT_TRUSTSTORE: &str = "a trust store must be PEM; convert it with \
    `keytool -list -rfc -keystore FILE > ca.pem`, and set ssl.truststore.type to PEM";

/// Gives the value of an environment variable.
type Environment<'a> = &'a dyn Fn(&str) -> Option<String>;

#[derive(Clone, Default)]
pub struct Settings {
    values: BTreeMap<&'static str, String>,
    secrets: Vec<String>,
}

impl Settings {
    /// With no environment it only checks the properties, taking each variable to have a fit value.
    pub fn new(properties: &Properties, environment: Option<Environment<'_>>) -> Result<Self, Invalid> {
        let mut given = BTreeMap::new();
        for (name, source) in properties.iter() {
            let value = match (source, environment) {
                (Source::Text(text), _) => text.clone(),
                (Source::Variable(variable), Some(environment)) => {
                    environment(variable).ok_or_else(|| {
                        error(name, format_args!("the variable {variable} is not set on this node"))
                    })?
                }
                (Source::Variable(_), None) if name == "sasl.jaas.config" => {
                    "any.PlainLoginModule required username=unknown password=unknown;".into()
                }
                (Source::Variable(_), None) => "unknown".into(),
            };
            given.insert(name, value);
        }
        let mut settings = Self::default();
        for (name, value) in &given {
            settings.translate(name, value, &given).map_err(|cause| error(name, cause))?;
            if is_secret(name) {
                settings.secrets.push(value.clone());
            }
        }
        settings.check().map(|()| settings)
    }

    fn translate(&mut self, name: &str, value: &str, given: &BTreeMap<&str, String>) -> Result<(), String> {
        if !is_secret(name) && value.contains("PRIVATE KEY-----") {
            return Err("it holds a private key, which belongs in ssl.keystore.key".into());
        }
        if let Some(name) = PASSED.iter().find(|passed| **passed == name) {
            return self.set(name, if is_secret(name) { value } else { value.trim() });
        }
        let store_type = |name: &str| given.get(name).map(|kind| kind.trim().to_ascii_uppercase());
        match name {
            "bootstrap.servers" | "metadata.broker.list" => self.set("bootstrap.servers", &servers(value)?),
            "fetch.max.wait.ms" => self.set("fetch.wait.max.ms", value),
            "sasl.mechanism" | "sasl.mechanisms" => {
                let mechanism = MECHANISMS.into_iter().find(|known| known.eq_ignore_ascii_case(value.trim()));
                let unsupported = || format!("only {} are supported", MECHANISMS.join(", "));
                self.set("sasl.mechanism", mechanism.ok_or_else(unsupported)?)
            }
            "sasl.jaas.config" => {
                let (user, password) = jaas::credentials(value)?;
                self.set("sasl.username", &user)?;
                self.set("sasl.password", &password)?;
                self.secrets.push(password);
                Ok(())
            }
            "ssl.endpoint.identification.algorithm" => self
                .set("ssl.endpoint.identification.algorithm", if value.is_empty() { "none" } else { value }),
            "ssl.truststore.certificates" | "ssl.ca.pem" => self.set("ssl.ca.pem", &pem(value)),
            "ssl.keystore.certificate.chain" | "ssl.certificate.pem" => {
                self.set("ssl.certificate.pem", &pem(value))
            }
            "ssl.keystore.key" | "ssl.key.pem" => self.set("ssl.key.pem", &pem(value)),
            "ssl.truststore.location" => {
                match store_type("ssl.truststore.type").as_deref().or(type_by_name(value)) {
                    Some("PEM") | None => self.set("ssl.ca.location", value),
                    Some(_) => Err(CONVERT_TRUSTSTORE.into()),
                }
            }
            "ssl.keystore.location" => {
                match store_type("ssl.keystore.type").as_deref().or(type_by_name(value)) {
                    Some("PKCS12") | None => self.set("ssl.keystore.location", value),
                    Some("PEM") => {
                        self.set("ssl.key.location", value).and(self.set("ssl.certificate.location", value))
                    }
                    Some(_) => Err(CONVERT_KEYSTORE.into()),
                }
            }
            "key.deserializer" => Ok(()),
            "value.deserializer" if value.ends_with(".ByteArrayDeserializer") => Ok(()),
            _ if IGNORED
                .iter()
                .any(|known| name == *known || (known.ends_with('.') && name.starts_with(known))) =>
            {
                Ok(())
            }
            _ => Err("this property is not supported".into()),
        }
    }

    fn set(&mut self, name: &'static str, value: &str) -> Result<(), String> {
        // librdkafka's own complaint would show the value.
        if ClientConfig::new().set(name, value).create_native_config().is_err() {
            return Err(match name {
                "security.protocol" => "expected PLAINTEXT, SSL, SASL_PLAINTEXT or SASL_SSL",
                "isolation.level" => "expected read_committed or read_uncommitted",
                "ssl.endpoint.identification.algorithm" => "expected https, or an empty string for no check",
                _ => "its value is of the wrong kind, or out of range",
            }
            .into());
        }
        match self.values.insert(name, value.into()) {
            Some(other) if other != value => Err(format!("another property gives {name} another value")),
            _ => Ok(()),
        }
    }

    fn check(&self) -> Result<(), Invalid> {
        let has = |name| self.values.contains_key(name);
        let protocol = self.values.get("security.protocol").map(|protocol| protocol.to_ascii_uppercase());
        let has_sasl = protocol.is_some_and(|protocol| protocol.starts_with("SASL"));
        let missing = if !has("bootstrap.servers") {
            "bootstrap.servers is missing".into()
        } else if has_sasl && !has("sasl.mechanism") {
            format!("SASL needs a sasl.mechanism, one of {}", MECHANISMS.join(", "))
        } else if has_sasl && !(has("sasl.username") && has("sasl.password")) {
            "SASL needs sasl.jaas.config, or sasl.username and sasl.password".into()
        } else if has("ssl.keystore.location") && !has("ssl.keystore.password") {
            "a PKCS12 key store needs ssl.keystore.password".into()
        } else {
            return Ok(());
        };
        Err(invalid!("consumerProperties: {missing}"))
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.values.iter().map(|(name, value)| (*name, value.as_str()))
    }

    /// Text from librdkafka or a broker, without any secret that it may repeat.
    pub fn scrub(&self, text: &str) -> String {
        let secrets = self.secrets.iter().filter(|secret| !secret.is_empty());
        secrets.fold(text.into(), |text: String, secret| text.replace(secret, REDACTED))
    }

    /// Why librdkafka refused these settings.
    pub fn explain(&self, error: KafkaError) -> String {
        match error {
            KafkaError::ClientConfig(_, _, name, _) => format!("{name} has a value that is not allowed"),
            other => self.scrub(&other.to_string()),
        }
    }
}

/// Java allows a listener's name before each address, and ignores it.
fn servers(list: &str) -> Result<String, &'static str> {
    let entries = list.split(',').map(str::trim).filter(|entry| !entry.is_empty());
    let addresses: Vec<_> = entries.map(|entry| entry.split_once("://").unwrap_or(("", entry))).collect();
    let is_plain =
        |text: &str| text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-:[]%".contains(&byte));
    let is_fit = |(name, address): &(&str, &str)| is_plain(name) && is_plain(address) && !address.is_empty();
    match !addresses.is_empty() && addresses.iter().all(is_fit) {
        true => Ok(addresses.iter().map(|(_, address)| *address).collect::<Vec<_>>().join(",")),
        false => Err("expected HOST:PORT, or several with commas between them"),
    }
}

fn type_by_name(path: &str) -> Option<&'static str> {
    match path.rsplit_once('.')?.1.to_ascii_lowercase().as_str() {
        "jks" => Some("JKS"),
        "p12" | "pfx" => Some("PKCS12"),
        "pem" => Some("PEM"),
        _ => None,
    }
}

/// Java reads PEM that is written on one line, and OpenSSL does not.
fn pem(text: &str) -> String {
    if text.trim().contains('\n') {
        return text.into();
    }
    let part = |(index, part): (usize, &str)| match index % 2 {
        0 => part.split_whitespace().map(|line| format!("{line}\n")).collect(),
        _ => format!("-----{part}-----\n"),
    };
    text.split("-----").enumerate().map(part).collect()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn variables_are_read_on_the_node_and_scrubbed() {
        let properties = Properties::from_json(&json!({
            "bootstrap.servers": ["SASL_SSL://a:1", "b:2"],
            "sasl.jaas.config": {"type": "environment", "variable": "KAFKA_JAAS"},
        }))
        .unwrap();
        assert!(Settings::new(&properties, None).is_ok());
        let unset = Settings::new(&properties, Some(&|_| None)).err().unwrap();
        assert!(unset.0.ends_with("the variable KAFKA_JAAS is not set on this node"), "{unset}");

        let jaas = |_: &str| Some("x.PlainLoginModule required username='ann' password='sesame';".into());
        let settings = Settings::new(&properties, Some(&jaas)).unwrap();
        let expected =
            [("bootstrap.servers", "a:1,b:2"), ("sasl.password", "sesame"), ("sasl.username", "ann")];
        assert_eq!(settings.iter().collect::<Vec<_>>(), expected);
        assert_eq!(settings.scrub("ann said sesame"), "ann said [redacted]");
    }
}
