//! Each cloud's client against a server with scripted answers: what it sends, and what it makes of them.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::thread::{self, JoinHandle};

use crate::{fault, open};

const SECRET: &str = "aHVudGVyMmh1bnRlcjI0";

/// Answers one request with each status and body, and returns the heads of the requests.
fn serve(answers: Vec<(u16, String)>) -> (String, JoinHandle<Vec<String>>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let endpoint = format!("http://{}", listener.local_addr().unwrap());
    let answer = move |(status, body): (u16, String)| {
        let (mut stream, _) = listener.accept().unwrap();
        let lines = BufReader::new(&stream).lines().map(Result::unwrap);
        let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
        let headers = "connection: close\r\netag: \"1\"\r\nlast-modified: Thu, 01 Jan 2026 00:00:00 GMT";
        write!(stream, "HTTP/1.1 {status} X\r\n{headers}\r\ncontent-length: {}\r\n\r\n{body}", body.len())
            .unwrap();
        head.join("\n")
    };
    (endpoint, thread::spawn(|| answers.into_iter().map(answer).collect()))
}

#[tokio::test]
async fn every_cloud_signs_retries_and_keeps_its_secrets() {
    let (account, sas) = (("AZURE_STORAGE_ACCOUNT_NAME", "account"), format!("sig={SECRET}"));
    let amazon =
        [("AWS_ACCESS_KEY_ID", "id"), ("AWS_SECRET_ACCESS_KEY", "key"), ("AWS_SESSION_TOKEN", SECRET)];
    for (scheme, endpoint_name, vars, signature) in [
        ("s3", "AWS_ENDPOINT", &amazon[..], format!("x-amz-security-token: {SECRET}")),
        ("gs", "GOOGLE_BASE_URL", &[("GOOGLE_BEARER_TOKEN", SECRET)], format!("Bearer {SECRET}")),
        (
            "az",
            "AZURE_ENDPOINT",
            &[account, ("AZURE_STORAGE_ACCOUNT_KEY", SECRET)],
            "SharedKey account:".into(),
        ),
        ("az", "AZURE_ENDPOINT", &[account, ("AZURE_STORAGE_SAS_TOKEN", &sas)], format!("?{sas}")),
    ] {
        let (endpoint, server) = serve(vec![
            (503, String::new()),
            (429, String::new()),
            (200, r#"{"format": 1, "cluster": 7}"#.into()),
            (404, String::new()),
            (403, format!("<Error><Code>Denied</Code><Request>{SECRET}</Request></Error>")),
        ]);
        let vars = [vars, &[(endpoint_name, &endpoint)]].concat();
        let storage = open(&format!("{scheme}://bucket/p"), &vars).unwrap();
        assert_eq!(storage.owner().await.unwrap(), Some(7));
        assert!(storage.get_segment("k").await.unwrap().is_none());
        let message =
            fault(storage.owner().await, &[&format!("{scheme}://bucket/p/cluster"), "403", "Denied"]);
        assert!(!message.contains(SECRET), "{message}");
        for head in server.join().unwrap() {
            assert!(head.starts_with("GET /bucket/p") && head.contains(&signature), "{head}");
        }
    }
}
