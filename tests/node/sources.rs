//! Where a task's input may come from. Every server here is the test's own, on loopback.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::os::unix::fs::symlink;
use std::process::Command;
use std::sync::{Arc, Mutex};

use dolmen_jepsen::{Client, Node, S3, Starting, wait_until};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::*;

const PASSWORD: &str = "very-secret-word";

/// A web server that answers by the path, and keeps the heads of its requests in small letters.
struct Web {
    address: String,
    requests: Arc<Mutex<Vec<String>>>,
}

impl Web {
    fn start(answer: impl Fn(&str) -> Vec<u8> + Send + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let web = Self { address: listener.local_addr().unwrap().to_string(), requests: Arc::default() };
        let requests = web.requests.clone();
        std::thread::spawn(move || {
            let mut silent = Vec::new();
            for mut stream in listener.incoming().flatten() {
                let lines = BufReader::new(&stream).lines().map_while(Result::ok);
                let head = lines.take_while(|line| !line.is_empty()).collect::<Vec<_>>().join("\n");
                let answer = answer(head.split([' ', '?']).nth(1).unwrap_or_default());
                requests.lock().unwrap().push(head.to_lowercase());
                let _ = stream.write_all(&answer);
                silent.extend(answer.is_empty().then_some(stream));
            }
        });
        web
    }

    fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.address)
    }

    fn requests(&self) -> Vec<String> {
        self.requests.lock().unwrap().clone()
    }
}

fn answer(status: &str, body: &[u8]) -> Vec<u8> {
    [
        format!("HTTP/1.1 {status}\r\nConnection: close\r\nContent-Length: {}\r\n\r\n", body.len())
            .as_bytes(),
        body,
    ]
    .concat()
}

fn redirect(url: &str) -> Vec<u8> {
    answer(&format!("307 Elsewhere\r\nLocation: {url}"), b"")
}

/// A node whose only variables for S3 are `env`.
fn serve(flags: &[String], env: Vec<(String, String)>) -> (Node, TempDir) {
    let (dir, mut command) = (TempDir::new().unwrap(), Command::new(BINARY));
    command.args(["serve", "--listen", "127.0.0.1:0", "--memory", "1G", "--threads", "2"]).args(flags);
    std::env::vars()
        .filter(|(name, _)| name.starts_with("AWS_"))
        .for_each(|(name, _)| _ = command.env_remove(name));
    command.arg("--data-dir").arg(dir.path().join("data")).envs(env);
    (Starting::spawn(command, dir.path()).unwrap().ready().unwrap(), dir)
}

fn reading(source: Value) -> Value {
    let mut task = task("", false);
    task["spec"]["ioConfig"]["inputSource"] = source;
    task
}

/// Why a task was refused or failed, which must show no secret.
#[track_caller]
fn failure(client: &Client, source: Value) -> String {
    let error = format!("{:#}", client.run_task(&reading(source)).unwrap_err());
    assert!(!error.contains(PASSWORD), "{error}");
    error
}

#[test]
fn local_files_must_be_within_the_allowed_directories() {
    let files = TempDir::new().unwrap();
    let path = |name: &str| files.path().join(name);
    for (name, n) in [("in/a/1.json", 1), ("in/b/2.json", 10), ("inside-not/3.json", 100)] {
        fs::create_dir_all(path(name).parent().unwrap()).unwrap();
        fs::write(path(name), rows(0, 1, n)).unwrap();
    }
    symlink(path("in/b/2.json"), path("in/a/link.json")).unwrap();
    symlink(path("inside-not"), path("in/b/out")).unwrap();
    symlink(path("inside-not/3.json"), path("in/out.json")).unwrap();
    symlink(path("in/gone"), path("in/a/stale.lock")).unwrap();
    let (node, _dir) = serve(&[format!("--allow-dirs={}", path("in").display())], Vec::new());
    let client = node.client();

    client.run_task(&reading(json!({"type": "local", "baseDir": path("in/a"), "filter": "*.json"}))).unwrap();
    for name in [
        "inside-not/3.json",
        "in/../inside-not/3.json",
        "in/out.json",
        "in/b/out/3.json",
        "in/b/out/no",
        "no",
    ] {
        assert_says(&failure(&client, json!({"type": "local", "files": [path(name)]})), &["--allow-dirs"]);
    }
    for name in ["", "in/b"] {
        let source = json!({"type": "local", "baseDir": path(name), "filter": "*.json"});
        assert_says(&failure(&client, source), &["--allow-dirs"]);
    }
    assert_says(&failure(&client, json!({"type": "local", "files": [path("in/no")]})), &["No such file"]);
    assert_eq!(totals(&client, "t"), (2, 11));
}

