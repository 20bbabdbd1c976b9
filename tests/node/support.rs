//! A node in a temporary directory, and rows whose totals tell which loads are visible.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};

use dolmen_jepsen::{Client, Node, Upload, wait_until};
use rustix::fs::{Mode, OFlags};
use rustix::pty::{self, OpenptFlags};
use serde_json::{Value, json};
use tempfile::TempDir;

pub const BINARY: &str = env!("CARGO_BIN_EXE_dolmen");
pub const TASKS: &str = "/druid/indexer/v1/tasks";
pub const TASK: &str = "/druid/indexer/v1/task";
pub const SUPERVISORS: &str = "/druid/indexer/v1/supervisor";
pub const ALWAYS: &str = "1000/3000";
const DAY_MILLIS: u64 = 86_400_000;
/// 2024-01-01.
const FIRST_MILLIS: u64 = 1_704_067_200_000;

/// A node, its data directory, and room for input files beside it.
pub struct Site {
    pub node: Node,
    pub client: Client,
    flags: Vec<&'static str>,
    dir: TempDir,
}

impl Site {
    pub fn new() -> Self {
        Self::with(&[])
    }

    pub fn with(flags: &[&'static str]) -> Self {
        Self::open(TempDir::new().unwrap(), flags)
    }

    /// Serves `data` in `dir`.
    pub fn open(dir: TempDir, flags: &[&'static str]) -> Self {
        let node = start(&dir.path().join("data"), flags).unwrap();
        Self { client: node.client(), node, flags: flags.into(), dir }
    }

    /// Kills the node, if it is running, and starts another.
    pub fn restart(&mut self) {
        self.node.kill();
        self.node = start(&self.path("data"), &self.flags).unwrap();
        self.client = self.node.client();
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        fs::write(self.path(name), bytes).unwrap();
    }

    /// The sorted names in a directory.
    pub fn list(&self, name: &str) -> Vec<String> {
        let entries = fs::read_dir(self.path(name)).unwrap();
        let mut names: Vec<_> =
            entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
        names.sort();
        names
    }

    /// A client command, with pipes for all its streams.
    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(BINARY);
        command.args(arguments).args(["--url", self.node.url()]).current_dir(self.dir.path());
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    /// Runs `dolmen load` into the data source `t`.
    pub fn load(&self, arguments: &[&str]) -> Output {
        self.command(&[&["load", "--datasource", "t"], arguments].concat()).output().unwrap()
    }

    /// Appends JSON rows to `t`.
    pub fn append(&self, rows: &str) {
        self.client.run_task(&task(rows, true)).unwrap();
    }

    /// Starts a load into `t` as the task `id`, and returns once it is at `stage`.
    pub fn hold(&self, id: &str, options: &str, stage: &str) -> Upload {
        let upload = Upload::start(&self.node, "t", &format!("taskId={id}&{options}")).unwrap();
        self.await_report(id, |report| report["stage"] == stage);
        upload
    }

    pub fn totals(&self) -> (u64, u64) {
        totals(&self.client, "t")
    }

    pub fn status(&self, id: &str) -> Value {
        self.client.get(&format!("{TASK}/{id}/status")).unwrap().1["status"].take()
    }

    pub fn report(&self, id: &str) -> Value {
        self.client.get(&format!("{TASK}/{id}/reports")).unwrap().1["ingestionStatsAndErrors"]["payload"]
            .clone()
    }

    pub fn await_report(&self, id: &str, holds: impl Fn(&Value) -> bool) {
        wait_until(&format!("the report of {id}"), || holds(&self.report(id))).unwrap();
    }

    /// Waits for a task to fail, and returns why it did.
    #[track_caller]
    pub fn await_failure(&self, id: &str) -> String {
        let status = self.client.wait_for_task(id).unwrap();
        assert_eq!(status["statusCode"], "FAILED", "{status}");
        status["errorMsg"].as_str().unwrap().into()
    }

    /// Waits until nothing is left of the tasks but these segment files.
    pub fn await_only(&self, segments: &[String]) {
        let is_clean = || self.list("data/scratch").is_empty() && self.list("data/segments") == segments;
        wait_until("stray files to be deleted", is_clean).unwrap();
    }
}

pub fn start(data_dir: &Path, flags: &[&str]) -> dolmen_jepsen::Result<Node> {
    // The memory decides how many loads run at once, which is two with this much.
    let memory: &[&str] = if flags.contains(&"--memory") { &[] } else { &["--memory", "1G"] };
    Node::start(BINARY.as_ref(), data_dir, &[&["--threads", "2"], memory, flags].concat())
}

/// `count` JSON lines on one day, counted from 2024-01-01, each with `n` as its number.
pub fn rows(day: u64, count: u64, n: u64) -> String {
    let time = FIRST_MILLIS + day * DAY_MILLIS;
    (0..count).map(|row| format!("{{\"ts\":{},\"name\":\"row {row}\",\"n\":{n}}}\n", time + row)).collect()
}

/// A task that loads [`rows`] into `t`, with a segment for each day.
pub fn task(rows: &str, append: bool) -> Value {
    json!({"type": "index_parallel", "spec": {
        "dataSchema": {
            "dataSource": "t",
            "timestampSpec": {"column": "ts", "format": "auto"},
            "dimensionsSpec": {"dimensions": ["name", {"type": "long", "name": "n"}]},
            "granularitySpec": {"segmentGranularity": "day", "rollup": false},
        },
        "ioConfig": {
            "inputSource": {"type": "inline", "data": rows},
            "inputFormat": {"type": "json"},
            "appendToExisting": append,
        },
    }})
}

pub fn named(id: &str, mut task: Value) -> Value {
    task["id"] = id.into();
    task
}

pub fn totals_query(data_source: &str) -> Value {
    json!({
        "queryType": "timeseries", "dataSource": data_source, "intervals": ALWAYS, "granularity": "all",
        "aggregations": [{"type": "count", "name": "rows"}, {"type": "longSum", "name": "n", "fieldName": "n"}],
    })
}

/// The number of rows, and the sum of `n`.
pub fn totals(client: &Client, data_source: &str) -> (u64, u64) {
    let answer = client.query(&totals_query(data_source)).unwrap();
    ["rows", "n"].map(|name| answer[0]["result"][name].as_u64().unwrap_or(0)).into()
}

/// Reads every column of every row of `t`.
pub fn scan() -> Value {
    json!({"queryType": "scan", "dataSource": "t", "intervals": ALWAYS, "order": "ascending"})
}

pub fn events(answer: &Value) -> Vec<Value> {
    answer.as_array().unwrap().iter().flat_map(|batch| batch["events"].as_array().unwrap().clone()).collect()
}

pub fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

/// A pseudo-terminal: the user's end, and the end to give to a command.
pub fn terminal() -> (File, File) {
    let screen = pty::openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY).unwrap();
    pty::grantpt(&screen).and_then(|()| pty::unlockpt(&screen)).unwrap();
    let name = pty::ptsname(&screen, Vec::new()).unwrap();
    let terminal =
        rustix::fs::open(name, OFlags::RDWR | OFlags::NOCTTY | OFlags::CLOEXEC, Mode::empty()).unwrap();
    (screen.into(), terminal.into())
}

/// Gives a command its whole input, and waits for it.
pub fn feed(mut child: Child, input: &str) -> Output {
    child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
    child.wait_with_output().unwrap()
}

/// The standard output of a command that must have succeeded.
#[track_caller]
pub fn succeeded(output: Output) -> String {
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// The standard error of a command that must have failed, and without a panic.
#[track_caller]
pub fn failed(output: Output) -> String {
    assert!(matches!(output.status.code(), Some(1 | 2)), "{output:?}");
    String::from_utf8(output.stderr).unwrap()
}

#[track_caller]
pub fn assert_says(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "{part:?} is not in {text:?}");
    }
}

/// Checks that an answer is an error in Druid's shape, and returns its `error`.
#[track_caller]
pub fn assert_error((status, body): (u16, Value), expected: u16, parts: &[&str]) -> String {
    assert_eq!(status, expected, "{body}");
    let keys: Vec<_> = body.as_object().unwrap_or_else(|| panic!("{body} is no object")).keys().collect();
    assert_eq!(keys, ["error", "errorMessage", "errorClass", "host", "persona", "category"]);
    assert_says(body["errorMessage"].as_str().unwrap(), parts);
    body["error"].as_str().unwrap().into()
}
