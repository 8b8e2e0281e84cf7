#!/usr/bin/env python3
"""Loads the `gateway` example, on green and on OS threads, and its tokio twin with wrk, and prints the medians.

All ask the same back end, which runs in a process of its own. It needs `wrk` on the PATH.
"""

import argparse
import json
import os
import re
import resource
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

HERE = Path(__file__).resolve().parent
# The query of each case. In the second, one of the two back ends never answers.
CASES = {"healthy": "", "one back end hangs": "hang=orders"}
DEADLINE_MS = 1000
SAMPLE_SECONDS = 0.1
MILLISECONDS = {"us": 0.001, "ms": 1.0, "s": 1000.0}


def build(*arguments: str) -> str:
    """Builds one program for release, and returns its path."""
    command = ["cargo", "build", "--release", "--message-format=json-render-diagnostics", *arguments]
    messages = subprocess.run(command, cwd=HERE.parent.parent, check=True, stdout=subprocess.PIPE).stdout
    return str([path for line in messages.splitlines() if (path := json.loads(line).get("executable"))][-1])


@contextmanager
def server(*command: str) -> Iterator[tuple[int, str]]:
    """Runs a server on a free port of loopback, and gives its process id and URL. Its log is made, and dropped."""
    with subprocess.Popen(
        [*command, "--listen", "127.0.0.1:0"],
        env=os.environ | {"RUST_LOG": "info"},
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        text=True,
    ) as process:
        try:
            assert process.stdout
            if not (url := process.stdout.readline().strip()):
                sys.exit(f"{command[0]} did not start")
            yield process.pid, url
        finally:
            process.kill()


def threads_and_mib(pid: int) -> tuple[int, float]:
    status = dict(line.split(":", 1) for line in Path(f"/proc/{pid}/status").read_text().splitlines())
    return int(status["Threads"]), int(status["VmRSS"].split()[0]) / 1024


def cpu_seconds(pid: int) -> float:
    user, system = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def measure(pid: int, url: str, connections: int, seconds: int) -> dict[str, float]:
    """Runs wrk against one gateway, and samples the gateway meanwhile."""
    command = ["wrk", "--latency", "--timeout=10s", "-t1", f"-c{connections}", f"-d{seconds}s", url]
    samples = []
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as wrk:
        while wrk.poll() is None:
            samples.append(threads_and_mib(pid))
            time.sleep(SAMPLE_SECONDS)
        report = wrk.communicate()[0]
    requests = re.search(r"(\d+) requests in.*Requests/sec: +([\d.]+)", report, re.DOTALL)
    tail = re.search(r"99% +([\d.]+)(us|ms|s)", report)
    if not (requests and tail and int(requests[1])):
        sys.exit(f"wrk got no answer from {url}:\n{report}")
    failed = re.search(r"Non-2xx or 3xx responses: (\d+)", report)
    lost = re.search(r"Socket errors: (.*)", report)
    threads, memory = zip(*samples, strict=True)
    return {
        "requests/s": float(requests[2]),
        "CPU µs each": cpu_seconds(pid) * 1e6 / int(requests[1]),
        "p99 ms": float(tail[1]) * MILLISECONDS[tail[2]],
        "% not 200": 100 * int(failed[1]) / int(requests[1]) if failed else 0,
        "socket errors": sum(map(int, re.findall(r"\d+", lost[1]))) if lost else 0,
        "most threads": max(threads),
        "MiB, first half": max(memory[: len(memory) // 2]),
        "MiB, second half": max(memory[len(memory) // 2 :]),
    }


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("give a number above 0")
    return int(text)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--connections", type=positive, default=2000)
    parser.add_argument("--seconds", type=positive, default=10, help="the length of each run")
    parser.add_argument("--rounds", type=positive, default=3)
    parser.add_argument("--skip", action="append", default=[], metavar="TEXT", help="leave out rows with this text")
    options = parser.parse_args()
    if not shutil.which("wrk"):
        sys.exit("wrk is not on the PATH; Debian's package is wrk")
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    programs = {"setpark": build("--example", "gateway"), "tokio": build("--manifest-path", str(HERE / "Cargo.toml"))}

    # The example on OS threads shows how much of a difference is ureq's, and how much the runtime's.
    contenders = {
        "setpark": [programs["setpark"]],
        "OS threads": ["env", "SETPARK_THREADS=os", programs["setpark"]],
        "tokio": [programs["tokio"]],
    }

    runs: dict[str, list[dict[str, float]]] = {}
    for case, query in list(CASES.items()) * options.rounds:
        for name, command in contenders.items():
            if query and name == "OS threads":
                continue  # No deadline ends a wait in ureq there.
            row = f"{case}, {name}"
            if any(text in row for text in options.skip):
                continue
            with server(programs["setpark"], "--as-back-end") as (_, back_end):
                settings = [
                    f"--deadline-ms={DEADLINE_MS}",
                    f"--back-end={back_end}users",
                    f"--back-end={back_end}orders",
                ]
                with server(*command, *settings) as (pid, url):
                    run = measure(pid, f"{url}?{query}", options.connections, options.seconds)
            runs.setdefault(row, []).append(run)

    if not runs:
        sys.exit("--skip has left no row to measure")
    columns = list(next(iter(runs.values()))[0])
    print("| |", " | ".join(columns), "|\n|---|" + "--:|" * len(columns))
    for row, rounds in runs.items():
        medians = (statistics.median(run[column] for run in rounds) for column in columns)
        print(f"| {row} |", " | ".join(f"{median:,.0f}" for median in medians), "|")


if __name__ == "__main__":
    main()
