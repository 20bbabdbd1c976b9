"""A client of Druid or of Dolmen, and the loading of both."""

import http.client
import json
import time
from collections.abc import Callable
from urllib.parse import urlsplit

from . import data
from .dice import Json

PATIENCE_SECONDS = 600


class Server:
    def __init__(self, url: str) -> None:
        self.url = url
        self.connection = http.client.HTTPConnection(urlsplit(url).netloc, timeout=PATIENCE_SECONDS)

    def call(self, method: str, path: str, body: Json = None) -> tuple[int, Json]:
        text = body if body is None or isinstance(body, str) else json.dumps(body)
        try:
            self.connection.request(
                method, path, text and text.encode(), {"Content-Type": "application/json"}
            )
            response = self.connection.getresponse()
            answer = response.read()
        except (http.client.HTTPException, ConnectionResetError, BrokenPipeError) as error:
            self.connection.close()
            return 0, f"the answer broke off: {error!r}"
        try:
            return response.status, json.loads(answer or "null")
        except ValueError:
            return max(response.status, 500), answer.decode(errors="replace")

    def ok(self, method: str, path: str, body: Json = None) -> Json:
        status, answer = self.call(method, path, body)
        if not 200 <= status < 300:
            raise SystemExit(f"{method} {self.url}{path} was answered with {status}: {answer}")
        return answer

    def run_task(self, task: Json) -> None:
        route = f"/druid/indexer/v1/task/{self.ok('POST', '/druid/indexer/v1/task', task)['task']}/status"
        wait_until("a task to end", lambda: self.ok("GET", route)["status"]["statusCode"] != "RUNNING")
        status = self.ok("GET", route)["status"]
        if status["statusCode"] != "SUCCESS":
            raise SystemExit(f"a task failed on {self.url}: {status['errorMsg']}")

    def load(self, rows: data.Data, pushes: bool) -> None:
        """Loads what is not there yet. With `pushes`, one table is sent as events."""
        present = self.ok("GET", "/druid/v2/datasources")
        for table, layout in ((table, layout) for table in ("raw", "rolled") for layout in data.LAYOUTS):
            name = rows.name(table, layout)
            if name in present:
                continue
            if pushes and (table, layout) == ("raw", "whole"):
                self.ok("PUT", f"/dolmen/v1/datasources/{name}/schema", rows.schema(table, layout))
                self.ok("POST", f"/dolmen/v1/datasources/{name}/events", rows.lines)
            else:
                self.run_task(rows.task(table, layout))

        def has_lookup() -> bool:
            return self.call("GET", f"/druid/v1/lookups/introspect/{data.LOOKUP}/keys")[0] == 200

        if not has_lookup():
            spec = {"version": "1", "lookupExtractorFactory": {"type": "map", "map": data.MAP}}
            self.ok("POST", "/druid/coordinator/v1/lookups/config", {})
            self.ok("POST", "/druid/coordinator/v1/lookups/config", {"__default": {data.LOOKUP: spec}})
        status = f"/druid/coordinator/v1/lookups/status/__default/{data.LOOKUP}"
        wait_until("the lookup", lambda: has_lookup() and self.call("GET", status) == (200, {"loaded": True}))


def wait_until(what: str, holds: Callable[[], bool]) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not holds():
        if time.monotonic() > deadline:
            raise SystemExit(f"gave up waiting for {what}")
        time.sleep(0.1)
