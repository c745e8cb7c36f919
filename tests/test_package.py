"""The choice of build, the import, the manual and the examples."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import fastkf as fk
from fastkf import _kernels

ROOT = Path(__file__).parents[1]


def python(*arguments, cwd=ROOT, **variables):
    environment = {k: v for k, v in os.environ.items() if k != "FASTKF_BUILD"} | variables
    return subprocess.run(
        [sys.executable, *arguments], cwd=cwd, env=environment, capture_output=True, text=True
    )


@pytest.mark.parametrize("build", ["", *_kernels.runnable])
def test_each_build_is_the_one_it_claims_to_be(build):
    expected = build or _kernels.runnable[-1]
    script = "import fastkf; fastkf.show_config(); print(fastkf._kernels.kalman.__file__)"
    output = python("-c", script, FASTKF_BUILD=build).stdout
    instructions = {"avx2": "AVX2", "avx512": "AVX-512", "baseline": "(SSE2|NEON|scalar|generic)"}
    assert re.search(rf"kernels +{expected} \({instructions[expected]}", output)
    assert Path(output.splitlines()[-1]).parent.name == expected


def test_an_unknown_build_is_refused():
    error = python("-c", "import fastkf", FASTKF_BUILD="mmx").stderr
    assert re.search("BuildError: FASTKF_BUILD=mmx.*choose from: baseline", error)


@pytest.mark.parametrize("binary", ["cpu", "kalman"])
def test_a_missing_binary_is_an_error_and_not_a_fallback(tmp_path, binary):
    without = shutil.ignore_patterns(f"{binary}.*.so", f"{binary}.*.pyd")
    shutil.copytree(Path(fk.__file__).parent, tmp_path / "fastkf", ignore=without)
    error = python("-c", "import fastkf", cwd=tmp_path).stderr
    assert re.search(f"BuildError: .*'{binary}' is missing.*pip install", error)


def test_import_and_a_small_model_load_no_heavy_library():
    script = """
import sys, fastkf as fk
fk.StateSpace(transition=0.5, design=1, state_cov=1, obs_cov=1,
              initial=fk.Initial.stationary()).smooth([1, 2])
print({"pandas", "scipy", "matplotlib", "statsmodels", "tqdm"} & set(sys.modules))
"""
    assert python("-c", script).stdout == "set()\n"


@pytest.mark.parametrize(
    "page", ["README.md", "docs/engine.md", "docs/regulator.md", "docs/migration.md"]
)
def test_the_code_in_the_manual_runs(page):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)
    assert blocks
    exec("\n".join(blocks), {})


def test_the_nowcast_example_runs():
    run = python("-W", "error", "examples/mixed_frequency.py", PYTHONPATH=str(ROOT))
    assert run.returncode == 0, run.stderr
    covered = float(re.search(r"(\d+)% of", run.stdout)[1])
    assert 90 <= covered <= 99
