//! TLS and SASL, by Java's names and by librdkafka's.

use std::fs;
use std::sync::Once;

use dolmen_jepsen::Listener;

use super::*;

fn kafka() -> &'static Kafka {
    static FILLED: Once = Once::new();
    let kafka = Kafka::shared().unwrap();
    FILLED.call_once(|| {
        kafka.create_topic("guarded", 1, &[]).unwrap();
        kafka.produce("guarded", 0, payloads(0..3)).unwrap();
    });
    kafka
}

fn client(listener: Listener, mut properties: Value) -> Client {
    let protocol = match listener {
        Listener::Plaintext => "PLAINTEXT",
        Listener::Ssl | Listener::MutualSsl => "SSL",
        Listener::SaslPlaintext => "SASL_PLAINTEXT",
        Listener::SaslSsl => "SASL_SSL",
    };
    let fields = properties.as_object_mut().unwrap();
    fields.entry("bootstrap.servers").or_insert(kafka().address_of(listener).into());
    fields.insert("security.protocol".into(), protocol.into());
    client_with("guarded", properties)
}

#[track_caller]
fn assert_reads(listener: Listener, properties: Value) {
    let client = connected(client(listener, properties));
    assert_eq!(read_to(&client, &mut client.open(0, 0).unwrap(), 3), numbered(0..3));
}

fn refusal(listener: Listener, properties: Value) -> String {
    let client = client(listener, properties);
    patiently(|| client.identity()).unwrap_err().to_string()
}

fn text(file: &str) -> String {
    fs::read_to_string(kafka().file(file)).unwrap()
}

fn login(mechanism: &str, password: &str) -> Value {
    let module = if mechanism == "PLAIN" { "plain.PlainLoginModule" } else { "scram.ScramLoginModule" };
    let user = Kafka::USER;
    json!({
        "sasl.mechanism": mechanism,
        "sasl.jaas.config":
            format!("org.apache.kafka.common.security.{module} required username='{user}' password=\"{password}\";"),
        "ssl.ca.location": kafka().file("ca.crt"),
    })
}

#[test]
fn the_authority_is_trusted_from_a_file_or_from_text() {
    let file = kafka().file("ca.crt");
    assert_reads(Listener::Ssl, json!({"ssl.truststore.type": "PEM", "ssl.truststore.location": file}));
    assert_reads(Listener::Ssl, json!({"ssl.truststore.certificates": text("ca.crt").replace('\n', " ")}));
    assert_reads(Listener::Ssl, json!({"ssl.ca.pem": text("ca.crt")}));
}

#[test]
fn a_broker_must_prove_who_it_is() {
    let stranger = refusal(Listener::Ssl, json!({"ssl.ca.location": kafka().file("client.crt")}));
    assert!(stranger.contains("certificate verify failed"), "{stranger}");

    let mut by_another_name = json!({
        "bootstrap.servers": kafka().address_of(Listener::Ssl).replace("127.0.0.1", "localhost"),
        "broker.address.family": "v4",
        "ssl.ca.location": kafka().file("ca.crt"),
    });
    let misnamed = refusal(Listener::Ssl, by_another_name.clone());
    assert!(misnamed.contains("certificate verify failed"), "{misnamed}");
    by_another_name["ssl.endpoint.identification.algorithm"] = "".into();
    assert_reads(Listener::Ssl, by_another_name);
}

#[test]
fn a_client_shows_its_certificate_from_each_kind_of_store() {
    let (file, password) = (|name| kafka().file(name), Kafka::PASSWORD);
    for mut properties in [
        json!({"ssl.keystore.location": file("client.p12"), "ssl.keystore.password": password}),
        json!({"ssl.keystore.location": file("client.pem"), "ssl.keystore.type": "PEM"}),
        json!({"ssl.key.location": file("client.key"), "ssl.certificate.location": file("client.crt")}),
        json!({
            "ssl.keystore.key": text("client-encrypted.key").replace('\n', " "),
            "ssl.key.password": password,
            "ssl.keystore.certificate.chain": text("client.crt"),
        }),
    ] {
        properties["ssl.ca.location"] = json!(file("ca.crt"));
        assert_reads(Listener::MutualSsl, properties);
    }
}

#[test]
fn a_store_that_cannot_be_opened_is_named_without_its_password() {
    let properties = json!({
        "bootstrap.servers": kafka().address_of(Listener::MutualSsl),
        "security.protocol": "SSL",
        "ssl.keystore.location": kafka().file("client.p12"),
        "ssl.keystore.password": "hunter2",
    });
    let spec = parse(&spec_json("guarded", properties)).unwrap();
    let found = Client::new(&spec, MEMORY_BYTES).err().unwrap().to_string();
    assert!(found.contains("client.p12") && !found.contains("hunter2"), "{found}");
}

#[test]
fn each_mechanism_logs_in() {
    for mechanism in ["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"] {
        assert_reads(Listener::SaslPlaintext, login(mechanism, Kafka::PASSWORD));
        assert_reads(Listener::SaslSsl, login(mechanism, Kafka::PASSWORD));
    }
    let native =
        json!({"sasl.mechanisms": "PLAIN", "sasl.username": Kafka::USER, "sasl.password": Kafka::PASSWORD});
    assert_reads(Listener::SaslPlaintext, native);
}

#[test]
fn a_wrong_password_is_reported_and_not_shown() {
    for mechanism in ["PLAIN", "SCRAM-SHA-512"] {
        let found = refusal(Listener::SaslSsl, login(mechanism, "hunter2"));
        assert!(found.contains("Authentication failed") && !found.contains("hunter2"), "{found}");
    }
}
