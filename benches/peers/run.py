#!/usr/bin/env python3
"""Measures setpark beside std's threads, may, tokio and Go, and prints Markdown tables.

It exits with 1 if a run on setpark failed. docs/performance.md describes the workloads.
"""

import argparse
import subprocess
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

import chart
import tables
from measure import HERE, measure
from plan import BACKENDS, CROWDS, WORKLOADS, runs_of
from results import Results

DOCS = HERE.parents[1] / "docs"


def some_of(known: Sequence[str]) -> Callable[[str], list[str]]:
    def names(text: str) -> list[str]:
        if not set(text.split(",")) <= set(known):
            raise argparse.ArgumentTypeError(f"choose from {','.join(known)}")
        return [name for name in known if name in text.split(",")]

    return names


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    option = parser.add_argument
    option("-w", "--workloads", type=some_of(WORKLOADS), default=WORKLOADS, help=f"some of {', '.join(WORKLOADS)}")
    option("-b", "--backends", type=some_of(BACKENDS), default=BACKENDS, help=f"some of {', '.join(BACKENDS)}")
    option("-n", "--repeats", type=int, default=3, help="default 3")
    option("--max-threads", type=int, default=CROWDS[-1], metavar="N", help="leave out runs with more threads")
    option("--save", type=Path, metavar="FILE", help="write the figures as JSON")
    option("--load", type=Path, metavar="FILE", help="read saved figures, and measure nothing")
    option("--docs", action="store_true", help="rewrite the tables and the chart of docs/performance.md")
    args = parser.parse_args()
    if args.repeats < 1:
        parser.error("--repeats must be at least 1")
    if args.save and (args.save.is_dir() or not args.save.parent.is_dir()):
        parser.error(f"--save needs a file in a folder that exists, and {args.save} is not one")
    # Tables may share a run, which is made once.
    runs = dict.fromkeys(run for workload in args.workloads for run in runs_of(workload))
    args.runs = [run for run in runs if run.backend in args.backends and run.threads <= args.max_threads]
    if not args.runs:
        parser.error("none of those workloads runs on those back ends with that few threads")
    return args


def main() -> int:
    args = parse()
    results = Results.load(args.load) if args.load else measure(args.runs, args.repeats)
    try:
        if args.save:
            results.save(args.save)
    finally:
        print("\n\n".join(filter(None, tables.sections(results).values())))
    if args.docs:
        page = DOCS / "performance.md"
        page.write_text(tables.rewrite(page.read_text(encoding="utf-8"), results), encoding="utf-8")
        page.with_suffix(".svg").write_text(chart.draw(results), encoding="utf-8")
    return any(series.failed for series in results.series if series.backend == "setpark")


if __name__ == "__main__":
    try:
        sys.exit(int(main()))
    except (OSError, ValueError, subprocess.CalledProcessError) as error:
        sys.exit(f"run.py: {error}")
