//! Flags, `DOLMEN_*` variables and the file of settings; and completions.

use std::collections::BTreeSet;
use std::fs;
use std::process::Command;

use dolmen_jepsen::{Node, Starting};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::*;

type Variables<'a> = &'a [(&'a str, &'a str)];

const SECRET: &str = "sesame";

/// `dolmen serve` in a directory with `file` as `dolmen.toml`, and with no variables but these.
fn serve(dir: &TempDir, file: &str, variables: Variables<'_>, flags: &[&str]) -> Command {
    fs::write(dir.path().join("dolmen.toml"), file).unwrap();
    let mut command = Command::new(BINARY);
    command.arg("serve").args(flags).current_dir(dir).env_clear();
    command.envs([("DOLMEN_CONFIG", "dolmen.toml"), ("DOLMEN_LISTEN", "127.0.0.1:0")]);
    command.envs(variables.iter().copied());
    command
}

fn started(dir: &TempDir, file: &str, variables: Variables<'_>, flags: &[&str]) -> Node {
    Starting::spawn(serve(dir, file, variables, flags), dir.path()).unwrap().ready().unwrap()
}

/// Why a node does not start. It must have written nothing, and told no secret.
#[track_caller]
fn refusal(file: &str, variables: Variables<'_>, flags: &[&str]) -> String {
    let dir = TempDir::new().unwrap();
    let starting = Starting::spawn(serve(&dir, file, variables, flags), dir.path()).unwrap();
    let error = starting.ready().err().expect("the node started").to_string();
    assert!(error.contains("exit status: 1") || error.contains("exit status: 2"), "{error}");
    assert!(!error.contains(SECRET) && !dir.path().join("dolmen-data").exists(), "{error}");
    error
}

fn description(node: &Node) -> Value {
    node.client().get("/dolmen/v1/cluster").unwrap().1["nodes"][0].take()
}

#[test]
fn a_flag_wins_over_a_variable_and_that_over_the_file() {
    let file = r#"
        data-dir = "from the file"
        listen = "nowhere"
        roles = ["historical", "broker", "coordinator"]
        tier = "file"
        priority = -7
        capacity = 0x100000
        memory = "256M"
    "#;
    let dir = TempDir::new().unwrap();
    let seen = |variables, flags| {
        let node = description(&started(&dir, file, variables, flags));
        json!([node["tier"], node["priority"], node["capacity"], node["roles"].as_array().unwrap().len()])
    };
    assert_eq!(seen(&[("DOLMEN_TIER", "")], &[]), json!(["file", -7, 1 << 20, 3]));
    let variables = [
        ("DOLMEN_TIER", "variable"),
        ("DOLMEN_PRIORITY", "-2"),
        ("DOLMEN_ROLES", "realtime,historical,broker,coordinator"),
    ];
    assert_eq!(seen(&variables, &[]), json!(["variable", -2, 1 << 20, 4]));
    // A list is replaced, and a flag counts even if it gives the default.
    let flags = ["--tier=flag", "--priority", "0", "--roles", "historical,broker", "--roles", "coordinator"];
    assert_eq!(seen(&variables, &flags), json!(["flag", 0, 1 << 20, 3]));
    assert!(dir.path().join("from the file/node.json").exists());
}

#[test]
#[cfg(target_os = "linux")]
fn a_variable_turns_a_switch_on_or_off() {
    let dir = TempDir::new().unwrap();
    let is_mapped = |file, variables| {
        let node = started(&dir, file, variables, &[]);
        node.client().run_task(&task(&rows(0, 3, 7), false)).unwrap();
        assert_eq!(totals(&node.client(), "t"), (3, 21));
        fs::read_to_string(format!("/proc/{}/maps", node.pid())).unwrap().contains(".seg")
    };
    assert!(!is_mapped("segments-in-memory = true", &[]));
    assert!(is_mapped("segments-in-memory = true", &[("DOLMEN_SEGMENTS_IN_MEMORY", "False")]));
    assert!(!is_mapped("segments-in-memory = false", &[("DOLMEN_SEGMENTS_IN_MEMORY", "1")]));
}

#[test]
fn a_setting_overrides_a_rival_but_not_one_of_its_own_rank() {
    // Nothing listens there.
    let (dir, file) = (TempDir::new().unwrap(), "memcached = ['127.0.0.1:1']\n");
    started(&dir, file, &[], &["--cache-size", "0"]);
    started(&dir, "cache-size = 0", &[("DOLMEN_MEMCACHED", "127.0.0.1:1")], &[]);
    assert_says(
        &refusal(&format!("{file}cache-size = 0"), &[], &[]),
        &["--memcached comes from dolmen.toml, line 1", "--cache-size comes from dolmen.toml, line 2"],
    );
}

