//! The broker's files and its JVM.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

use super::{Kafka, Listener};
use crate::Port;
use crate::wait::{PATIENCE, poll};

/// Names and protocols, in the order of [`Listener`], and then the controller's.
const LISTENERS: [(&str, &str); 6] = [
    ("PLAINTEXT", "PLAINTEXT"),
    ("SSL", "SSL"),
    ("MUTUAL", "SSL"),
    ("SASL_PLAINTEXT", "SASL_PLAINTEXT"),
    ("SASL_SSL", "SASL_SSL"),
    ("CONTROLLER", "PLAINTEXT"),
];

/// For a quick start in little memory.
const JVM_OPTIONS: [&str; 5] =
    ["-Xmx384m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-XX:-UsePerfData", "-Djava.io.tmpdir=."];

const PROPERTIES: &str = "
process.roles=broker,controller
node.id=1
controller.listener.names=CONTROLLER
log.dirs=data
num.io.threads=2
num.network.threads=1
background.threads=2
broker.heartbeat.interval.ms=200
broker.session.timeout.ms=5000
log.cleaner.backoff.ms=100
log.cleaner.dedupe.buffer.size=4194304
log.index.size.max.bytes=262144
log.retention.ms=-1
offsets.topic.num.partitions=1
offsets.topic.replication.factor=1
transaction.state.log.min.isr=1
transaction.state.log.num.partitions=1
transaction.state.log.replication.factor=1
sasl.enabled.mechanisms=PLAIN,SCRAM-SHA-256,SCRAM-SHA-512
ssl.keystore.location=broker.pem
ssl.keystore.type=PEM
ssl.truststore.location=ca.crt
ssl.truststore.type=PEM
listener.name.mutual.ssl.client.auth=required
";

/// Its argument is the password.
const CERTIFY: &str = r#"
set -e
printf '[req]\ndistinguished_name = name\n[name]\n' >openssl.cnf
certify() {
  name=$1; shift
  openssl req -config openssl.cnf -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 \
    -subj "/CN=$name" -keyout "$name.key" -out "$name.crt" "$@"
  cat "$name.key" "$name.crt" >"$name.pem"
}
certify ca -addext basicConstraints=critical,CA:true
certify broker -CA ca.crt -CAkey ca.key -addext subjectAltName=IP:127.0.0.1
certify client -CA ca.crt -CAkey ca.key -addext extendedKeyUsage=clientAuth
openssl pkcs8 -topk8 -in client.key -out client-encrypted.key -passout "pass:$1"
openssl pkcs12 -export -in client.pem -out client.p12 -passout "pass:$1"
"#;

/// Becomes the command in its arguments, beside a watcher of stdin. A line dismisses the watcher. If
/// stdin closes without one, the test is gone, and the watcher ends the broker and deletes its directory.
const WATCH: &str = r#"
home=$1; shift
exec 3<&0
(trap '' HUP INT TERM; read -r _ <&3 || { kill -KILL $$; rm -rf "$home" || rm -rf "$home"; }) &
exec "$@"
"#;

/// What outlasts a restart.
pub struct Home {
    directory: TempDir,
    ports: Vec<Port>,
    class_path: PathBuf,
}

impl Home {
    pub fn new() -> Result<Self> {
        let home = Self {
            class_path: jars()?.join("*"),
            directory: tempfile::Builder::new().prefix("dolmen-kafka-").tempdir()?,
            ports: LISTENERS.iter().map(|_| Port::reserve()).collect::<Result<_>>()?,
        };
        fs::write(home.path().join("server.properties"), home.properties())?;
        let mut certify = Command::new("sh");
        certify.args(["-c", CERTIFY, "sh", Kafka::PASSWORD]).current_dir(home.path());
        run(&mut certify).context("cannot make certificates with openssl")?;

        let mut format = Command::new("java");
        home.add_class(&mut format, "kafka.tools.StorageTool");
        let cluster_id: String =
            std::iter::repeat_with(fastrand::alphanumeric).take(21).chain(['A']).collect();
        format.args(["format", "--config", "server.properties", "--cluster-id", &cluster_id]);
        for bits in [256, 512] {
            let (user, password) = (Kafka::USER, Kafka::PASSWORD);
            format.args(["--add-scram", &format!("SCRAM-SHA-{bits}=[name={user},password={password}]")]);
        }
        run(&mut format).context("cannot format Kafka's storage")?;
        Ok(home)
    }

    pub fn path(&self) -> &Path {
        self.directory.path()
    }

    pub fn address(&self, listener: Listener) -> String {
        self.ports[listener as usize].to_string()
    }

    /// Returns once the broker serves.
    pub fn start(&self) -> Result<Process> {
        let log_path = self.path().join("broker.log");
        let log = File::create(&log_path)?;
        let mut command = Command::new("sh");
        command.args(["-c", WATCH, "sh"]).arg(self.path()).arg("java");
        self.add_class(&mut command, "kafka.Kafka");
        command.arg("server.properties").stdin(Stdio::piped()).stdout(log.try_clone()?).stderr(log);
        let mut process = Process(command.spawn().context("cannot run sh")?);
        let log = || String::from_utf8_lossy(&fs::read(&log_path).unwrap_or_default()).into_owned();
        let started = poll("Kafka to start", PATIENCE, || {
            ensure!(process.0.try_wait()?.is_none(), "it exited");
            Ok(log().contains("Kafka Server started").then_some(()))
        });
        started.with_context(|| format!("Kafka did not start; its log:\n{}", log()))?;
        Ok(process)
    }

    fn add_class(&self, java: &mut Command, class: &str) {
        java.args(JVM_OPTIONS).arg("-cp").arg(&self.class_path).arg(class).current_dir(self.path());
    }

    fn properties(&self) -> String {
        let listeners = LISTENERS.iter().zip(&self.ports).map(|((name, _), port)| format!("{name}://{port}"));
        let protocols = LISTENERS.map(|(name, protocol)| format!("{name}:{protocol}"));
        let mut lines = vec![
            PROPERTIES.to_owned(),
            format!("listeners={}", listeners.collect::<Vec<_>>().join(",")),
            format!("listener.security.protocol.map={}", protocols.join(",")),
            format!("controller.quorum.voters=1@{}", self.ports[LISTENERS.len() - 1]),
        ];
        let plain = format!("plain.PlainLoginModule required user_{}=\"{}\"", Kafka::USER, Kafka::PASSWORD);
        let scram = "scram.ScramLoginModule required";
        for listener in ["sasl_plaintext", "sasl_ssl"] {
            for (mechanism, module) in
                [("plain", &*plain), ("scram-sha-256", scram), ("scram-sha-512", scram)]
            {
                lines.push(format!(
                    "listener.name.{listener}.{mechanism}.sasl.jaas.config=org.apache.kafka.common.security.{module};"
                ));
            }
        }
        lines.join("\n")
    }
}

pub struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        if let Some(watcher) = &mut self.0.stdin {
            let _ = watcher.write_all(b"\n");
        }
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn jars() -> Result<PathBuf> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    // Tests that start together must not install over each other.
    let lock = File::open(root.join("Cargo.toml")).context("cannot open the harness's manifest")?;
    lock.lock()?;
    let output = run(&mut Command::new(root.join("../scripts/kafka")));
    Ok(output.context("cannot install Kafka with scripts/kafka")?.trim_end().into())
}

fn run(command: &mut Command) -> Result<String> {
    let output = command.output()?;
    let [stdout, stderr] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    ensure!(output.status.success(), "{stdout}{stderr}");
    Ok(stdout.into())
}
