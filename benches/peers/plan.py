"""What is measured: the back ends, the workloads, and the runs that make up each table."""

from dataclasses import dataclass

BACKENDS = ("setpark", "std", "may", "tokio", "go")
# The others need a kernel thread or two mappings for each thread, and Linux allows some tens of thousands.
CROWD_BACKENDS = ("setpark", "tokio", "go")

# Each metric's unit. Lower is always better.
BASIC = {
    "yield": "ns",
    "spawn": "ns",
    "pingpong": "ns",
    "mutex-free": "ns",
    "mutex-hot": "ns",
    "condvar": "ns",
    "semaphore": "ns",
    "channel": "ns",
    "skynet": "ms",
    "parked": "bytes",
    "parked-64k": "bytes",
    "hog-latency": "µs",
    "compute": "ms",
    "echo": "ns",
}
PROGRAMS = {"checksum": "ms", "http": "µs", "http-p99": "µs", "rwlock": "ns", "timers": "ns", "timers-p99": "µs"}
GROWTH = ("growth-spawn", "growth-wake", "growth-timer")
# Each load's unit and count of threads.
LOADS = {
    "blocking-calls": ("µs", 200),
    "libc-loops": ("ms", 60),
    "sleeper": ("ms", 200),
    "rwlock-crowd": ("µs", 10_000),
    "high-message": ("µs", 2),
    "mixed-waiters": ("ms", 10_000),
    "lock-chain": ("µs", 10_000),
    "first-park": ("ms", 10_000),
    "accept-herd": ("µs", 2_000),
    "unix-backlog": ("µs", 2),
}
LOAD_BACKENDS = ("setpark", "std", "go")
# Each workload that goes through routing on setpark, and the workload and back end that it is compared with.
ROUTED = {"echo-std": ("echo", "setpark"), "file-read": ("file-read", "std")}

# `loads` and `routed` each stand for a whole table.
WORKLOADS = (*BASIC, "checksum", "http", "rwlock", "timers", *LOADS, "loads", *ROUTED, "routed", "growth", "workers")
ON_ONE_CORE = ("yield", "high-message", "mixed-waiters")
CROWDS = (10_000, 100_000, 1_000_000)
OVERSUBSCRIBED = ("spawn", "pingpong", "mutex-hot", "condvar", "semaphore", "channel", "skynet", "compute", "echo")
WORKER_COUNTS = (2, 8, 64)


@dataclass(frozen=True)
class Run:
    """One process to start."""

    workload: str
    backend: str
    threads: int = 0
    # If set, this many workers share two cores. Otherwise there is one for each core.
    workers: int = 0

    def metrics(self) -> tuple[str, ...]:
        if self.workload in ("http", "timers"):
            return (self.workload, f"{self.workload}-p99")
        return GROWTH if self.workload == "growth" else (self.workload,)

    def __str__(self) -> str:
        sizes = ((self.threads, "threads"), (self.workers, "workers"))
        return ", ".join([f"{self.workload} on {self.backend}", *(f"{n:,} {what}" for n, what in sizes if n)])


def runs_of(workload: str) -> list[Run]:
    match workload:
        case "growth":
            return [Run(workload, backend, threads) for threads in CROWDS for backend in CROWD_BACKENDS]
        case "workers":
            return [Run(w, b, workers=n) for w in OVERSUBSCRIBED for n in WORKER_COUNTS for b in ("setpark", "go")]
        case "parked":
            return [Run(workload, backend, 100_000 if backend in CROWD_BACKENDS else 10_000) for backend in BACKENDS]
        case "parked-64k":
            return [Run(workload, "setpark", 100_000), Run(workload, "std", 10_000)]
        case "loads" | "routed":
            return [run for member in (LOADS if workload == "loads" else ROUTED) for run in runs_of(member)]
        case "first-park" | "unix-backlog":
            # Go has no parking_lot, and its `connect` fails at a full backlog.
            return [Run(workload, backend, LOADS[workload][1]) for backend in ("setpark", "std")]
        case _ if workload in LOADS:
            return [Run(workload, backend, LOADS[workload][1]) for backend in LOAD_BACKENDS]
        case _ if workload in ROUTED:
            return [Run(workload, "setpark"), Run(*ROUTED[workload])]
        case "timers":
            return [Run(workload, backend, 100_000) for backend in CROWD_BACKENDS]
        case "checksum":
            backends: tuple[str, ...] = ("setpark", "std")
        case "http":
            backends = ("setpark", "tokio", "go")
        case "skynet":
            backends = CROWD_BACKENDS
        case "hog-latency":
            # may resumes a sleeper on its timer thread, so its figure would be the kernel's.
            backends = ("setpark", "std", "tokio", "go")
        case _:
            backends = BACKENDS
    return [Run(workload, backend) for backend in backends]
