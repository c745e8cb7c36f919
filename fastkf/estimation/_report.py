"""Reports that print in 80 columns and display as HTML in a notebook."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from math import isnan
from typing import Any, Self

WIDTH = 80
_GAP = 2
_WIDEST_CELL = 30
_NARROWEST_LABEL = 12


class Summary(str):
    """A report: plain text of at most 80 columns that a notebook displays as HTML."""

    _html: str

    def __new__(cls, text: str, html: str = "") -> Self:
        summary = super().__new__(cls, text)
        summary._html = html
        return summary

    def __repr__(self) -> str:
        return str(self)

    def to_html(self) -> str:
        """The report as an HTML fragment, with all text escaped."""
        return self._html

    _repr_html_ = to_html


class Summarised:
    """Prints as its summary."""

    def summary(self) -> Summary:
        """A report in text and HTML."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().to_html()


@dataclass(frozen=True)
class Grid:
    """Rows of text: a label and then right-aligned values, under an optional header."""

    rows: Sequence[Sequence[str]]
    header: Sequence[str] | None = None


def number(value: Any, digits: int = 4) -> str:
    """A value with fixed decimals, or an exponent where those would be long or all zero."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return f"{value:,}"
    if not isinstance(value, float):
        return str(value)
    if isnan(value):
        return "n/a"
    if value == 0 or 10.0**-digits <= abs(value) < 9999:
        return f"{value:.{digits}f}"
    if 9999 <= abs(value) < 9_999_999:
        return f"{value:.1f}"
    return f"{value:.4e}" if 1 < abs(value) < 1e99 else f"{value:.2e}"


def small_number(value: Any) -> str:
    """As `number`, but one under a hundredth keeps its digits, as a variance of logs needs."""
    return f"{value:.2e}" if isinstance(value, float) and 0 < abs(value) < 0.01 else number(value)


def report(title: str, grids: Sequence[Grid], notes: Sequence[str] = ()) -> Summary:
    grids = [grid for grid in grids if grid.rows]
    lines = [*_wrap(title, WIDTH), "=" * WIDTH]
    for grid in grids:
        lines += _grid_lines(grid)
    for note in notes:
        lines += textwrap.wrap(_printable(note), WIDTH, subsequent_indent="  ")
    html = [f"<p><strong>{escape(title)}</strong></p>", *map(_grid_html, grids)]
    html += [f"<p>{escape(note)}</p>" for note in notes]
    return Summary("\n".join(lines), "<div>" + "\n".join(html) + "</div>")


def _printable(text: str) -> str:
    """Control characters in a user's label must not reach the terminal."""
    return "".join(c if c.isprintable() else " " for c in text)


def _wrap(text: str, width: int) -> list[str]:
    text = _printable(text)
    return [text] if len(text) <= width else textwrap.wrap(text, width) or [""]


def _grid_lines(grid: Grid) -> list[str]:
    """Long labels wrap, and columns that do not fit continue in a block below."""
    rows = [grid.header, *grid.rows] if grid.header else list(grid.rows)
    longest = [max(len(cell) for cell in column) for column in zip(*rows, strict=True)]
    label_width = min(longest[0], _WIDEST_CELL)
    widest = WIDTH - _GAP - label_width if len(longest) == 2 else _WIDEST_CELL
    widths = [min(length, widest) + _GAP for length in longest]
    if sum(widths[1:]) <= WIDTH - _NARROWEST_LABEL:
        label_width = min(label_width, WIDTH - sum(widths[1:]))
    blocks: list[list[int]] = [[]]
    for column in range(1, len(widths)):
        if label_width + sum(widths[j] for j in [*blocks[-1], column]) > WIDTH:
            blocks.append([])
        blocks[-1].append(column)

    lines = []
    for block in blocks:
        spare = WIDTH - sum(widths[j] for j in block) - min(longest[0], WIDTH)
        extra = min(max(spare, 0) // max(len(block), 1), 4)
        sizes = [widths[j] + extra for j in block]
        sizes.insert(0, WIDTH - sum(sizes))
        for position, row in enumerate(rows):
            cells = [_wrap(row[0], sizes[0])]
            cells += [_wrap(row[j], size - _GAP) for j, size in zip(block, sizes[1:], strict=True)]
            for depth in range(max(map(len, cells))):
                label, *values = (cell[depth] if depth < len(cell) else "" for cell in cells)
                aligned = map(str.rjust, values, sizes[1:])
                lines.append((label.ljust(sizes[0]) + "".join(aligned)).rstrip())
            if position == 0 and grid.header:
                lines.append("-" * WIDTH)
        lines.append("=" * WIDTH)
    return lines


def _grid_html(grid: Grid) -> str:
    def row(cells: Sequence[str], tag: str) -> str:
        values = "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells[1:])
        return f'<tr><th style="text-align: left">{escape(cells[0])}</th>{values}</tr>'

    head = f"<thead>{row(grid.header, 'th')}</thead>" if grid.header else ""
    return f"<table>{head}<tbody>{''.join(row(cells, 'td') for cells in grid.rows)}</tbody></table>"
