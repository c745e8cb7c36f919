"""The import, the manual and the examples."""

import pickle
import re
from importlib import import_module

import pytest

import fastkf as fk

from .processes import ROOT, python
from .public_api import MODULES

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# The tests of these topics run their pages, and check the results.
RUN_ELSEWHERE = {"batch", "estimation", "results", "vintage"}
RUN_ELSEWHERE |= {"capital_technology", "ces", "industry", "translog"}


def code_in(page):
    return re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def test_import_and_a_small_model_load_no_heavy_library():
    script = """
import sys, fastkf as fk
fk.StateSpace(transition=0.5, design=1, state_cov=1, obs_cov=1,
              initial=fk.Initial.stationary()).smooth([1, 2])
print({"pandas", "scipy", "matplotlib", "statsmodels", "tqdm"} & set(sys.modules))
"""
    assert python("-c", script).stdout == "set()\n"


def test_every_error_can_come_back_from_a_cluster():
    """Dask pickles errors through tblib, which calls __new__ itself."""
    support = pytest.importorskip("tblib.pickling_support")
    for name in MODULES:
        import_module(name)
    kinds = [fk.FastKFError]
    for kind in kinds:
        kinds += kind.__subclasses__()
        support.install(kind)
        back = pickle.loads(pickle.dumps(kind("the cause")))
        assert (type(back), str(back)) == (kind, "the cause")


@pytest.mark.parametrize("module", MODULES)
def test_the_api_page_lists_every_public_name(module):
    listed = set(re.findall(r"\w+", (ROOT / "docs/api.md").read_text("utf-8")))
    assert set(getattr(import_module(module), "__all__", [])) <= listed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\(([^):]+)\)", page.read_text("utf-8")):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in headings]


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if page.stem not in RUN_ELSEWHERE and code_in(page)],
    ids=lambda page: page.name,
)
def test_the_code_in_the_manual_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(code_in(page)), {})


def test_the_nowcast_example_runs():
    run = python("-W", "error", "examples/mixed_frequency.py", PYTHONPATH=str(ROOT))
    assert run.returncode == 0, run.stderr
    covered = float(re.search(r"(\d+)% of", run.stdout)[1])
    assert 90 <= covered <= 99
