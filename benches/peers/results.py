"""The figures of a set of runs, and their file."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from statistics import median

from plan import BACKENDS, Run


@dataclass
class Series:
    """One metric of one run, over the repeats."""

    metric: str
    backend: str
    threads: int
    workers: int
    values: list[float] = field(default_factory=list)
    failed: bool = False

    def figure(self) -> float | None:
        return median(self.values) if self.values and not self.failed else None


@dataclass
class Results:
    # The machine, the versions and the method, in words.
    setting: str
    series: list[Series] = field(default_factory=list)
    # What failed or was skipped, and why.
    notes: list[str] = field(default_factory=list)

    def find(self, metric: str, backend: str, threads: int | None = None, workers: int = 0) -> Series | None:
        named = (s for s in self.series if (s.metric, s.backend, s.workers) == (metric, backend, workers))
        return next((s for s in named if threads in (None, s.threads)), None)

    def of(self, run: Run, metric: str) -> Series:
        series = self.find(metric, run.backend, run.threads, run.workers)
        if series is None:
            series = Series(metric, run.backend, run.threads, run.workers)
            self.series.append(series)
        return series

    def figures(self, metric: str) -> dict[str, float]:
        """The median of each back end that has one."""
        found = (self.find(metric, backend) for backend in BACKENDS)
        return {series.backend: figure for series in found if series and (figure := series.figure())}

    def save(self, path: Path) -> None:
        # One series to a line, so that two files can be compared with diff.
        series = ",\n".join(json.dumps(asdict(series)) for series in self.series)
        head = f'"setting": {json.dumps(self.setting)},\n"notes": {json.dumps(self.notes)}'
        path.write_text(f'{{{head},\n"series": [\n{series}\n]}}\n', encoding="utf-8")

    @staticmethod
    def load(path: Path) -> "Results":
        try:
            data = json.loads(path.read_text(encoding="utf-8"))
            return Results(data["setting"], [Series(**series) for series in data["series"]], data["notes"])
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(f"{path} is not a file that --save wrote ({error!r})") from error
