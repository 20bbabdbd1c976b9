//! An S3 server on loopback: moto, behind a proxy that can have outages.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, ensure};
use tempfile::NamedTempFile;
use ureq::Agent;
use ureq::http::Request;

use crate::Proxy;
use crate::wait::PATIENCE;

const BUCKET: &str = "dolmen";
const REQUIREMENTS: &str = "jepsen/requirements.txt";

/// Moto checks no signature, but takes a request without one for a stranger's.
const AUTHORIZATION: &str = "AWS4-HMAC-SHA256 Credential=harness/20260101/us-east-1/s3/aws4_request";

/// Prints its port, and serves until stdin closes, which it does however the test ends.
const SERVER: &str = "
import os, sys, threading
from moto.moto_server.werkzeug_app import create_backend_app
from werkzeug.serving import make_server
server = make_server('127.0.0.1', 0, create_backend_app('s3'), threaded=True)
threading.Thread(target=server.serve_forever, daemon=True).start()
print(server.server_port, flush=True)
sys.stdin.read()
os._exit(0)
";

/// A server with one empty bucket. Its own methods go round the proxy, so they work in an outage.
/// Keys and prefixes are from the top of the bucket, and must need no escaping in a URL or in XML.
pub struct S3 {
    proxy: Proxy,
    agent: Agent,
    bucket_url: String,
    _process: Process,
}

impl S3 {
    /// Starts a server, installing moto on first use.
    pub fn start() -> Result<Self> {
        let (python, log) = (python()?, NamedTempFile::new()?);
        let child = Command::new(&python)
            .args(["-I", "-c", SERVER])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(log.reopen()?)
            .spawn();
        let mut process = Process(child.with_context(|| format!("cannot run {}", python.display()))?);
        let mut port = String::new();
        BufReader::new(process.0.stdout.as_mut().expect("stdout is piped")).read_line(&mut port)?;
        let port: u16 = port.trim().parse().with_context(|| {
            format!("moto did not start; its log:\n{}", fs::read_to_string(log.path()).unwrap_or_default())
        })?;
        let address = SocketAddr::from((Ipv4Addr::LOCALHOST, port));
        let config =
            Agent::config_builder().proxy(None).max_idle_connections(0).timeout_global(Some(PATIENCE));
        let s3 = Self {
            proxy: Proxy::start(address)?,
            agent: config.build().into(),
            bucket_url: format!("http://{address}/{BUCKET}"),
            _process: process,
        };
        s3.send("PUT", "", &[])?;
        Ok(s3)
    }

    /// Such as `s3://dolmen/PREFIX`.
    pub fn url(&self, prefix: &str) -> String {
        format!("s3://{BUCKET}/{prefix}")
    }

    /// The variables that lead a client here, with dummy keys.
    pub fn env(&self) -> Vec<(String, String)> {
        let endpoint = format!("http://{}", self.proxy.address());
        let vars = [
            ("AWS_ACCESS_KEY_ID", "dummy-key-id"),
            ("AWS_SECRET_ACCESS_KEY", "dummy-secret-key"),
            ("AWS_REGION", "us-east-1"),
            ("AWS_ENDPOINT_URL", &endpoint),
            // It comes first, so a developer's own would lead a test elsewhere.
            ("AWS_ENDPOINT_URL_S3", &endpoint),
        ];
        vars.map(|(name, value)| (name.into(), value.into())).into()
    }

    /// Breaks connections and turns new ones away.
    pub fn cut(&self) {
        self.proxy.cut();
    }

    /// Ends an outage.
    pub fn heal(&self) {
        self.proxy.heal();
    }

    /// For finer faults.
    pub fn proxy(&self) -> &Proxy {
        &self.proxy
    }

    /// The whole keys that begin with `prefix`, in order.
    pub fn keys(&self, prefix: &str) -> Result<Vec<String>> {
        self.list(prefix, "Key")
    }

    /// An object's bytes.
    pub fn get(&self, key: &str) -> Result<Vec<u8>> {
        self.send("GET", &format!("/{key}"), &[])
    }

    /// Writes or overwrites an object.
    pub fn put(&self, key: &str, bytes: impl AsRef<[u8]>) -> Result<()> {
        self.send("PUT", &format!("/{key}"), bytes.as_ref()).map(drop)
    }

    /// Deletes an object, if it is there.
    pub fn delete(&self, key: &str) -> Result<()> {
        self.send("DELETE", &format!("/{key}"), &[]).map(drop)
    }

    /// How many of the objects that are there now were uploaded in parts.
    pub fn multipart_uploads_completed(&self) -> Result<usize> {
        // Such an object's tag ends in a dash and the number of parts.
        Ok(self.list("", "ETag")?.iter().filter(|tag| tag.contains('-')).count())
    }

    /// How many uploads have been begun, and neither completed nor aborted.
    pub fn multipart_uploads_pending(&self) -> Result<usize> {
        Ok(elements(&String::from_utf8(self.send("GET", "?uploads", &[])?)?, "UploadId").len())
    }

    fn list(&self, prefix: &str, element: &str) -> Result<Vec<String>> {
        let query = format!("?list-type=2&max-keys=1000000&prefix={prefix}");
        let xml = String::from_utf8(self.send("GET", &query, &[])?)?;
        ensure!(elements(&xml, "IsTruncated") == ["false"], "the listing of {prefix:?} is not whole");
        Ok(elements(&xml, element))
    }

    fn send(&self, method: &str, path: &str, body: &[u8]) -> Result<Vec<u8>> {
        let url = format!("{}{path}", self.bucket_url);
        let request = Request::builder().method(method).uri(&url).header("authorization", AUTHORIZATION);
        let response = self.agent.run(request.body(body)?);
        let bytes = response.and_then(|response| response.into_body().into_with_config().read_to_vec());
        bytes.with_context(|| format!("{method} {url}"))
    }
}

struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// An interpreter that has moto.
fn python() -> Result<PathBuf> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    // Tests that start together must not install over each other.
    let lock = File::open(root.join(REQUIREMENTS)).with_context(|| format!("cannot open {REQUIREMENTS}"))?;
    lock.lock()?;
    let output = Command::new(root.join("scripts/venv")).arg(REQUIREMENTS).output();
    let output = output.context("cannot run scripts/venv")?;
    ensure!(
        output.status.success(),
        "cannot install moto with `scripts/venv {REQUIREMENTS}`:\n{}",
        String::from_utf8_lossy(&output.stderr)
    );
    Ok(Path::new(String::from_utf8(output.stdout)?.trim_end()).join("bin/python"))
}

/// The text of each element with this name.
fn elements(xml: &str, name: &str) -> Vec<String> {
    xml.split(&format!("<{name}>"))
        .skip(1)
        .filter_map(|rest| rest.split('<').next())
        .map(Into::into)
        .collect()
}
