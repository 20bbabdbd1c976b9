//! A secured directory of format 4, whose nodes are at level 5: users and tokens, beside one of each other
//! thing that a node keeps. The archive also has the cluster's key and the tokens, in `secrets/`.

use std::fs;
use std::process::Command;

use base64::prelude::*;
use dolmen_jepsen::Client;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::{COORDINATOR, extract, pack, rules};
use crate::lookups::{LOOKUPS, spec};
use crate::support::*;

const ARCHIVE: &str = "4-level-5";
/// More commands than one call of [`fill`] makes.
const SNAPSHOT_EVERY: &str = "40";
/// Each names a user, a data source and a lookup. One is in the snapshot, and the other in the log after it.
const ERAS: [&str; 2] = ["early", "late"];
const PASSWORD: &str = "a password for 茶";
const USERS: &str = "/dolmen/v1/users";
const ME: &str = "/dolmen/v1/me";

fn with_password(site: &Site, user: &str) -> Client {
    let login = BASE64_STANDARD.encode(format!("{user}:{PASSWORD}"));
    Client::with_authorization(site.node.url(), Some(&format!("Basic {login}")))
}

fn with_token(site: &Site, name: &str) -> Client {
    let token = fs::read_to_string(site.path("secrets").join(name)).unwrap();
    Client::with_authorization(site.node.url(), Some(&format!("Bearer {token}")))
}

#[track_caller]
fn accepted(answer: dolmen_jepsen::Result<(u16, Value)>) -> Value {
    let (status, body) = answer.unwrap();
    assert!(matches!(status, 200 | 202), "{status}: {body}");
    body
}

fn push(client: &Client, era: &str) -> Value {
    accepted(client.push(era, Some("once"), br#"{"ts": "2024-01-02", "name": "row 1", "n": 100}"#))
}

fn rights(era: &str) -> Value {
    json!({"all": null, "dataSources": {era: "write", "other": "read", "own": "admin"}})
}

fn open(dir: TempDir, flags: &[&'static str]) -> Site {
    let key: &str = dir.path().join("secrets/cluster.key").display().to_string().leak();
    Site::open(dir, &[&["--no-compaction", "--cluster-key", key], flags].concat())
}

fn fill(site: &Site, era: &str) {
    let (admin, user) = (with_password(site, "admin"), format!("{USERS}/{era}"));
    accepted(admin.put(&user, &json!({"password": PASSWORD, "rights": rights(era)})));
    let add_token = |label: &str| {
        let made = accepted(admin.post(&format!("{user}/tokens"), &json!({"label": label})));
        site.write(&format!("secrets/{era}-{label}"), made["token"].as_str().unwrap());
        made["id"].as_str().unwrap().to_owned()
    };
    add_token("kept");
    accepted(admin.delete(&format!("{user}/tokens/{}", add_token("revoked"))));
    accepted(admin.put(&format!("{user}-gone"), &json!({"password": PASSWORD})));
    accepted(admin.delete(&format!("{user}-gone")));

    let mut load = task(&rows(0, 3, 1), true);
    load["spec"]["dataSchema"]["dataSource"] = era.into();
    admin.run_task(&load).unwrap();
    push(&admin, era);
    accepted(admin.post(&format!("{COORDINATOR}/rules/{era}"), &rules()));
    accepted(admin.post(&format!("{LOOKUPS}/config/__default/{era}"), &spec("v1", json!({"row 1": "茶"}))));
}

fn write_history() -> Site {
    let dir = TempDir::new().unwrap();
    fs::create_dir(dir.path().join("secrets")).unwrap();
    succeeded(
        Command::new(BINARY).args(["keygen", "secrets/cluster.key"]).current_dir(&dir).output().unwrap(),
    );
    let password: &str = dir.path().join("password").display().to_string().leak();
    fs::write(password, PASSWORD).unwrap();
    let mut site = open(dir, &["--snapshot-every", SNAPSHOT_EVERY, "--admin-password-file", password]);
    fill(&site, ERAS[0]);
    let admin = with_password(&site, "admin");
    dolmen_jepsen::wait_until("a snapshot", || {
        accepted(admin.post(&format!("{COORDINATOR}/rules/filler"), &json!([])));
        site.path("data/metadata/snapshot").exists()
    })
    .unwrap();
    fill(&site, ERAS[1]);
    site.node.kill();
    site
}

fn assert_whole(site: &Site, era: &str) {
    let (admin, user) = (with_password(site, "admin"), with_token(site, &format!("{era}-kept")));
    for client in [&user, &with_password(site, era)] {
        assert_eq!(accepted(client.get(ME)), json!({"user": era, "rights": rights(era)}));
    }
    let tokens = accepted(admin.get(&format!("{USERS}/{era}")))["tokens"].take();
    assert_eq!((tokens.as_array().unwrap().len(), &tokens[0]["label"]), (1, &json!("kept")));
    for client in [with_token(site, &format!("{era}-revoked")), with_password(site, &format!("{era}-gone"))] {
        assert_eq!(client.get(ME).unwrap().0, 401);
    }
    assert_eq!(user.post("/druid/v2", &totals_query("unlisted")).unwrap().0, 403);

    assert_eq!(push(&user, era)["duplicate"], true);
    assert_eq!(totals(&user, era), (4, 103));
    let mut query = totals_query(era);
    query["filter"] = json!({"type": "expression", "expression": format!("lookup(name, '{era}') == '茶'")});
    assert_eq!(admin.query(&query).unwrap()[0]["result"], json!({"rows": 2, "n": 101}));
    assert_eq!(accepted(admin.get(&format!("{COORDINATOR}/rules/{era}"))), rules());
}

#[test]
fn level_5_opens_whole() {
    let dir = extract(ARCHIVE);
    let segments = fs::read_dir(dir.path().join("data/segments")).unwrap();
    assert_eq!(segments.count(), ERAS.len(), "the pushed events are only in the journal");
    let mut site = open(dir, &[]);
    assert_eq!(site.client.post("/druid/v2", &totals_query(ERAS[0])).unwrap().0, 401);
    for era in ERAS {
        assert_whole(&site, era);
        with_password(&site, "admin").hand_off(era).unwrap();
    }
    site.restart();
    ERAS.iter().for_each(|era| assert_whole(&site, era));
}

#[test]
#[ignore = "writes into the source tree, and needs GNU tar"]
fn level_5_is_archived() {
    pack(&write_history(), ARCHIVE);
}
