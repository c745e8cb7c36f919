"""The ``fastkf`` command."""

import os
import re
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from fastkf._errors import FastKFError, user_warnings
from fastkf.cli._options import LIBRARY_OPTIONS, UsageError, build_parser

__all__ = ["main"]

_MISTAKE, _NOT_CONVERGED, _INTERRUPTED = 2, 3, 130
_IN_COMMAND_TERMS = {
    "day_first=True or day_first=False": "--day-first or --no-day-first",
    r"columns=\{'(\w+)': \.\.\.\}": r"--\1",
    r"fastkf\.TranslogIndustries": "--industry",
    r"^prices must map two or more .*": "Give --input for each of two or more inputs.",
    r"^rate must": "--decay must",
    r"^rng must be .*;": "--seed must not be negative;",
    r"^(life|lags|smoothing|starts|decimal|delimiter)(?=,| must)": r"--\1",
    r"^(min|header|footer)_(?=\w+ must)": r"--\1-",
    r"Mark a missing value with NaN\.": "Write plain numbers, or name a gap with --missing.",
    r"See status\['note'\]\.": "See the notes of --save x.json.",
    ", at index ": ", at data row ",
}


def main(argv: Sequence[str] | None = None) -> int:
    for stream in sys.stdout, sys.stderr:
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # summaries have Greek letters
    try:
        options = build_parser().parse_args(argv)
        from fastkf.cli._commands import run  # slow to load, so after --help

        with _one_line_warnings():
            converged = run(options)
        sys.stdout.flush()
        return 0 if converged else _NOT_CONVERGED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (FastKFError, UsageError, OSError, MemoryError) as error:
        _say("error", str(error) or "There is not enough memory.")
        return _MISTAKE
    except KeyboardInterrupt:
        return _INTERRUPTED


@contextmanager
def _one_line_warnings() -> Iterator[None]:
    """These settings are the whole process's, so any thread but the main one leaves them be."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    usual, said = warnings.showwarning, set()

    def show(message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in said:
            said.add(str(message))
            _say("warning", str(message))

    warnings.showwarning = show
    try:
        with user_warnings("always"):
            yield
    finally:
        warnings.showwarning = usual


def _say(kind: str, message: str) -> None:
    """One line, which names options as the command does."""
    for python, command in _IN_COMMAND_TERMS.items():
        message = re.sub(python, command, message)
    message = re.sub(
        rf"\b({'|'.join(LIBRARY_OPTIONS)})=(?=(\S?))",
        lambda found: f"--{found[1].replace('_', '-')}{' ' * (found[2] not in ',.')}",
        message,
    )
    line = "".join(c if c.isprintable() else " " for c in message)
    print(f"fastkf: {kind}: {line}", file=sys.stderr)
