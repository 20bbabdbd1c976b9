"""A small Apache Druid on loopback, installed with Maven."""

import os
import socket
import subprocess
import sys
import tempfile
import urllib.request
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path

from .server import wait_until

VERSION = "33.0.0"
POM = f"""<project><modelVersion>4.0.0</modelVersion>
<groupId>dolmen</groupId><artifactId>druid</artifactId><version>1</version>
<dependencyManagement><dependencies><dependency>
  <groupId>org.apache.druid</groupId><artifactId>druid</artifactId><version>{VERSION}</version>
  <type>pom</type><scope>import</scope>
</dependency></dependencies></dependencyManagement>
<dependencies><dependency>
  <groupId>org.apache.druid</groupId><artifactId>druid-services</artifactId><version>{VERSION}</version>
  <exclusions><exclusion><groupId>org.hyperic</groupId><artifactId>*</artifactId></exclusion></exclusions>
</dependency><dependency>
  <groupId>org.apache.druid.extensions</groupId><artifactId>druid-datasketches</artifactId>
  <version>{VERSION}</version>
</dependency></dependencies></project>"""
# Some POMs name further repositories, and nothing that is needed comes from them.
SETTINGS = """<settings><mirrors><mirror><id>central-only</id><mirrorOf>*,!central</mirrorOf>
<url>file:///dev/null</url><blocked>true</blocked></mirror></mirrors></settings>"""

JVM = [
    "-Xmx512m",
    "-XX:MaxDirectMemorySize=1g",
    # With so little data, starting is most of the work.
    "-XX:TieredStopAtLevel=1",
    "-XX:+UseSerialGC",
    "-XX:+ExitOnOutOfMemoryError",
    "-Duser.timezone=UTC",
    "-Dfile.encoding=UTF-8",
    "-Djava.io.tmpdir=.",
    *(f"--add-exports=java.base/jdk.internal.{name}=ALL-UNNAMED" for name in ("misc", "ref")),
    *(
        f"--add-opens=java.base/{name}=ALL-UNNAMED"
        for name in ("java.nio", "sun.nio.ch", "jdk.internal.ref", "java.io", "java.lang")
    ),
    "--add-opens=jdk.management/com.sun.management.internal=ALL-UNNAMED",
]
SERVICES = {
    "coordinator": {
        "coordinator.asOverlord.enabled": "true",
        "coordinator.asOverlord.overlordService": "druid/overlord",
        "coordinator.startDelay": "PT1S",
        "coordinator.period": "PT2S",
        "manager.segments.pollDuration": "PT2S",
        "manager.lookups.period": "3000",
        "indexer.queue.startDelay": "PT1S",
        "indexer.storage.type": "metadata",
    },
    "historical": {"segmentCache.locations": '[{"path":"cache","maxSize":"1g"}]'},
    "broker": {},
    "indexer": {"worker.capacity": "2", "worker.baseTaskDirs": '["tasks"]'},
    "router": {"router.managementProxy.enabled": "true", "router.defaultBrokerServiceName": "druid/broker"},
}


def install(cache: Path) -> str:
    """The class path."""
    home = cache / f"druid-{VERSION}"
    # The marker is written last, so an interrupted install is started again.
    if not (home / "complete").exists():
        print(f"Installing Apache Druid into {home}.", file=sys.stderr)
        home.mkdir(parents=True, exist_ok=True)
        (home / "settings.xml").write_text(SETTINGS)
        (home / "pom.xml").write_text(POM)
        copy = ["dependency:copy-dependencies", "-DincludeScope=runtime", "-DoutputDirectory=lib"]
        subprocess.run(
            ["mvn", "-B", "-q", "-s", "settings.xml", *copy], cwd=home, check=True, stdout=sys.stderr
        )
        (home / "complete").touch()
    return f"{home}/lib/*"


