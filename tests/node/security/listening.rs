//! Where a node may listen, HTTPS, and requests from web pages.

use std::fs;
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use dolmen_jepsen::{Node, Starting};
use tempfile::TempDir;

use super::*;

fn dolmen(dir: &Path, line: &str) -> Command {
    let mut command = Command::new(BINARY);
    command.args(line.split_whitespace()).current_dir(dir);
    command
}

fn serve(dir: &Path, flags: &str) -> Result<Node, String> {
    let command = dolmen(dir, &format!("serve --peer-listen 127.0.0.1:0 {flags}"));
    Starting::spawn(command, dir).and_then(Starting::ready).map_err(|error| error.to_string())
}

#[track_caller]
fn assert_will_not_serve(dir: &Path, flags: &str, words: &str) {
    assert_says(&serve(dir, flags).err().expect("it started"), &[words]);
}

#[test]
fn beyond_loopback_a_node_needs_a_key_and_users() {
    let dir = TempDir::new().unwrap();
    let dir = dir.path();
    succeeded(dolmen(dir, "keygen key").output().unwrap());
    assert_eq!(fs::metadata(dir.join("key")).unwrap().permissions().mode() & 0o777, 0o600);
    assert_says(&failed(dolmen(dir, "keygen key").output().unwrap()), &["exists"]);
    fs::write(dir.join("first"), PASSWORD).unwrap();
    fs::write(dir.join("second"), "a new password\n").unwrap();

    assert_will_not_serve(dir, "--listen 0.0.0.0:0 --admin-password-file first", "--cluster-key");
    assert_will_not_serve(dir, "--listen 127.0.0.1:0 --cluster-key first", "keygen");
    assert!(!dir.join("dolmen-data").exists());
    assert_will_not_serve(dir, "--listen 0.0.0.0:0 --cluster-key key", "--admin-password-file");

    for (flags, password) in [
        ("--admin-password-file first", PASSWORD),
        ("", PASSWORD),
        ("--admin-password-file second", PASSWORD),
        ("--admin-password-file second --reset-admin", "a new password"),
    ] {
        let node = serve(dir, &format!("--listen 0.0.0.0:0 --cluster-key key {flags}")).unwrap();
        let url = node.url().replace("0.0.0.0", "127.0.0.1");
        assert_eq!(Client::new(&url).get(ME).unwrap().0, 401);
        assert_eq!(ok(client(&url, &basic("admin", password)).get(ME))["rights"]["all"], "admin", "{flags}");
        assert!(!node.log().contains(password));
    }
}

#[test]
fn https_follows_its_certificate_file() {
    let dir = TempDir::new().unwrap();
    let dir = dir.path();
    let install = |name: &str| {
        for end in ["pem", "key"] {
            let text = fs::read_to_string(dir.join(format!("{name}.{end}"))).unwrap();
            fs::write(dir.join(format!("node.{end}")), format!("\u{FEFF}{}", text.replace('\n', "\r\n")))
                .unwrap();
        }
    };
    ["old", "new"].into_iter().for_each(|name| certify(dir, name));
    install("old");
    assert_will_not_serve(dir, "--listen 127.0.0.1:0 --tls-cert old.pem --tls-key new.key", "no usable key");
    assert_will_not_serve(dir, "--listen 127.0.0.1:0 --tls-cert old.key --tls-key old.key", "no certificate");

    let node = serve(dir, "--listen 127.0.0.1:0 --tls-cert node.pem --tls-key node.key").unwrap();
    let address = node.url().strip_prefix("https://").unwrap();
    let _silent = TcpStream::connect(address).unwrap();
    let run = |line: &str| dolmen(dir, &format!("{line} --url https://{address}")).output().unwrap();
    fs::write(dir.join("rows.json"), rows(0, 5000, 1)).unwrap();
    assert_says(&succeeded(run("load rows.json --datasource t --ca-cert old.pem")), &["Loaded 5,000 rows"]);
    assert_says(&failed(run("cluster status --ca-cert new.pem")), &["--ca-cert"]);
    assert_refused(Client::new(&format!("http://{address}")).get("/status"), 400, "https://");

    let with_password =
        dolmen(dir, &format!("cluster status --ca-cert new.pem --url https://a:hidden@{address}")).output();
    assert!(!failed(with_password.unwrap()).contains("hidden"));

    install("new");
    succeeded(run("cluster status --ca-cert new.pem"));
    fs::write(dir.join("node.pem"), "half written").unwrap();
    succeeded(run("cluster status --ca-cert new.pem"));
    assert_says(&node.log(), &["keeping the earlier certificate"]);
}

#[test]
fn another_sites_page_cannot_drive_an_open_node() {
    let site = Site::with(&["--trust-origins", "https://trusted.example"]);
    let push = |headers: &[(&str, &str)]| {
        site.client.post_with("/dolmen/v1/datasources/t/events", headers, rows(0, 1, 1).as_bytes()).unwrap().0
    };
    assert_eq!(push(&[("origin", "https://other.example"), ("content-type", "text/plain")]), 403);
    assert_eq!(push(&[("origin", "http://other.example:8888"), ("host", "other.example:8888")]), 403);
    assert_eq!(site.totals(), (0, 0));
    let cluster = ok(site.client.get("/dolmen/v1/cluster"));
    let peer = Client::new(&format!("http://{}", cluster["nodes"][0]["peerAddress"].as_str().unwrap()));
    // The second gets as far as having its body read.
    let call = |headers: &[_]| peer.post_with("/dolmen/peer", headers, b"").unwrap().0;
    assert_eq!([call(&[("origin", "https://other.example")]), call(&[])], [404, 400]);
    assert_eq!(
        [site.node.url(), "https://trusted.example"].map(|origin| push(&[("origin", origin)])),
        [200; 2]
    );
}
