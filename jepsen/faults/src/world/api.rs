//! The machines' HTTP API, as clients see it. The faults of the network do not touch it.

use std::fmt;
use std::io::ErrorKind;
use std::net::SocketAddr;
use std::time::Duration;

use parking_lot::Mutex;
use serde_json::Value;
use ureq::Agent;
use ureq::http::Request;

/// Twice as long as a node waits for an election.
const TIMEOUT: Duration = Duration::from_secs(10);

pub struct Api {
    agent: Agent,
    addresses: Vec<SocketAddr>,
    members: Mutex<Vec<usize>>,
}

pub struct Answer {
    pub status: u16,
    pub body: Value,
    pub is_stale: bool,
}

impl Answer {
    pub fn message(&self) -> String {
        self.body["errorMessage"].as_str().map_or_else(|| self.body.to_string(), Into::into)
    }
}

#[derive(Debug)]
pub struct NoAnswer {
    /// Whether the node may have got the request.
    pub was_sent: bool,
    pub cause: String,
}

impl fmt::Display for NoAnswer {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.cause)
    }
}

impl std::error::Error for NoAnswer {}

impl From<ureq::Error> for NoAnswer {
    fn from(error: ureq::Error) -> Self {
        let is_refused =
            matches!(&error, ureq::Error::Io(cause) if cause.kind() == ErrorKind::ConnectionRefused);
        Self { was_sent: !is_refused, cause: error.to_string() }
    }
}

impl Api {
    pub fn new(addresses: Vec<SocketAddr>, members: Vec<usize>) -> Self {
        let config =
            Agent::config_builder().proxy(None).http_status_as_error(false).timeout_global(Some(TIMEOUT));
        let config = config.max_idle_connections(64).max_idle_connections_per_host(16);
        Self { agent: config.build().into(), addresses, members: members.into() }
    }

    pub fn address(&self, machine: usize) -> SocketAddr {
        self.addresses[machine]
    }

    /// The machines that are meant to be in the cluster, whether they run or not.
    pub fn members(&self) -> Vec<usize> {
        self.members.lock().clone()
    }

    pub fn set_member(&self, machine: usize, is_member: bool) {
        let mut members = self.members.lock();
        members.retain(|&other| other != machine);
        members.extend(is_member.then_some(machine));
    }

    pub fn get(&self, machine: usize, path: &str) -> Result<Answer, NoAnswer> {
        self.send(machine, "GET", path, None, "")
    }

    pub fn post(&self, machine: usize, path: &str, body: &Value) -> Result<Answer, NoAnswer> {
        self.send(machine, "POST", path, None, &body.to_string())
    }

    /// `key` is the `Idempotency-Key`.
    pub fn send(
        &self,
        machine: usize,
        method: &str,
        path: &str,
        key: Option<&str>,
        body: &str,
    ) -> Result<Answer, NoAnswer> {
        let request =
            Request::builder().method(method).uri(format!("http://{}{path}", self.addresses[machine]));
        let request = key.into_iter().fold(request, |request, key| request.header("Idempotency-Key", key));
        let mut response = self.agent.run(request.body(body).map_err(ureq::Error::from)?)?;
        let text = response.body_mut().read_to_string()?;
        Ok(Answer {
            status: response.status().as_u16(),
            body: serde_json::from_str(&text).unwrap_or_else(|_| text.into()),
            is_stale: response.headers().contains_key("X-Dolmen-Stale"),
        })
    }
}
