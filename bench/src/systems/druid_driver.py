"""Starts Apache Druid, sized for a benchmark, prints its version and URL, and stops it when stdin ends."""

import importlib
import json
import sys
import tempfile
from pathlib import Path

# How many groupBy queries run at once.
MERGE_BUFFERS = 4


def flags(cores: int) -> dict[str, list[str]]:
    """Druid's guide to tuning: a thread for each core, and buffers of 500 MiB."""

    def server(heap: str, settings: dict[str, object]) -> list[str]:
        common = {
            "processing.numThreads": cores,
            "processing.numMergeBuffers": MERGE_BUFFERS,
            "processing.buffer.sizeBytes": "500MiB",
            "query.groupBy.maxOnDiskStorage": 20_000_000_000,
        }
        return [
            f"-Xmx{heap}",
            f"-XX:MaxDirectMemorySize={(cores + MERGE_BUFFERS + 2) * 500}m",
            # The optimizing compiler, and the collector with the best throughput.
            "-XX:TieredStopAtLevel=4",
            "-XX:-UseSerialGC",
            "-XX:+UseParallelGC",
            *(f"-Ddruid.{key}={value}" for key, value in {**common, **settings}.items()),
        ]

    return {
        "historical": server("3g", {"segmentCache.locations": '[{"path":"cache","maxSize":"100g"}]'}),
        "broker": server("2g", {"broker.http.numConnections": 40}),
        # A parallel load takes a slot for each core, and one to watch them. It answers no query.
        "indexer": server(
            f"{2 * cores}g",
            {
                "worker.capacity": cores + 1,
                "worker.numConcurrentMerges": cores,
                "processing.buffer.sizeBytes": "32MiB",
            },
        ),
    }


def main() -> None:
    tests, cache, tempfile.tempdir, cores = sys.argv[1:]
    sys.path.append(tests)
    druid = importlib.import_module("differential.druid")
    with druid.start(Path(cache), flags(int(cores))) as url:
        print(json.dumps([druid.VERSION, url]), flush=True)
        sys.stdin.read()


if __name__ == "__main__":
    main()
