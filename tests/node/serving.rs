//! Starting and stopping `dolmen serve`.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use serde_json::json;
use tempfile::TempDir;

use crate::support::*;

#[track_caller]
fn refusal(data_dir: &std::path::Path, flags: &[&str]) -> String {
    let error = start(data_dir, flags).err().expect("the node started").to_string();
    assert!(error.contains("exit status: 1") || error.contains("exit status: 2"), "{error}");
    error
}

#[test]
fn a_node_leads_its_cluster_of_one_and_keeps_its_id() {
    let port = dolmen_jepsen::Port::reserve().unwrap();
    let peer: &str = port.to_string().leak();
    let mut site = Site::with(&["--peer-listen", peer, "--peers", peer]);
    let id = site.client.get("/dolmen/v1/cluster").unwrap().1["nodes"][0]["id"].as_u64().unwrap();
    site.restart();
    let address = site.node.url().trim_start_matches("http://");
    let roles = ["realtime", "historical", "broker", "coordinator"];
    let node = json!({"id": id, "address": address, "peerAddress": peer, "roles": roles});
    let (status, mut cluster) = site.client.get("/dolmen/v1/cluster").unwrap();
    cluster["nodes"][0].as_object_mut().unwrap().retain(|key, _| node.get(key).is_some());
    assert_eq!((status, &cluster["leader"], &cluster["nodes"]), (200, &json!(address), &json!([node])));
    assert_eq!(site.client.get("/status/health").unwrap(), (200, json!(true)));
}

#[test]
fn a_lone_node_does_not_need_its_peer_port() {
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    for address in ["127.0.0.1:0", taken.local_addr().unwrap().to_string().leak()] {
        let site = Site::with(&["--peer-listen", address, "--peers", address]);
        site.append(&rows(0, 3, 1));
        assert_eq!(site.totals(), (3, 3));
    }
}

#[test]
fn sigterm_exits_with_zero_and_keeps_the_data() {
    let mut site = Site::new();
    site.append(&rows(0, 3, 1));
    assert_eq!(site.node.stop().unwrap().code(), Some(0));
    assert!(!site.node.log().contains("ERROR"), "{}", site.node.log());
    site.restart();
    assert_eq!(site.totals(), (3, 3));
}

#[test]
fn a_second_process_is_refused_and_leaves_the_first_alone() {
    let site = Site::new();
    let mut upload = site.hold("load", "", "reading");
    assert_says(&refusal(&site.path("data"), &[]), &["another dolmen process", "--data-dir"]);
    let mut same_port = Command::new(BINARY);
    same_port.args(["serve", "--listen", site.node.url().trim_start_matches("http://")]);
    assert_says(
        &failed(same_port.arg("--data-dir").arg(site.path("other")).output().unwrap()),
        &["--listen"],
    );
    upload.send(&rows(0, 3, 1)).unwrap();
    upload.finish().unwrap();
    assert_eq!(upload.answer().unwrap().0, 200);
    assert_eq!(site.totals(), (3, 3));
}

#[test]
fn a_new_directory_is_private_and_an_old_one_keeps_its_mode() {
    let mut site = Site::new();
    let data = site.path("data");
    let mode = || fs::metadata(&data).unwrap().permissions().mode() & 0o777;
    assert_eq!(mode(), 0o700);
    fs::set_permissions(&data, fs::Permissions::from_mode(0o750)).unwrap();
    site.restart();
    assert_eq!(mode(), 0o750);
}

#[test]
fn wrong_flags_are_refused_before_anything_is_written() {
    let dir = TempDir::new().unwrap();
    let data = dir.path().join("data");
    for (flags, causes) in [
        (
            &["--peer-listen", "127.0.0.1:0", "--peers", "127.0.0.1:0,127.0.0.2:0"][..],
            &["127.0.0.2:0", "port 0"][..],
        ),
        (&["--peers", "a:port"], &["a host and a port"]),
        (&["--roles", "broker,historical"], &["coordinator", "--roles"]),
        (&["--roles", "cook"], &["cook", "broker"]),
        (&["--memory", "4"], &["at least 128M"]),
    ] {
        assert_says(&refusal(&data, flags), causes);
        assert!(!data.exists());
    }
}

#[test]
fn an_address_beyond_loopback_needs_insecure() {
    // The port is taken, so even a broken guard could not listen on it.
    let (dir, taken) = (TempDir::new().unwrap(), std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    let address = format!("0.0.0.0:{}", taken.local_addr().unwrap().port());
    let output =
        Command::new(BINARY).args(["serve", "--listen", &address]).current_dir(&dir).output().unwrap();
    assert_says(&failed(output), &["not a loopback address", "--insecure"]);
    assert_eq!(fs::read_dir(&dir).unwrap().count(), 0);
}

#[test]
fn a_newer_or_partial_directory_is_refused_and_keeps_its_segments() {
    let mut site = Site::new();
    site.append(&rows(0, 3, 1));
    site.node.kill();
    let data = site.path("data");

    let identity = fs::read_to_string(data.join("node.json")).unwrap();
    site.write("data/node.json", r#"{"format": 99, "node": "of another shape"}"#);
    assert_says(&refusal(&data, &[]), &["node.json", "format 99", "later release"]);
    fs::remove_file(data.join("node.json")).unwrap();
    assert_says(&refusal(&data, &[]), &["has no node.json"]);
    site.write("data/node.json", identity);

    fs::rename(data.join("metadata"), site.path("copy")).unwrap();
    assert_says(&refusal(&data, &[]), &["metadata", "is gone"]);
    assert!(!data.join("metadata").exists(), "it would be in the way of the copy");
    fs::rename(site.path("copy"), data.join("metadata")).unwrap();
    site.restart();
    assert_eq!(site.totals(), (3, 3));
}

#[test]
#[cfg(target_os = "linux")]
fn segments_are_mapped_unless_held_in_memory() {
    for (flags, is_mapped) in [(&[][..], true), (&["--segments-in-memory"], false)] {
        let site = Site::with(flags);
        site.append(&rows(0, 3, 7));
        assert_eq!(site.totals(), (3, 21));
        let maps = fs::read_to_string(format!("/proc/{}/maps", site.node.pid())).unwrap();
        assert_eq!(maps.contains(".seg"), is_mapped);
    }
}
