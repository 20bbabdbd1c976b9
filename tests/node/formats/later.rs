//! What a later release may have stored is refused, and left as it is.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use dolmen_jepsen::{Port, wait_until};
use serde_json::json;
use tempfile::TempDir;

use super::{extract, unpack};
use crate::support::*;

/// Any would do that has a snapshot, a log after it, and a journal.
const ARCHIVE: &str = "3-level-4";
/// The key `level` in MessagePack, with its value in that archive, and with 99.
const LEVEL: (&[u8], &[u8]) = (b"\xa5level\x04", b"\xa5level\x63");

/// Every path under `dir`, with its bytes if it is a file.
fn contents(dir: &Path) -> BTreeMap<PathBuf, Option<Vec<u8>>> {
    let mut found = BTreeMap::new();
    for path in fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path()) {
        if path.is_dir() {
            found.extend(contents(&path));
        }
        found.insert(path.clone(), fs::read(path).ok());
    }
    found
}

/// Changes a directory, and sees that each command that would open it says why not, and changes nothing.
#[track_caller]
fn assert_refused(change: impl FnOnce(&Path), causes: &[&str]) {
    let dir = extract(ARCHIVE);
    let data = dir.path().join("data");
    // A start would clear this away.
    fs::write(data.join("scratch/work"), "unfinished").unwrap();
    change(&data);
    let before = contents(&data);
    // With a peer, damage would be set aside.
    let ports = [(); 2].map(|()| Port::reserve().unwrap());
    let (own, peers) = (ports[0].to_string(), format!("{},{}", ports[0], ports[1]));
    for flags in [&[][..], &["--peer-listen", &own, "--peers", &peers]] {
        let error = start(&data, flags).err().expect("the node started").to_string();
        assert_says(&error, &[causes, &["exit status: 1"]].concat());
        assert!(!error.contains("repairs"), "{error}");
    }
    let recovery =
        Command::new(BINARY).args(["cluster", "recover", "--yes", "--data-dir"]).arg(&data).output();
    assert_says(&failed(recovery.unwrap()), causes);
    let after = contents(&data);
    let changed: Vec<_> =
        before.keys().chain(after.keys()).filter(|it| before.get(*it) != after.get(*it)).collect();
    assert!(changed.is_empty(), "{changed:?}");
}

/// Replaces each `old` with `new`, which is as long, and tells whether there was any.
fn replace(bytes: &mut [u8], (old, new): (&[u8], &[u8])) -> bool {
    let starts: Vec<_> = (0..bytes.len()).filter(|&at| bytes[at..].starts_with(old)).collect();
    starts.iter().for_each(|&at| bytes[at..][..new.len()].copy_from_slice(new));
    !starts.is_empty()
}

fn edit(path: PathBuf, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(&path).unwrap();
    change(&mut bytes);
    fs::write(path, bytes).unwrap();
}

/// Changes the state, which is the second frame, and keeps its checksum right.
fn edit_snapshot(data: &Path, change: (&[u8], &[u8])) {
    edit(data.join("metadata/snapshot"), |bytes| {
        let second = 12 + u64::from_le_bytes(*bytes.first_chunk().unwrap()) as usize;
        let (head, state) = bytes[second..].split_at_mut(12);
        assert!(replace(state, change));
        head[8..].copy_from_slice(&crc32(state).to_le_bytes());
    });
}

fn crc32(bytes: &[u8]) -> u32 {
    let mut checksum = flate2::Crc::new();
    checksum.update(bytes);
    checksum.sum()
}

/// Changes RocksDB's write-ahead log, which has one block, and keeps its checksums right. A record is a
/// masked CRC-32C of its type and body, the body's length in two bytes, the type in one, and the body.
fn edit_log(data: &Path, change: (&[u8], &[u8])) {
    let step = |crc: u32, _| (crc >> 1) ^ ((crc & 1) * 0x82f6_3b78);
    edit(data.join("metadata/log/000004.log"), |bytes| {
        assert!(replace(bytes, change));
        let mut at = 0;
        while at < bytes.len() {
            let end = at + 7 + usize::from(u16::from_le_bytes([bytes[at + 4], bytes[at + 5]]));
            let crc =
                !bytes[at + 6..end].iter().fold(!0, |crc, &byte| (0..8).fold(crc ^ u32::from(byte), step));
            bytes[at..at + 4].copy_from_slice(&crc.rotate_right(15).wrapping_add(0xa282_ead8).to_le_bytes());
            at = end;
        }
    });
}

#[test]
fn a_later_format_of_the_directory_or_of_either_store_is_refused() {
    for (name, text, place) in [
        ("node.json", r#"{"format": 99}"#, "node.json is in format 99"),
        ("metadata/FORMAT", "dolmen-consensus 99\n", "metadata is in format 99"),
        ("journal/FORMAT", "dolmen-consensus-bulk 99\n", "journal is in format 99"),
    ] {
        assert_refused(|data| fs::write(data.join(name), text).unwrap(), &[place, "later"]);
    }
}

#[test]
fn a_catalog_of_a_later_level_is_refused() {
    assert_refused(|data| edit_snapshot(data, LEVEL), &["metadata is at level 99", "later release"]);
}

#[test]
fn an_unknown_command_or_state_is_not_taken_for_damage() {
    assert_refused(|data| edit_log(data, (b"\xa7Lookups", b"\xa7Unheard")), &["Unheard", "later release"]);
    assert_refused(|data| edit_snapshot(data, (b"\xa6Broker", b"\xa6Oracle")), &["Oracle", "later release"]);
}

/// Nothing but a level tells a later version from a flipped bit, which must not keep a node from starting.
#[test]
fn a_segment_of_an_unknown_version_is_named_and_kept() {
    let mut site = unpack(ARCHIVE, &["--no-compaction"]);
    site.node.kill();
    let segments = site.path("data/segments");
    site.list("data/segments").iter().for_each(|name| edit(segments.join(name), |bytes| bytes[8] = 99));
    let before = contents(&segments);
    site.restart();
    let answer = site.client.post("/druid/v2", &totals_query("early-loaded")).unwrap();
    assert_error(answer, 500, &["1-0.seg"]);
    let has_judged_all = || site.node.log().matches("cannot bring a file up to date").count() >= before.len();
    wait_until("each file to be looked at", has_judged_all).unwrap();
    assert_says(&site.node.log(), &["format version 99"]);
    assert!(contents(&segments) == before);
}

#[test]
fn a_backup_of_a_later_level_is_not_restored() {
    let site = unpack(ARCHIVE, &["--no-compaction"]);
    succeeded(site.command(&["backup", "backup"]).output().unwrap());
    let newest = site.list("backup/metadata").pop().unwrap();
    edit(site.path("backup/metadata").join(newest), |bytes| {
        let mut catalog = dolmen_roles::decode_catalog(bytes).unwrap();
        let node = catalog.nodes().next().unwrap().id;
        let upgrade = json!({"Register": {"node": node, "info": {"level": 99}}});
        catalog.apply(serde_json::from_value(upgrade).unwrap()).unwrap();
        *bytes = dolmen_roles::encode_catalog(&catalog).unwrap();
    });
    let dir = TempDir::new().unwrap();
    let mut restore = Command::new(BINARY);
    restore.arg("restore").arg(site.path("backup")).arg("--data-dir").arg(dir.path());
    assert_says(&failed(restore.output().unwrap()), &["at level 99", "later release"]);
    assert!(contents(dir.path()).is_empty());
}
