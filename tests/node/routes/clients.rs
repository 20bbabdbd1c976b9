//! Real clients of Druid, unchanged. Their tests are in `tests/clients/`.

use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::{Value, json};

use crate::lookups::{LOOKUPS, spec};
use crate::support::*;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

#[test]
fn pydruid() {
    let python = install("venv", "tests/clients/requirements.txt").join("bin/python");
    assert_passes(Command::new(python).args(["-I", "tests/clients/with_pydruid.py"]));
}

#[test]
fn plywood() {
    let modules = install("npm", "tests/clients");
    assert_passes(Command::new("node").arg("tests/clients/with_plywood.js").env("NODE_PATH", modules));
}

/// Runs a script that installs packages on first use, and prints where they are.
pub fn install(script: &str, packages: &str) -> PathBuf {
    let output = Command::new(Path::new(ROOT).join("scripts").join(script)).arg(packages).output();
    succeeded(output.unwrap()).trim_end().into()
}

fn assert_passes(tests: &mut Command) {
    let site = Site::new();
    let mut task: Value = serde_json::from_str(include_str!("../../clients/task.json")).unwrap();
    task["spec"]["ioConfig"]["inputSource"]["data"] = include_str!("../../clients/sales.csv").into();
    site.client.run_task(&task).unwrap();
    let countries = spec("1", json!({"DE": "Germany", "FR": "France"}));
    assert_eq!(
        site.client.post(&format!("{LOOKUPS}/config/__default/countries"), &countries).unwrap().0,
        202
    );
    run_tests(tests, &site);
}

/// Runs tests in another language, which find the node in `DOLMEN_URL`.
pub fn run_tests(tests: &mut Command, site: &Site) {
    let tests = tests.current_dir(ROOT).env("DOLMEN_URL", site.node.url()).env("no_proxy", "127.0.0.1");
    let output = tests.output().unwrap();
    let [out, error] = [&output.stdout, &output.stderr].map(|text| String::from_utf8_lossy(text));
    assert!(output.status.success(), "{out}{error}");
}
