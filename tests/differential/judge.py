"""Runs one query on both servers, and says what that shows."""

from dataclasses import dataclass
from functools import partial

from . import known
from .case import Case
from .compare import difference, normalize
from .data import LAYOUTS, Data
from .dice import Json
from .expressions import is_expression, spell
from .server import Server

SAME, DIFFERENT = "the same", "DIFFERENT"


@dataclass
class Verdict:
    outcome: str
    detail: str = ""
    # Dolmen's message, if it gave no answer.
    refusal: str | None = None
    layout: str = "months"


@dataclass
class Judge:
    druid: Server
    dolmen: Server
    data: Data

    def render(self, node: Json, layout: str) -> Json:
        if is_expression(node):
            return spell(node)
        if isinstance(node, dict):
            return {key: self.render(value, layout) for key, value in node.items()}
        if isinstance(node, list):
            return [self.render(item, layout) for item in node]
        return self.data.name(node[1:], layout) if node in ("$raw", "$rolled") else node

    def ask(self, server: Server, query: Json, layout: str, vectorize: bool = True) -> Json:
        """The rows, or else the message of the error."""
        sent = self.render(query, layout)
        tuning = {"vectorize": vectorize, "vectorizeVirtualColumns": vectorize}
        sent["context"] = {**sent.get("context", {}), **{key: str(it).lower() for key, it in tuning.items()}}
        status, answer = server.call("POST", "/druid/v2", sent)
        if status == 200:
            return normalize(sent, answer)
        return f"{status}: {answer.get('errorMessage') if isinstance(answer, dict) else answer}"

    def judge(self, query: Json) -> Verdict:
        want = self.ask(self.druid, query, "months")
        if isinstance(want, str):
            got = self.ask(self.dolmen, query, "months")
            if isinstance(got, str) and not got.startswith("400"):
                return Verdict(DIFFERENT, f"Dolmen answers {got}", got)
            return Verdict("discarded: Druid gives an error", want)
        # What a segment says of itself depends on the layout by design.
        layouts = ["months"] if query["queryType"] == "segmentMetadata" else list(LAYOUTS)
        for layout in layouts:
            got = self.ask(self.dolmen, query, layout)
            if found := (f"Dolmen answers {got}" if isinstance(got, str) else difference(query, want, got)):
                break
        else:
            return Verdict(SAME)
        variants = [(it, vectorize) for it in layouts for vectorize in (True, False)][1:]
        if any(difference(query, want, self.ask(self.druid, query, *variant)) for variant in variants):
            return Verdict("discarded: Druid disagrees with itself", found)
        case = Case(
            query,
            partial(self.ask, self.druid, layout="months"),
            partial(self.ask, self.dolmen, layout=layout),
        )
        if names := known.explain(case):
            return Verdict(f"discarded: {' + '.join(names)}", found)
        return Verdict(DIFFERENT, found, got if isinstance(got, str) else None, layout)