#[test]
fn downloads_keep_to_the_allowed_hosts_and_credentials_to_their_own() {
    let forbidden = Web::start(|_| answer("200 OK", rows(0, 1, 1000).as_bytes()));
    let mirror = Web::start(|_| answer("200 OK", &gzip(&rows(1, 1, 10))));
    let (to_mirror, to_forbidden) = (mirror.url("/b.json.gz"), forbidden.url("/"));
    let web = Web::start(move |path| match path {
        "/a" => answer("200 OK", rows(0, 2, 1).as_bytes()),
        "/moved" => redirect(&to_mirror),
        "/away" => redirect(&to_forbidden),
        "/loop" => redirect("/loop"),
        "/cut" => answer("200 OK", (rows(0, 1, 5) + "\n").as_bytes()).split_last().unwrap().1.into(),
        "/silent" => Vec::new(),
        _ => answer("404 Not Found", PASSWORD.as_bytes()),
    });
    let (node, _dir) = serve(&[format!("--allow-hosts={},{}", web.address, mirror.address)], Vec::new());
    let client = node.client();
    let source = |uris: &[String]| {
        json!({
            "type": "http", "uris": uris, "requestHeaders": {"X-Key": PASSWORD},
            "httpAuthenticationUsername": "me", "httpAuthenticationPassword": {"type": "default", "password": PASSWORD},
        })
    };

    client.run_task(&reading(source(&["/a", "/moved", "/a"].map(|path| web.url(path))))).unwrap();
    assert_says(&web.requests()[0], &["authorization: basic ", &format!("x-key: {PASSWORD}")]);
    assert!(!mirror.requests()[0].contains("authorization") && !mirror.requests()[0].contains("x-key"));
    for (url, cause) in [
        (forbidden.url("/"), "uris[0]: 127.0.0.1"),
        (web.url("/away"), "it redirects, and 127.0.0.1"),
        (web.url("/loop"), "more than 10 times"),
        (web.url("/cut"), "cannot read http"),
        (
            format!("http://me:{PASSWORD}@{}/gone?key={PASSWORD}", web.address),
            "/gone: the server answered 404",
        ),
        (format!("ftp://me:{PASSWORD}@{}/a", web.address), "only http and https"),
    ] {
        assert_says(&failure(&client, source(&[url])), &[cause]);
    }
    assert_eq!((forbidden.requests().len(), totals(&client, "t")), (0, (3, 12)));

    let id = client.submit(&reading(source(&[web.url("/silent")]))).unwrap();
    wait_until("the request", || web.requests().last().unwrap().contains("/silent")).unwrap();
    assert_eq!(client.post(&format!("{TASK}/{id}/shutdown"), &json!({})).unwrap().0, 200);
    assert_says(&client.wait_for_task(&id).unwrap().to_string(), &["shut down"]);
    assert!(!node.log().contains(PASSWORD) && !client.get(TASKS).unwrap().1.to_string().contains(PASSWORD));
}

