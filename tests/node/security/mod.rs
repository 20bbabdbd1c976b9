//! Users, rights, keys, certificates and other sites' pages.

mod commands;
mod listening;
mod names;
mod peers;
mod rights;
mod walk;

use std::path::Path;
use std::process::Command;

use base64::Engine;
use dolmen_jepsen::Client;
use serde_json::{Value, json};

use crate::support::*;

/// Of every user here.
const PASSWORD: &str = "open: sésame";
const USERS: &str = "/dolmen/v1/users";
const ME: &str = "/dolmen/v1/me";

fn basic(name: &str, password: &str) -> String {
    format!("Basic {}", base64::engine::general_purpose::STANDARD.encode(format!("{name}:{password}")))
}

fn client(url: &str, authorization: &str) -> Client {
    Client::with_authorization(url, Some(authorization))
}

/// A node that has the user `admin`, whose client the site has.
pub fn secured() -> Site {
    let mut site = Site::new();
    site.client = add_user(&site, "admin", json!({"all": "admin"}));
    site
}

pub fn add_user(site: &Site, name: &str, rights: Value) -> Client {
    ok(site.client.put(&format!("{USERS}/{name}"), &json!({"password": PASSWORD, "rights": rights})));
    client(site.node.url(), &basic(name, PASSWORD))
}

/// Writes `NAME.pem` and `NAME.key` for 127.0.0.1.
pub fn certify(dir: &Path, name: &str) {
    let line = format!(
        "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN={name} -addext \
         subjectAltName=IP:127.0.0.1 -addext basicConstraints=critical,CA:FALSE -keyout {name}.key -out {name}.pem"
    );
    succeeded(Command::new("openssl").args(line.split(' ')).current_dir(dir).output().unwrap());
}

#[track_caller]
fn ok(answer: dolmen_jepsen::Result<(u16, Value)>) -> Value {
    let (status, body) = answer.unwrap();
    assert_eq!(status, 200, "{body}");
    body
}

#[track_caller]
fn assert_refused(answer: dolmen_jepsen::Result<(u16, Value)>, expected: u16, words: &str) {
    let (status, body) = answer.unwrap();
    assert_eq!(status, expected, "{body}");
    assert_says(body["errorMessage"].as_str().unwrap(), &[words]);
}
