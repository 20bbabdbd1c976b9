//! A blocking client of the HTTP API.
//!
//! It keeps its connection alive and sends without delay, so the time of a call is the server's.

use std::fmt::Write;
use std::io::Read;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use ureq::http::{HeaderMap, HeaderValue, Request, Response};
use ureq::middleware::MiddlewareNext;
use ureq::{Agent, Body, SendBody};

use crate::wait::{PATIENCE, poll};

/// A benchmark's load can run for far longer than anything in a test.
const TASK_PATIENCE: Duration = Duration::from_secs(30 * 60);

/// A client of one node. Clones share their connections.
#[derive(Clone)]
pub struct Client {
    agent: Agent,
    url: String,
}

impl Client {
    /// A client of the node at `url`, such as `http://127.0.0.1:8888`.
    pub fn new(url: &str) -> Self {
        Self::with_authorization(url, None)
    }

    /// One that sends this `Authorization` header with every request.
    pub fn with_authorization(url: &str, authorization: Option<&str>) -> Self {
        let authorization = authorization.map(str::to_owned);
        let sign = move |mut request: Request<SendBody>, next: MiddlewareNext| {
            if let Some(text) = &authorization {
                let value = HeaderValue::try_from(text).map_err(ureq::http::Error::from)?;
                request.headers_mut().insert("authorization", value);
            }
            next.handle(request)
        };
        let config = Agent::config_builder()
            .proxy(None)
            .no_delay(true)
            .http_status_as_error(false)
            .timeout_global(Some(PATIENCE))
            .middleware(sign);
        Self { agent: config.build().into(), url: url.trim_end_matches('/').to_owned() }
    }

    /// The status and the body. An empty body is `null`, and one that is not JSON is a string.
    pub fn get(&self, path: &str) -> Result<(u16, Value)> {
        let response = self.agent.get(format!("{}{path}", self.url)).call();
        response.and_then(read).with_context(|| format!("GET {}{path}", self.url))
    }

    /// Like [`get`](Self::get), with the method `DELETE`.
    pub fn delete(&self, path: &str) -> Result<(u16, Value)> {
        let response = self.agent.delete(format!("{}{path}", self.url)).call();
        response.and_then(read).with_context(|| format!("DELETE {}{path}", self.url))
    }

    /// Like [`get`](Self::get), with a JSON body.
    pub fn post(&self, path: &str, body: &Value) -> Result<(u16, Value)> {
        self.post_bytes(path, "application/json", body.to_string().as_bytes())
    }

    /// Like [`get`](Self::get), with any body.
    pub fn post_bytes(&self, path: &str, content_type: &str, body: &[u8]) -> Result<(u16, Value)> {
        let request = self.agent.post(format!("{}{path}", self.url)).content_type(content_type);
        request.send(body).and_then(read).with_context(|| format!("POST {}{path}", self.url))
    }

    /// Like [`post`](Self::post), with the method `PUT`.
    pub fn put(&self, path: &str, body: &Value) -> Result<(u16, Value)> {
        let request = self.agent.put(format!("{}{path}", self.url)).content_type("application/json");
        request.send(body.to_string()).and_then(read).with_context(|| format!("PUT {}{path}", self.url))
    }

    /// Like [`post_bytes`](Self::post_bytes), with any headers. It also returns those of the answer.
    pub fn post_with(
        &self,
        path: &str,
        headers: &[(&str, &str)],
        body: &[u8],
    ) -> Result<(u16, Value, HeaderMap)> {
        self.send("POST", path, headers, body)
    }

    /// Like [`post_with`](Self::post_with), with any method.
    pub fn send(
        &self,
        method: &str,
        path: &str,
        headers: &[(&str, &str)],
        body: &[u8],
    ) -> Result<(u16, Value, HeaderMap)> {
        let request = Request::builder().method(method).uri(format!("{}{path}", self.url));
        let request = headers.iter().fold(request, |request, &(name, value)| request.header(name, value));
        let response = match ["GET", "HEAD", "DELETE"].contains(&method) {
            true => self.agent.run(request.body(())?),
            false => self.agent.run(request.body(body)?),
        };
        let response = response.with_context(|| format!("{method} {}{path}", self.url))?;
        let headers = response.headers().clone();
        Ok(read(response).map(|(status, body)| (status, body, headers))?)
    }

