//! The harness against stand-ins, so that a fault in it is not mistaken for one in Dolmen.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::thread::{self, JoinHandle};

use dolmen_jepsen::{Client, Node, Result};
use rustix::process::{Pid, Signal, test_kill_process};
use serde_json::{Value, json};
use tempfile::TempDir;

fn start(dir: &TempDir, extra_args: &[&str]) -> Result<Node> {
    let binary = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fake-server");
    Node::start(&binary, &dir.path().join("data"), extra_args)
}

#[test]
fn a_node_reports_its_address_its_log_and_how_it_ended() {
    let dir = TempDir::new().unwrap();
    let mut node = start(&dir, &["--extra"]).unwrap();
    assert_eq!(node.url(), "http://127.0.0.1:1");
    let data = dir.path().join("data");
    assert_eq!(
        node.log(),
        format!("arguments: serve --data-dir {} --listen 127.0.0.1:0 --extra\n", data.display())
    );
    assert_eq!(node.stop().unwrap().signal(), Some(Signal::TERM.as_raw()));

    let mut node = start(&dir, &[]).unwrap();
    node.kill();
    assert_eq!(node.stop().unwrap().signal(), Some(Signal::KILL.as_raw()));
}

#[test]
fn a_dropped_node_leaves_nothing_behind() {
    let dir = TempDir::new().unwrap();
    let pid = start(&dir, &[]).unwrap().pid();
    assert!(test_kill_process(Pid::from_raw(pid as i32).unwrap()).is_err());
    assert_eq!(dir.path().read_dir().unwrap().count(), 0);
}

#[test]
fn a_failed_start_gives_the_exit_status_and_the_log() {
    let error = start(&TempDir::new().unwrap(), &["--fail"]).err().unwrap().to_string();
    assert!(error.contains("exit status: 3") && error.contains("arguments: serve"), "{error}");
}

/// Gives these answers in turn on a single connection, then returns the requests' first lines.
fn serve(answers: &'static [(u16, &str)]) -> (Client, JoinHandle<Vec<String>>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let client = Client::new(&format!("http://{}", listener.local_addr().unwrap()));
    let server = thread::spawn(move || {
        let mut stream = BufReader::new(listener.accept().unwrap().0);
        drop(listener);
        let mut requests = Vec::new();
        for (status, body) in answers {
            let lines = stream.by_ref().lines().map(Result::unwrap);
            let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
            let length = head.iter().find_map(|line| line.strip_prefix("content-length: "));
            stream.read_exact(&mut vec![0; length.map_or(0, |length| length.parse().unwrap())]).unwrap();
            let answer = format!("HTTP/1.1 {status} -\r\ncontent-length: {}\r\n\r\n{body}", body.len());
            stream.get_mut().write_all(answer.as_bytes()).unwrap();
            requests.push(head[0].clone());
        }
        requests
    });
    (client, server)
}

#[test]
fn a_task_is_followed_to_its_end_on_one_connection() {
    let (client, server) = serve(&[
        (200, r#"{"task": "a b"}"#),
        (200, r#"{"status": {"statusCode": "RUNNING"}}"#),
        (200, r#"{"status": {"statusCode": "FAILED", "errorMsg": "no rows"}}"#),
    ]);
    assert_eq!(client.run_task(&json!({})).unwrap_err().to_string(), r#"task a b failed: "no rows""#);
    assert_eq!(server.join().unwrap()[2], "GET /druid/indexer/v1/task/a%20b/status HTTP/1.1");
}

#[test]
fn any_status_is_an_answer_except_to_a_query() {
    let (client, _) = serve(&[(404, ""), (503, "busy"), (400, r#"{"error": "bad"}"#), (200, "[1]")]);
    assert_eq!(client.get("/").unwrap(), (404, Value::Null));
    assert_eq!(client.post("/", &json!({})).unwrap(), (503, json!("busy")));
    assert!(client.query(&json!({})).unwrap_err().to_string().contains(r#"HTTP 400: {"error":"bad"}"#));
    assert_eq!(client.query(&json!({})).unwrap(), json!([1]));
}
