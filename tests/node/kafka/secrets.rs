//! Passwords go in, and never come out.

use std::io::Read;

use dolmen_jepsen::Listener;

use super::*;

#[test]
fn a_password_is_in_no_answer_log_or_backup() {
    const WRONG: &str = "not-the-one-2846";
    let (topic, site) = (Topic::new("secrets", 1), Site::new());
    let client = &site.client;
    let spec = |password: &str| {
        let properties = json!({
            "bootstrap.servers": topic.kafka.address_of(Listener::SaslPlaintext),
            "security.protocol": "SASL_PLAINTEXT",
            "sasl.mechanism": "SCRAM-SHA-256",
            "sasl.jaas.config": format!("x.ScramLoginModule required username={} password='{password}';", Kafka::USER),
        });
        topic.spec(json!({"consumerProperties": properties}), json!({}))
    };
    let mut seen = String::new();
    let mut look = || {
        for path in ["?full&state=true", "/t", "/t/status", "/t/stats", "/t/health"] {
            seen += &client.get(&format!("{SUPERVISORS}{path}")).unwrap().1.to_string();
        }
    };
    topic.send(0, 0..3);
    submit(client, &spec(WRONG));
    let status = await_status(client, |status| status["recentErrors"].to_string().contains("uthentication"));
    assert_eq!(status["detailedState"], "UNABLE_TO_CONNECT_TO_STREAM");
    look();
    submit(client, &spec(Kafka::PASSWORD));
    await_totals(client, sum(0..3));
    look();

    // The spec as it is shown can be posted again, and keeps its secret.
    let mut shown = ok(post(client, "suspend"));
    seen += &shown.to_string();
    shown["suspended"] = false.into();
    submit(client, &shown);
    topic.send(0, 3..5);
    await_totals(client, sum(0..5));

    let mut backup = Vec::new();
    let agent = ureq::Agent::from(ureq::Agent::config_builder().proxy(None).build());
    let response = agent.get(format!("{}/dolmen/v1/backup/catalog", site.node.url())).call().unwrap();
    response.into_body().into_reader().read_to_end(&mut backup).unwrap();
    assert!(
        dolmen_roles::decode_catalog(&backup).unwrap().supervisor("t").unwrap().spec.secrets.0.is_empty()
    );

    seen += &(ok(client.get(TASKS)).to_string() + &site.node.log());
    assert_says(&seen, &["[redacted]", "trouble reading Kafka"]);
    assert!(!seen.contains(WRONG) && !seen.contains(Kafka::PASSWORD), "{seen}");
}
