"""Runs random queries on Apache Druid and on Dolmen, and prints those whose answers differ, shrunk."""

import argparse
import json
import os
import re
import signal
import sys
import time
from collections import Counter
from contextlib import nullcontext
from pathlib import Path

from . import druid
from .data import Data
from .dice import Dice, Json
from .judge import DIFFERENT, SAME, Judge, Verdict
from .queries import any_query
from .server import Server
from .shrink import features, shrink


def cause(verdict: Verdict) -> str | None:
    """A refusal without the path of its field."""
    return verdict.refusal and re.sub(r"^(\d+: )(\S+: )?", r"\1", verdict.refusal)


class Reporter:
    """Prints each difference once: a query that has all of an earlier one's parts is taken for a repeat."""

    def __init__(self, judge: Judge) -> None:
        self.judge = judge
        self.refusals: set[str] = set()
        self.shrunk: list[tuple[int, frozenset[str]]] = []

    def report(self, number: int, query: Json, verdict: Verdict) -> None:
        refusal, used = cause(verdict), features(query)
        like = next((other for other, parts in self.shrunk if parts <= used), None)
        if refusal in self.refusals or (like is not None and not refusal):
            print(
                f"Query {number} differs like {'an earlier one' if refusal else f'query {like}'}.", flush=True
            )
            return

        def fails(candidate: Json) -> bool:
            again = self.judge.judge(candidate)
            return again.outcome == DIFFERENT and cause(again) == refusal

        query = shrink(query, fails)
        if refusal:
            self.refusals.add(refusal)
        else:
            self.shrunk.append((number, features(query)))
        verdict = self.judge.judge(query)
        text = json.dumps(self.judge.render(query, verdict.layout), ensure_ascii=False, separators=(",", ":"))
        print(f"Query {number} differs: {verdict.detail}\n  {text}\n", flush=True)


def run(judge: Judge, options: argparse.Namespace) -> Counter[str]:
    outcomes, reporter = Counter[str](), Reporter(judge)
    deadline, number = time.monotonic() + options.seconds, options.first
    while outcomes[SAME] + outcomes[DIFFERENT] < options.queries and time.monotonic() < deadline:
        query = any_query(Dice(f"query {options.seed} {number}"))
        verdict = judge.judge(query)
        outcomes[verdict.outcome] += 1
        if verdict.outcome == DIFFERENT:
            reporter.report(number, query, verdict)
        elif options.verbose and verdict.outcome != SAME:
            print(f"Query {number} is {verdict.outcome}: {verdict.detail[:300]}", flush=True)
        number += 1
    print(f"Seed {options.seed}, queries {options.first} to {number - 1}:")
    return outcomes


def main() -> None:
    parser = argparse.ArgumentParser(prog="differential", description=__doc__)
    parser.add_argument("--dolmen", required=True, metavar="URL")
    parser.add_argument("--druid", metavar="URL", help="a running Druid's router, instead of starting one")
    parser.add_argument("--seed", type=int, default=1, help="of the data and the queries")
    parser.add_argument(
        "--queries", type=int, default=5000, help="how many to compare, not counting discards"
    )
    parser.add_argument("--first", type=int, default=0, help="the number of the first query")
    parser.add_argument("--seconds", type=float, default=float("inf"), help="begin no query after this long")
    parser.add_argument("--verbose", action="store_true", help="say why each discarded query is")
    options = parser.parse_args()

    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))
    with (
        nullcontext(options.druid) if options.druid else druid.start(Path(os.environ["DOLMEN_CACHE"])) as url
    ):
        judge = Judge(Server(url), Server(options.dolmen), Data.make(options.seed))
        print("Loading the data.", file=sys.stderr)
        judge.druid.load(judge.data, pushes=False)
        judge.dolmen.load(judge.data, pushes=True)
        outcomes = run(judge, options)
    for outcome, count in outcomes.most_common():
        print(f"{count:7}  {outcome}")
    sys.exit(1 if outcomes[DIFFERENT] or not outcomes[SAME] else 0)


main()
