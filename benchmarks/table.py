"""A benchmark's row, and the Markdown tables that hold such rows."""

from dataclasses import dataclass

HEADER = "| Case | fastkf | Best peer | Ratio | Quartiles | Target |\n|---|---|---|---|---|---|\n"
UNITS = {"s": 1.0, "ms": 1e-3, "µs": 1e-6, "ns": 1e-9}


@dataclass(frozen=True)
class Row:
    test: str
    label: str
    ours: float  # seconds, or bytes if there are no quartiles
    peer: float
    peer_name: str
    quartiles: tuple[float, float] | None = None
    target: float | None = None

    def __str__(self):
        ratio, show = self.peer / self.ours, _megabytes if self.quartiles is None else _duration
        spread = "–".join(map(_ratio, self.quartiles or ()))
        target = f"{self.target:g}×" + " missed" * (ratio < self.target) if self.target else ""
        peer = f"{show(self.peer)}, {self.peer_name}"
        cells = self.label, show(self.ours), peer, f"{_ratio(ratio)}×", spread, target
        return f"| {' | '.join(cells)} |\n"


def _ratio(value):
    return f"{value:.{0 if value >= 100 else 1 if value >= 1 else 2}f}"


def _duration(seconds):
    unit = next((unit for unit, size in UNITS.items() if seconds >= 0.9995 * size), "ns")
    return f"{seconds / UNITS[unit]:.3g} {unit}"


def _megabytes(size):
    return f"{size / 1e6:.0f} MB"


def table(rows):
    return HEADER + "".join(map(str, rows))


def read_tables(text):
    """By label: our cell, the peer's, and the ratio."""
    cells = (line.strip("| ").split(" | ") for line in text.splitlines())
    rows = (row for row in cells if len(row) > 3 and row[3].endswith("×"))
    return {label: (ours, peer, float(ratio[:-1])) for label, ours, peer, ratio, *_ in rows}


def seconds(cell):
    value, unit = cell.split(",")[0].split()
    return float(value) * UNITS[unit]