def free_ports(names: list[str]) -> dict[str, int]:
    with ExitStack() as held:
        sockets = {name: held.enter_context(socket.create_server(("127.0.0.1", 0))) for name in names}
        return {name: bound.getsockname()[1] for name, bound in sockets.items()}


def commands(
    jars: str, ports: dict[str, int], tuning: Mapping[str, list[str]]
) -> Iterator[tuple[str, list[str]]]:
    yield (
        "zookeeper",
        ["java", "-Xmx128m", "-cp", jars, "org.apache.zookeeper.server.ZooKeeperServerMain", "./zoo.cfg"],
    )
    common = {
        "host": "127.0.0.1",
        "bindOnHost": "true",
        "extensions.loadList": "[]",
        "zk.service.host": f"127.0.0.1:{ports['zookeeper']}",
        "metadata.storage.connector.connectURI": f"jdbc:derby://127.0.0.1:{ports['derby']}/metadata;create=true",
        "metadata.storage.connector.host": "127.0.0.1",
        "metadata.storage.connector.port": str(ports["derby"]),
        "storage.storageDirectory": "deep",
        "indexer.logs.directory": "task-logs",
        "selectors.indexing.serviceName": "druid/overlord",
        "selectors.coordinator.serviceName": "druid/coordinator",
        # Otherwise each task waits a minute to learn that its segments are served.
        "segment.handoff.pollDuration": "PT1S",
        "lookup.enableLookupSyncOnStartup": "false",
        "server.http.numThreads": "60",
        "processing.numThreads": "2",
        "processing.numMergeBuffers": "4",
        "processing.buffer.sizeBytes": "32MiB",
    }
    for name, own in SERVICES.items():
        settings = {**common, "service": f"druid/{name}", "plaintextPort": str(ports[name]), **own}
        flags = [f"-Ddruid.{key}={value}" for key, value in settings.items()] + tuning.get(name, [])
        yield name, ["java", *JVM, *flags, "-cp", jars, "org.apache.druid.cli.Main", "server", name]


def is_ready(ports: dict[str, int]) -> bool:
    def get(name: str, path: str) -> bytes:
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(f"http://127.0.0.1:{ports[name]}{path}", timeout=5) as response:
            return bytes(response.read())

    try:
        get("historical", "/druid/historical/v1/readiness")
        get("router", "/druid/v2/datasources")
        return get("router", "/druid/indexer/v1/workers") != b"[]"
    except OSError:
        return False


@contextmanager
def start(cache: Path, tuning: Mapping[str, list[str]] | None = None) -> Iterator[str]:
    """Gives the URL of a new Druid, which is gone afterwards. `tuning` overrules its services' JVM flags."""
    jars, ports = install(cache), free_ports(["zookeeper", "derby", *SERVICES])
    # The cloud libraries among the jars would look for credentials on the network.
    environment = {**os.environ, "AWS_EC2_METADATA_DISABLED": "true", "NO_GCE_CHECK": "true"}
    with ExitStack() as stack:
        work = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        zookeeper = f"clientPort={ports['zookeeper']}\nclientPortAddress=127.0.0.1\nadmin.enableServer=false"
        (work / "zoo.cfg").write_text(f"dataDir=zk\n{zookeeper}\n")
        children = {}
        for name, command in commands(jars, ports, tuning or {}):
            log = stack.enter_context((work / f"{name}.log").open("wb"))
            children[name] = stack.enter_context(
                subprocess.Popen(command, cwd=work, env=environment, stdout=log, stderr=log)
            )
            stack.callback(children[name].kill)

        def serves() -> bool:
            for name, child in children.items():
                if child.poll() is not None:
                    raise SystemExit(f"{(work / f'{name}.log').read_text()[-4000:]}\nDruid's {name} stopped")
            return is_ready(ports)

        print("Starting Druid.", file=sys.stderr)
        wait_until("Druid to start", serves)
        yield f"http://127.0.0.1:{ports['router']}"
