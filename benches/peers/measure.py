"""Builds the back ends, and runs each workload in a process of its own."""

import os
import platform
import re
import shutil
import subprocess
import sys
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from plan import ON_ONE_CORE, Run
from results import Results

HERE = Path(__file__).resolve().parent
TARGET = HERE / "target"
CORES = sorted(os.sched_getaffinity(0))
# Seconds for one run.
TIMEOUT = 120
# More than a parked thread takes on any back end, page tables included.
BYTES_A_THREAD = 16_000
WRK = ("wrk", "--threads=1", "--connections=100", "--duration=2s", "--latency")


class Failed(Exception):
    """A run that gave no result."""


def say(message: str) -> None:
    print(message, file=sys.stderr)


def output(*command: str) -> str:
    return subprocess.run(command, cwd=HERE, stdout=subprocess.PIPE, text=True, check=True).stdout.strip()


def field(path: str, name: str) -> str:
    """A value from one of the kernel's `name: value` files."""
    pairs = (line.partition(":") for line in Path(path).read_text().splitlines())
    return next(value.strip() for key, _, value in pairs if key.strip() == name)


def memory(name: str) -> int:
    return int(field("/proc/meminfo", name).split()[0]) * 1024


def why_not(run: Run) -> str | None:
    """Why this machine cannot make the run, if it cannot."""
    if run.backend == "go" and not shutil.which("go"):
        return "Go is skipped: `go` (1.22 or later) is not on the PATH."
    if run.workload == "http" and not shutil.which("wrk"):
        return "`http` is skipped: `wrk` is not on the PATH."
    if (needed := run.threads * BYTES_A_THREAD) > memory("MemAvailable"):
        return f"Runs of {run.threads:,} threads are skipped: they need {needed / 1e9:.1f} GB of free memory."
    return None


def program(run: Run) -> Path:
    is_example = (run.workload, run.backend) == ("http", "setpark")
    return TARGET / "release" / ("http_server" if is_example else f"on_{run.backend}")


def build(runs: list[Run]) -> None:
    if rust := sorted({f"--bin={program(run).name}" for run in runs if run.backend != "go"}):
        subprocess.run(["cargo", "build", "--release", f"--target-dir={TARGET}", *rust], cwd=HERE, check=True)
    if go := next((program(run) for run in runs if run.backend == "go"), None):
        env = {**os.environ, "CGO_ENABLED": "0"}
        subprocess.run(["go", "build", "-buildvcs=false", "-o", go], cwd=HERE / "go", env=env, check=True)


def setting(runs: list[Run], repeats: int) -> str:
    locked = tomllib.loads((HERE / "Cargo.lock").read_text())["package"]
    versions = [" ".join(output("rustc", "--version").split()[:2])]
    versions += [f"{crate['name']} {crate['version']}" for crate in locked if crate["name"] in ("may", "tokio")]
    if any(run.backend == "go" for run in runs):
        versions.append("Go " + output("go", "env", "GOVERSION").removeprefix("go"))
    return (
        f"{len(CORES)} cores of {field('/proc/cpuinfo', 'model name')}, {memory('MemTotal') / 2**30:.0f} GiB, "
        f"Linux {platform.release().partition('-')[0]}, {' '.join(platform.libc_ver())}; {', '.join(versions)}. "
        f"Each figure is the median of {repeats}, ± half the range. Lower is better."
    )


@contextmanager
def started(run: Run, *arguments: str) -> Iterator["subprocess.Popen[str]"]:
    cores = CORES[:1] if run.workload in ON_ONE_CORE else CORES[:2] if run.workers else CORES
    workers = str(run.workers or len(cores))
    env = {name: value for name, value in os.environ.items() if not name.startswith("SETPARK_")}
    env |= {"SETPARK_CPUS": workers, "GOMAXPROCS": workers}
    # The child inherits this. OS threads have no count of workers, so for them it is the only limit.
    os.sched_setaffinity(0, cores if run.workers or run.backend == "std" else CORES)
    pipe = subprocess.PIPE
    child = subprocess.Popen([program(run), *arguments], env=env, stdout=pipe, stderr=pipe, text=True, errors="replace")
    os.sched_setaffinity(0, CORES)
    with child:
        try:
            yield child
        finally:
            child.kill()


def under_wrk(run: Run) -> dict[str, float]:
    with started(run, "--listen=127.0.0.1:0" if run.backend == "setpark" else "http") as server:
        url = re.search(r"http://127\.0\.0\.1:\d+/", server.stdout.readline() if server.stdout else "")
        if not url:
            raise Failed("the server printed no URL")
        said = subprocess.run([*WRK, url[0]], capture_output=True, text=True, timeout=TIMEOUT, check=False).stdout
    rate, p99 = re.search(r"Requests/sec: +([\d.]+)", said), re.search(r"99% +([\d.]+)(us|ms|s)", said)
    if not rate or not p99 or not float(rate[1]) or "Non-2xx" in said or "Socket errors" in said:
        raise Failed(f"wrk said: {' '.join(said.split())[-200:]}")
    return {"http": 1e6 / float(rate[1]), "http-p99": float(p99[1]) * {"us": 1, "ms": 1e3, "s": 1e6}[p99[2]]}


def once(run: Run) -> dict[str, float]:
    if run.workload == "http":
        return under_wrk(run)
    argument = output("rustc", "--print", "sysroot") if run.workload == "checksum" else str(run.threads)
    with started(run, run.workload, argument) as child:
        stdout, stderr = child.communicate(timeout=TIMEOUT)
    values = {metric: float(value) for metric, value in re.findall(r"^(\S+) (\d+\.\d+)$", stdout, re.MULTILINE)}
    if child.returncode != 0 or tuple(values) != run.metrics():
        first_line = stderr.strip().partition("\n")[0]
        raise Failed(f"exit {child.returncode}: {first_line[:200] or 'no result'}")
    return values


def measure(wanted: list[Run], repeats: int) -> Results:
    """Makes every run once in each repeat, so that a slow spell of the machine does not fall on one back end."""
    reasons = {run: why_not(run) for run in wanted}
    runs = [run for run in wanted if not reasons[run]]
    build(runs)
    results = Results(setting(runs, repeats), notes=sorted({reason for reason in reasons.values() if reason}))
    for note in results.notes:
        say(note)
    for repeat in range(repeats):
        say(f"repeat {repeat + 1} of {repeats}: {len(runs)} runs, load {os.getloadavg()[0]:.2f}")
        for run in runs[:: -1 if repeat % 2 else 1]:
            try:
                for metric, value in once(run).items():
                    results.of(run, metric).values.append(round(value, 2))
            except (Failed, subprocess.TimeoutExpired) as error:
                cause = error if isinstance(error, Failed) else f"no end after {TIMEOUT} s"
                results.notes.append(f"{run} failed: {cause}")
                say(results.notes[-1])
                runs.remove(run)
                for metric in run.metrics():
                    results.of(run, metric).failed = True
    return results
