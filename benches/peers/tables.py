"""The results as Markdown."""

import re
import textwrap

from plan import (
    BACKENDS,
    BASIC,
    CROWD_BACKENDS,
    CROWDS,
    GROWTH,
    LOAD_BACKENDS,
    LOADS,
    OVERSUBSCRIBED,
    PROGRAMS,
    ROUTED,
    WORKER_COUNTS,
)
from results import Results, Series


def cell(series: Series | None) -> str:
    if series is None:
        return "–"
    if not (figure := series.figure()):
        return "failed"
    spread = (max(series.values) - min(series.values)) / 2 / figure
    return f"{figure:,.{0 if figure >= 100 else 1 if figure >= 1 else 2}f} ±{spread:.0%}"


def ratio(over: Series | None, under: Series | None) -> str:
    top, bottom = over.figure() if over else None, under.figure() if under else None
    return f"{top / bottom:.2f}" if top and bottom else "–"


def table(labels: list[str], columns: list[str], rows: list[list[str]]) -> str:
    rule = ["---"] * len(labels) + ["--:"] * len(columns)
    return "\n".join(f"| {' | '.join(row)} |" for row in [labels + columns, rule, *rows]) if rows else ""


def against_best(results: Results, metric: str) -> tuple[float, str] | None:
    """setpark's figure over the best peer's, and that peer."""
    peers = results.figures(metric)
    ours = peers.pop("setpark", None)
    return max((ours / figure, peer) for peer, figure in peers.items()) if ours and peers else None


def against_peers(results: Results, units: dict[str, str]) -> str:
    rows = []
    for metric, unit in units.items():
        found, best = [results.find(metric, backend) for backend in BACKENDS], against_best(results, metric)
        if any(found):
            rows.append([metric, unit, *map(cell, found), f"{best[0]:.2f} ({best[1]})" if best else "–"])
    return table(["Workload", "Unit"], [*BACKENDS, "setpark ÷ best peer"], rows)


def loads(results: Results) -> str:
    rows = []
    for metric, (unit, threads) in LOADS.items():
        if any(found := [results.find(metric, backend) for backend in LOAD_BACKENDS]):
            rows.append([metric, unit, f"{threads:,}", *map(cell, found), ratio(found[0], found[1])])
    return table(["Load", "Unit"], ["Threads", *LOAD_BACKENDS, "setpark ÷ std"], rows)


def routed(results: Results) -> str:
    rows = []
    for metric, (other, backend) in ROUTED.items():
        if ours := results.find(metric, "setpark"):
            theirs = results.find(other, backend)
            rows.append([metric, f"{other} on {backend}", "ns", cell(ours), cell(theirs), ratio(ours, theirs)])
    return table(["Workload", "Compared with", "Unit"], ["Routed", "The other", "Routed ÷ other"], rows)


def growth(results: Results) -> str:
    rows = []
    for metric in GROWTH:
        for backend in CROWD_BACKENDS:
            if any(found := [results.find(metric, backend, threads) for threads in CROWDS]):
                rows.append([metric.removeprefix("growth-"), backend, *map(cell, found), ratio(found[-1], found[0])])
    return table(["ns for each", "On"], [*(f"{threads:,} threads" for threads in CROWDS), "Last ÷ first"], rows)


def workers(results: Results) -> str:
    rows = []
    for metric in OVERSUBSCRIBED:
        ours, gos = ([results.find(metric, on, workers=n) for n in WORKER_COUNTS] for on in ("setpark", "go"))
        if any(ours + gos):
            rows.append([metric, BASIC[metric], *map(cell, ours), ratio(ours[-1], ours[0]), ratio(gos[-1], gos[0])])
    columns = [*(f"{count} workers" for count in WORKER_COUNTS), "Last ÷ first", "The same on Go"]
    return table(["Workload", "Unit"], columns, rows)


def losses(results: Results) -> str:
    ratios = ((metric, against_best(results, metric)) for metric in BASIC | PROGRAMS)
    lost = [f"`{metric}` ({best[1]})" for metric, best in ratios if best and best[0] > 1.05]
    return textwrap.fill(f"Rows where a peer is more than 5% ahead: {', '.join(lost) or 'none'}.", 120)


def sections(results: Results) -> dict[str, str]:
    """The text for each marked place in the docs. That of a table with no figures is empty."""
    return {
        "basic": against_peers(results, BASIC),
        "programs": against_peers(results, PROGRAMS),
        "loads": loads(results),
        "routed": routed(results),
        "growth": growth(results),
        "workers": workers(results),
        "losses": losses(results),
        "setting": "\n".join([textwrap.fill(results.setting, 120), *(f"- {note}" for note in results.notes)]),
    }


def rewrite(page: str, results: Results) -> str:
    """Replaces what stands between `<!-- NAME -->` and `<!-- /NAME -->` for each section."""
    for name, text in sections(results).items():
        if not text:
            raise ValueError(f"the docs need a run of every table, and this one has no figures for `{name}`")
        place = re.search(f"<!-- {name} -->(.*)<!-- /{name} -->", page, re.DOTALL)
        if not place:
            raise ValueError(f"the page has lost its <!-- {name} --> and <!-- /{name} --> lines")
        page = f"{page[: place.start(1)]}\n{text}\n{page[place.end(1) :]}"
    return page
