"""Writing results. A file appears whole or not at all, and the user's text stays text."""

import io
import json
import math
import os
import re
import shutil
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fastkf._errors import BuildError
from fastkf.cli._options import UsageError
from fastkf.estimation import Grid, number, report

_JSON_FORMAT = 1
_PLOTS = (".png", ".pdf", ".svg")
_LATEX = {c: f"\\{c}" for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after a line break, these two would be its arguments
    "*": "{*}",
}


def check_targets(source: str, tables: list[str], plot: str | None) -> list[Path]:
    """Refuse what cannot be written before any work is done."""
    targets: list[Path] = []
    for name, kinds in [*((name, tuple(_TABLES)) for name in tables), (plot, _PLOTS)]:
        if name is None:
            continue
        path, origin = Path(os.path.expanduser(name)), Path(os.path.expanduser(source))
        if path.exists() and origin.exists() and path.samefile(origin):
            raise UsageError(f"{name} is the input file. Choose another name.")
        if path.suffix.lower() not in kinds:
            raise UsageError(f"{name} must end in {', '.join(kinds[:-1])} or {kinds[-1]}.")
        if not path.resolve().parent.is_dir():
            raise UsageError(f"Cannot write {name}: the folder {path.parent} does not exist.")
        if path.exists() and not path.is_file():
            raise UsageError(f"Cannot write {name}: it is not an ordinary file.")
        targets.append(path)
    if plot is not None:
        try:
            import matplotlib
        except ImportError:
            raise BuildError("--plot needs matplotlib: pip install matplotlib") from None
        matplotlib.use("Agg")
    return targets


def write(targets: list[Path], fit: Any) -> None:
    contents = {}
    for path in targets:
        kind = path.suffix.lower()
        contents[path] = _picture(fit, kind) if kind in _PLOTS else _TABLES[kind](fit).encode()
    for path, content in contents.items():
        _replace(path, content)


def _replace(path: Path, content: bytes) -> None:
    target = path.resolve()  # a link stays a link
    draft = target.with_name(f".fastkf-{os.urandom(6).hex()}")
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise UsageError(f"Cannot write {path}: {error.strerror}.") from None
    finally:
        draft.unlink(missing_ok=True)


def _picture(fit: Any, kind: str) -> bytes:
    from matplotlib import pyplot

    figure, picture = np.ravel(fit.plot())[0].figure, io.BytesIO()
    figure.savefig(picture, format=kind[1:], dpi=150)
    pyplot.close(figure)
    return picture.getvalue()


def _table(fit: Any) -> pd.DataFrame:
    table: pd.DataFrame = fit.tidy()
    return table if isinstance(table.index, pd.RangeIndex) else table.reset_index()


def _cells(fit: Any) -> list[list[str]]:
    table = _table(fit)
    rows = [[number(x) if isinstance(x, float) else str(x) for x in row] for row in _rows(table)]
    return [list(map(str, table.columns)), *rows]


def _rows(table: pd.DataFrame) -> list[tuple[Any, ...]]:
    return list(zip(*(table.iloc[:, j].tolist() for j in range(table.shape[1])), strict=True))


def _csv(fit: Any) -> str:
    def inert(cell: Any) -> Any:  # a spreadsheet would run it as a formula
        return f"'{cell}" if isinstance(cell, str) and re.match(r"\s*[=+@-]|[\t\r]", cell) else cell

    table = _table(fit)
    safe = pd.DataFrame([list(map(inert, row)) for row in _rows(table)])
    return safe.to_csv(index=False, header=list(map(inert, table.columns)), lineterminator="\n")


def _plain(value: Any) -> Any:
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, int) else str(value)


def _notes(fit: Any) -> list[str]:
    if hasattr(fit, "notes"):
        return list(fit.notes)
    return [f"Industry {label}: {note}" for label, note in fit.status["note"].items() if note]


def _json(fit: Any) -> str:
    table = _table(fit)
    facts = getattr(fit, "statistics", {})
    document = {
        "format": _JSON_FORMAT,
        "converged": bool(fit.converged),
        "statistics": {label: _plain(value) for label, value in facts.items()},
        "notes": _notes(fit),
        "table": [dict(zip(table.columns, map(_plain, row), strict=True)) for row in _rows(table)],
    }
    return json.dumps(document, indent=1, ensure_ascii=False, allow_nan=False) + "\n"


def _latex(fit: Any) -> str:
    def literal(cell: str) -> str:
        return "".join(_LATEX.get(c, c if c.isprintable() else " ") for c in cell)

    header, *rows = (" & ".join(map(literal, row)) + r" \\" for row in _cells(fit))
    columns = "".join("r" if kind.kind == "f" else "l" for kind in _table(fit).dtypes)
    lines = [rf"\begin{{tabular}}{{{columns}}}", r"\hline", header, r"\hline", *rows, r"\hline"]
    return "\n".join([*lines, r"\end{tabular}", ""])


def _html(fit: Any) -> str:
    parts = [fit.summary().to_html()]
    if not hasattr(fit, "params"):  # the summary shows only part of such a table
        header, *rows = _cells(fit)
        parts.append(report("All rows", [Grid(rows, header)]).to_html())
    return "\n".join(['<!DOCTYPE html>\n<meta charset="utf-8">\n<title>fastkf</title>', *parts, ""])


_TABLES = {".csv": _csv, ".json": _json, ".tex": _latex, ".html": _html}
