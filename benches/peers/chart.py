"""The results as an SVG picture: each peer's figure over setpark's, on a logarithmic axis."""

import math

from plan import BASIC, PROGRAMS
from results import Results

WIDTH, LEFT, RIGHT, TOP, ROW = 820, 120, 790, 92, 30
# A colour and a shape for each peer, so that they differ without colour too.
MARKS = {
    "std": ("#555555", "M-4.5-4.5h9v9h-9z"),
    "may": ("#009e73", "M0-6l6 10.5h-12z"),
    "tokio": ("#d55e00", "M0-6.5l6.5 6.5l-6.5 6.5l-6.5-6.5z"),
    "go": ("#0072b2", "M-5 0a5 5 0 0 0 10 0a5 5 0 0 0-10 0z"),
}


def mark(peer: str, x: float, y: float) -> str:
    colour, shape = MARKS[peer]
    return f'<path transform="translate({x:.1f} {y})" d="{shape}" fill="{colour}" fill-opacity=".85" stroke="#fff"/>'


def text(words: str, x: float, y: float, anchor: str = "start", more: str = "") -> str:
    return f'<text x="{x:.1f}" y="{y}" text-anchor="{anchor}"{more}>{words}</text>'


def draw(results: Results) -> str:
    rows = {}
    for metric in BASIC | PROGRAMS:
        peers = results.figures(metric)
        if (ours := peers.pop("setpark", None)) and peers:
            rows[metric] = {peer: math.log10(figure / ours) for peer, figure in peers.items()}
    powers = [power for row in rows.values() for power in row.values()]
    least, most = min([-1.0, *powers]) - 0.15, max([1.0, *powers]) + 0.15
    bottom = TOP + ROW * len(rows)

    def x(power: float) -> float:
        return LEFT + (RIGHT - LEFT) * (power - least) / (most - least)

    size = f'width="{WIDTH}" height="{bottom + 36}" viewBox="0 0 {WIDTH} {bottom + 36}"'
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="13" fill="#222">',
        '<rect width="100%" height="100%" fill="#fff"/>',
        text("Each peer’s time or memory, as a multiple of setpark’s", 16, 28, more=' font-size="16"'),
        f'<rect x="{LEFT}" y="{TOP}" width="{x(0) - LEFT:.1f}" height="{bottom - TOP}" fill="#fbf1ee"/>',
        text("← peer is better", x(0) - 10, TOP - 10, "end"),
        text("setpark is better →", x(0) + 10, TOP - 10),
    ]
    for index, peer in enumerate(MARKS):
        parts += [mark(peer, 24 + 76 * index, 50), text(peer, 36 + 76 * index, 54)]
    for decade in range(math.ceil(least), math.floor(most) + 1):
        parts.append(f'<path d="M{x(decade):.1f} {TOP}V{bottom}" stroke="{"#ccc" if decade else "#222"}"/>')
        parts.append(text(f"{10.0**decade:,g}×", x(decade), bottom + 20, "middle"))
    for index, (metric, row) in enumerate(rows.items()):
        y = TOP + ROW * index + ROW // 2
        parts += [text(metric, LEFT - 10, y + 4, "end"), f'<path d="M{LEFT} {y}H{RIGHT}" stroke="#0001"/>']
        # Each peer has its own height, so that equal figures do not hide each other.
        parts += [mark(peer, x(power), y + 4 * list(MARKS).index(peer) - 6) for peer, power in row.items()]
    return "\n".join([*parts, "</svg>\n"])
