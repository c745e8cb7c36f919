"""Run the benchmarks beside every installed peer, and write the tables and the chart.

python benchmarks/compare.py            everything, into docs/
python benchmarks/compare.py riccati    the tables of test_riccati.py, into docs/
python benchmarks/compare.py --quick    the headline rows, into build/benchmarks/
"""

import argparse
import os
import re
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
QUICK = [
    "test_statespace.py::test_loglike[2x1]",
    "test_statespace.py::test_loglike[13x1]",
    "test_statespace.py::test_loglike[50x20]",
    "test_statespace.py::test_smooth[2x1]",
    "test_accelerate.py::test_whole_fits[ARIMAX(2,1,1), 500 periods]",
    "test_compat.py::test_pykalman[1-100-em]",
    "test_compat.py::test_filterpy[1-steps-5]",
    "test_compat.py::test_simdkalman[smooth]",
    "test_riccati.py::test_riccati[14-4-auto-scipy]",
    "test_riccati.py::test_riccati[14-4-auto-SLICOT]",
    "test_vintage.py::test_fit[NumPy]",
]
# In the page, a table follows a comment with a pattern. A row goes to the first that its test fits.
TABLE = re.compile(r"(<!-- rows: (\S+) -->\n\n)((?:\|.*\n)*)")


def run(tests, *options):
    """The exit status and the rows."""
    import pytest

    rows = []

    class Collector:
        def pytest_sessionfinish(self, session):
            from benchmarks.conftest import ROWS

            rows.extend(session.config.stash.get(ROWS, []))

    arguments = [*(f"benchmarks/{test}" for test in tests), "-q", "--benchmark-quiet", *options]
    return pytest.main(arguments, plugins=[Collector()]), rows


def fill(page, rows):
    from benchmarks.table import table

    def replace(found):
        own = [row for row in rows if re.search(found[2], row.test)]
        rows[:] = [row for row in rows if row not in own]
        return found[1] + (table(own) if own else found[3])

    page = TABLE.sub(replace, page)
    if rows:
        sys.exit(f"The page has no table for {rows[0].test}.")
    return page


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--quick", action="store_true")
    choice.add_argument("topics", nargs="*", default=[])
    options = parser.parse_args()
    os.chdir(ROOT)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    sys.path[0] = str(ROOT)
    from benchmarks import chart, table

    folder = ROOT / ("build/benchmarks" if options.quick else "docs")
    if options.quick:
        status, rows = run(QUICK, "--brief")
        page = table.table(rows)
    else:
        status, rows = run([f"test_{topic}.py" for topic in options.topics] or [""])
        page = fill((folder / "benchmarks.md").read_text("utf-8"), rows)
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "benchmarks.md").write_text(page, "utf-8")
    chart.draw(page, folder / "benchmarks.png")
    print(f"Wrote benchmarks.md and benchmarks.png in {folder.relative_to(ROOT)}.")
    return status


if __name__ == "__main__":
    sys.exit(main())