#[test]
fn objects_come_from_the_nodes_endpoint_or_an_allowed_one() {
    let s3 = S3::start().unwrap();
    for (key, bytes) in [
        ("in/2024-a.json", rows(0, 1, 1).into()),
        ("in/2024-b/c.json", gzip(&rows(0, 1, 10))),
        ("in/2024-notes.txt", b"text".into()),
        ("in/2025.json", rows(0, 1, 100).into()),
    ] {
        s3.put(key, bytes).unwrap();
    }
    let forbidden = Web::start(|_| answer("200 OK", b""));
    let to_forbidden = forbidden.url("/");
    let (endpoint, moving) = (s3.proxy().address().to_string(), Web::start(move |_| redirect(&to_forbidden)));
    let (node, _dir) = serve(&[format!("--allow-hosts={endpoint},{}", moving.address)], s3.env());
    let client = node.client();
    let at = |address: &str| {
        json!({
            "type": "s3", "objects": [{"bucket": "dolmen", "path": "in/2025.json"}],
            "endpointConfig": {"url": address, "signingRegion": "us-east-1"}, "clientConfig": {"protocol": "http"},
            "properties": {"accessKeyId": "task-key-id", "secretAccessKey": PASSWORD, "sessionToken": PASSWORD},
        })
    };

    let prefixes = [s3.url("in/2024-"), s3.url("in/2024-b")];
    client.run_task(&reading(json!({"type": "s3", "prefixes": prefixes, "objectGlob": "**.json"}))).unwrap();
    assert_eq!(totals(&client, "t"), (2, 11));
    client.run_task(&reading(at(&endpoint))).unwrap();
    let mut keyless = at(&endpoint);
    keyless["properties"].take();
    for (source, cause) in [
        (at(&forbidden.address), "--allow-hosts"),
        (at(&moving.address), "307"),
        (keyless, "needs keys in properties"),
        (json!({"type": "s3", "uris": [s3.url("in/gone")]}), "s3://dolmen/in/gone: "),
        (json!({"type": "s3", "prefixes": [s3.url("out/")]}), "no object matches"),
    ] {
        assert_says(&failure(&client, source), &[cause]);
    }
    assert_says(&moving.requests()[0], &["credential=task-key-id/"]);
    assert_eq!((forbidden.requests().len(), totals(&client, "t")), (0, (1, 100)));
    assert!(!node.log().contains(PASSWORD));
}

#[test]
fn a_task_reads_the_visible_rows_of_a_data_source() {
    let site = Site::new();
    site.append(&(rows(0, 3, 1) + &rows(1, 3, 10) + &rows(2, 1, 100)));
    site.client.run_task(&task(&rows(1, 2, 20), false)).unwrap();
    assert_eq!(site.client.push("t", None, rows(1, 1, 1000).as_bytes()).unwrap().0, 200);
    let filter = json!({"type": "not", "field": {"type": "selector", "dimension": "name", "value": "row 1"}});
    let source = json!({"type": "druid", "dataSource": "t", "interval": "2024-01-01/P2D", "filter": filter});
    let mut reindex = reading(source);
    reindex["spec"]["dataSchema"]["timestampSpec"] = json!({"column": "__time", "format": "millis"});
    reindex["spec"]["dataSchema"]["dataSource"] = "u".into();
    site.client.run_task(&reindex).unwrap();
    assert_eq!((totals(&site.client, "u"), site.totals()), ((4, 1022), (7, 1143)));

    // It waits for this load, and what is appended meanwhile is neither hidden nor read.
    let earlier = site.hold("earlier", "", "reading");
    reindex["spec"]["dataSchema"]["dataSource"] = "t".into();
    let id = site.client.submit(&reindex).unwrap();
    site.append(&rows(0, 1, 10_000));
    drop(earlier);
    assert_eq!(site.client.wait_for_task(&id).unwrap()["statusCode"], "SUCCESS");
    assert_eq!(site.totals(), (6, 11_122));
    let absent = json!({"type": "druid", "dataSource": "none", "interval": ALWAYS});
    assert_says(&failure(&site.client, absent), &["none", "has no rows in 1000-"]);
}