#[test]
fn a_mistake_in_the_file_is_refused_with_its_line() {
    for (line, cause) in [
        ("data_dir = 'x'", r#"unknown setting "data_dir"; the nearest is "data-dir""#),
        ("Memroy = '1G'", r#"the nearest is "memory""#),
        ("[cluster]\npeers = 'a'", r#""cluster" is a section"#),
        ("config = 'other.toml'", "cannot name another"),
        ("tier = 'again'", "duplicate key"),
        ("deep-storage = s3://key:sesame@bucket", "this is not TOML"),
        ("memory = 4", "invalid memory: a node needs at least 128M"),
        ("memory = ['1G']", "invalid memory: give a string or a number, not this array"),
        ("threads = 1.5", "invalid threads"),
        ("insecure = 'true'", "invalid insecure: give true or false"),
        ("roles = ['sesame']", "invalid roles: give one of realtime, historical, broker, coordinator"),
        ("allow-dirs = ['a,b']", "an item cannot hold ','"),
        ("allow-hosts = ['user:sesame@example.com']", "invalid allow-hosts: give a host"),
        ("data-dir = ''", "invalid data-dir: it is empty"),
        ("deep-storage = 's3://key:sesame@bucket'", "cannot have a user"),
    ] {
        let file = format!("# 茶\ntier = 'hot'\n{line}\n");
        assert_says(&refusal(&file, &[], &[]), &["dolmen.toml, line 3", cause]);
    }
    assert_says(&refusal("", &[], &["--config", "absent.toml"]), &["cannot read", "absent.toml"]);
    assert_says(&refusal(&"#\n".repeat(1 << 20), &[], &[]), &["longer than 1 MiB"]);
}

#[test]
fn a_bad_variable_is_named_and_not_shown() {
    let url = "s3://key:sesame@bucket";
    for (variable, text, cause) in [
        ("DOLMEN_KEEP_KEYS", SECRET, "give a time"),
        ("DOLMEN_INSECURE", SECRET, "give true or false"),
        ("DOLMEN_DEEP_STORAGE", url, "cannot have a user"),
        ("DOLMEN_ROLES", "broker", "needs the historical role"),
    ] {
        assert_says(&refusal("", &[(variable, text)], &[]), &[variable, cause]);
    }
    let variables = [("DOLMEN_DEEP_STORAGE", url)];
    assert_says(&refusal("", &variables, &["--tier"]), &["a value is required"]);
    assert_says(&refusal("", &variables, &["--"]), &["cannot have a user"]);
    let dir = TempDir::new().unwrap();
    let help = succeeded(serve(&dir, "not TOML", &variables, &["--help"]).output().unwrap());
    assert!(help.contains("DOLMEN_DATA_DIR") && !help.contains(SECRET), "{help}");
}

#[test]
fn only_a_variable_that_is_nearly_a_setting_gets_a_warning() {
    let others = "BINARY CACHE URL USER PASSWORD TOKEN CA_CERT PORT PORT_8888_TCP SERVICE_HOST PEERS_PORT";
    let names: Vec<_> =
        others.split(' ').chain(["DATADIR", "MEMROY"]).map(|it| format!("DOLMEN_{it}")).collect();
    let variables: Vec<_> = names.iter().map(|name| (name.as_str(), SECRET)).collect();
    let log = started(&TempDir::new().unwrap(), "", &variables, &[]).log();
    assert_says(&log, &["DOLMEN_DATADIR is no setting", "mean DOLMEN_DATA_DIR?", "mean DOLMEN_MEMORY?"]);
    assert!(log.matches("is no setting").count() == 2 && !log.contains(SECRET), "{log}");
}

fn output_of(arguments: &[&str]) -> String {
    succeeded(Command::new(BINARY).args(arguments).output().unwrap())
}

/// The names of the flags in a text.
fn flags_in(text: &str) -> impl Iterator<Item = &str> {
    text.split([' ', '`']).filter_map(|word| word.strip_prefix("--"))
}

fn flags_of_serve() -> BTreeSet<String> {
    let help = output_of(&["serve", "--help"]);
    // The lines that describe a flag are indented further.
    let lines = help.lines().filter(|line| line.starts_with("      --"));
    lines.filter_map(|line| flags_in(line).next().map(String::from)).collect()
}

#[test]
fn the_manual_lists_each_setting_once() {
    let rows = include_str!("../../docs/configuration.md").lines().filter(|line| line.starts_with("| `--"));
    let mut listed: Vec<_> = rows.flat_map(|row| flags_in(row.split(" | ").next().unwrap())).collect();
    listed.sort_unstable();
    assert_eq!(listed, Vec::from_iter(&flags_of_serve()), "docs/configuration.md needs a row for each flag");
}

#[test]
fn the_packaged_examples_name_only_settings() {
    let keys = include_str!("../../packaging/dolmen.toml")
        .lines()
        .filter_map(|line| Some(line.split_once(" = ")?.0.trim_start_matches("# ").to_owned()));
    let variables = [include_str!("../../compose.yaml"), include_str!("../../Dockerfile")]
        .into_iter()
        .flat_map(|text| text.lines().filter(|line| !line.contains("make build")))
        .flat_map(|line| line.split([' ', ':', '=']).filter_map(|word| word.strip_prefix("DOLMEN_")))
        .map(|name| name.to_lowercase().replace('_', "-"));
    let named: BTreeSet<_> = keys.chain(variables).collect();
    assert!(named.contains("cluster-key") && named.is_subset(&flags_of_serve()), "{named:?}");
}

#[test]
fn bash_completes_commands_flags_and_values() {
    let script = output_of(&["completions", "bash"]);
    let complete = |words: &[&str]| {
        let call = r#"COMP_WORDS=(dolmen "$@") COMP_CWORD=$#
            _dolmen dolmen "${COMP_WORDS[-1]}" "${COMP_WORDS[-2]}"
            echo "${COMPREPLY[@]}""#;
        let mut bash = Command::new("bash");
        succeeded(bash.arg("-c").arg(format!("{script}\n{call}")).arg("bash").args(words).output().unwrap())
    };
    assert_eq!(complete(&["se"]), "serve\n");
    assert_eq!(complete(&["serve", "--conf"]), "--config\n");
    assert_eq!(complete(&["serve", "--roles", "h"]), "historical\n");
    for shell in ["zsh", "fish"] {
        assert_says(&output_of(&["completions", shell]), &["serve", "data-dir"]);
    }
}