    /// Pushes events once, with an `Idempotency-Key` if one is given.
    pub fn push(&self, data_source: &str, key: Option<&str>, body: &[u8]) -> Result<(u16, Value)> {
        let path = format!("/dolmen/v1/datasources/{}/events", percent_encode(data_source));
        let headers = key.map(|key| ("Idempotency-Key", key));
        self.post_with(&path, headers.as_slice(), body).map(|(status, body, _)| (status, body))
    }

    /// Waits until all the events of a data source so far are in segments.
    pub fn hand_off(&self, data_source: &str) -> Result<()> {
        let path = format!("/dolmen/v1/datasources/{}/handoff", percent_encode(data_source));
        accepted("the handoff", self.post_bytes(&path, "application/json", b"")?).map(drop)
    }

    /// The status, the body and the headers of the answer to a native query.
    pub fn query_with_headers(&self, query: &Value) -> Result<(u16, Value, HeaderMap)> {
        let response = self.send_query(query)?;
        let headers = response.headers().clone();
        Ok(read(response).map(|(status, body)| (status, body, headers))?)
    }

    /// Starts a native query, and leaves its answer unread. Any status but 200 is an error.
    pub fn open_query(&self, query: &Value) -> Result<impl Read + use<>> {
        let response = self.send_query(query)?;
        ensure!(response.status() == 200, "the query was answered with {:?}", read(response)?);
        Ok(response.into_body().into_reader())
    }

    fn send_query(&self, query: &Value) -> Result<Response<Body>> {
        let request = self.agent.post(format!("{}/druid/v2", self.url)).content_type("application/json");
        request.send(query.to_string()).with_context(|| format!("POST {}/druid/v2", self.url))
    }

    /// The answer to a native query. Any status but 200 is an error.
    pub fn query(&self, query: &Value) -> Result<Value> {
        accepted("the query", self.post("/druid/v2", query)?)
    }

    /// Submits a task and returns its id.
    pub fn submit(&self, task: &Value) -> Result<String> {
        let answer = accepted("the task", self.post("/druid/indexer/v1/task", task)?)?;
        answer["task"].as_str().map(str::to_owned).with_context(|| format!("no task id in {answer}"))
    }

    /// Waits for a task to end, well or badly, and returns its `status` object.
    pub fn wait_for_task(&self, id: &str) -> Result<Value> {
        let path = format!("/druid/indexer/v1/task/{}/status", percent_encode(id));
        poll(&format!("task {id} to end"), TASK_PATIENCE, || {
            let answer = accepted("the request for the task's status", self.get(&path)?)?;
            let code = answer["status"]["statusCode"].as_str();
            let code = code.with_context(|| format!("no status.statusCode in {answer}"))?;
            Ok(matches!(code, "SUCCESS" | "FAILED").then(|| answer["status"].clone()))
        })
    }

    /// Submits a task and waits for it to succeed.
    pub fn run_task(&self, task: &Value) -> Result<()> {
        let id = self.submit(task)?;
        let status = self.wait_for_task(&id)?;
        ensure!(status["statusCode"] == "SUCCESS", "task {id} failed: {}", status["errorMsg"]);
        Ok(())
    }
}

fn read(mut response: Response<Body>) -> Result<(u16, Value), ureq::Error> {
    let bytes = response.body_mut().with_config().limit(u64::MAX).read_to_vec()?;
    let body = serde_json::from_slice(&bytes).unwrap_or_else(|_| match bytes.as_slice() {
        [] => Value::Null,
        text => String::from_utf8_lossy(text).into(),
    });
    Ok((response.status().as_u16(), body))
}

fn accepted(what: &str, (status, body): (u16, Value)) -> Result<Value> {
    ensure!(status == 200, "{what} was answered with HTTP {status}: {body}");
    Ok(body)
}

/// A task's id may contain its data source's name, which can be almost anything.
fn percent_encode(segment: &str) -> String {
    segment.bytes().fold(String::new(), |mut encoded, byte| {
        if byte.is_ascii_alphanumeric() || b"-._~".contains(&byte) {
            encoded.push(byte.into());
        } else {
            let _ = write!(encoded, "%{byte:02X}");
        }
        encoded
    })
}
