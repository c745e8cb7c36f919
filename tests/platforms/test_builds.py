"""The choice of build, among those that are present and that the processor can run."""

import platform
import re
import shutil
from pathlib import Path

import pytest

import fastkf as fk
from fastkf import _kernels
from fastkf._kernels import cpu

from ..processes import python

BEST = _kernels.runnable[-1]
SHOW = "import fastkf; fastkf.show_config(); print(fastkf._kernels.kalman.__file__)"


def copy_with(folder, builds, without=None):
    """A copy of the package with the probe, and with this machine's binaries under other names."""
    package, kernels = Path(fk.__file__).parent, folder / "fastkf/_kernels"
    shutil.copytree(package, folder / "fastkf", ignore=shutil.ignore_patterns("*.so", "*.pyd"))
    binaries = [("baseline", _kernels._binary("baseline", "cpu"))] + [
        (build, _kernels._binary(BEST, module)) for build in builds for module in _kernels._MODULES
    ]
    for build, binary in binaries:
        (kernels / build).mkdir(exist_ok=True)
        if not binary.name.startswith(f"{without}."):
            shutil.copy(binary, kernels / build)


@pytest.mark.parametrize("build", ["", *_kernels.runnable])
def test_each_build_is_the_one_it_claims_to_be(build):
    expected, output = build or BEST, python("-c", SHOW, FASTKF_BUILD=build).stdout
    instructions = {"avx2": "AVX2", "avx512": "AVX-512", "baseline": "(SSE2|NEON|scalar|generic)"}
    assert re.search(rf"kernels +{expected} \({instructions[expected]}", output)
    assert Path(output.splitlines()[-1]).parent.name == expected


@pytest.mark.skipif(
    (platform.system(), platform.machine()) != ("Linux", "x86_64"), reason="reads Linux's x86 flags"
)
def test_the_probe_agrees_with_the_operating_system():
    flags = set(Path("/proc/cpuinfo").read_text().split())
    needs = {"baseline": set(), "avx2": {"avx2", "fma"}}
    needs["avx512"] = needs["avx2"] | {"avx512f", "avx512vl", "avx512dq"}
    assert cpu.runnable_builds() == [build for build in needs if needs[build] <= flags]


def test_a_copy_with_only_the_baseline_uses_it(tmp_path):
    """As from a universal2 Python, on a Mac with AVX2."""
    copy_with(tmp_path, ["baseline"])
    output = python("-c", SHOW, cwd=tmp_path, FASTKF_BUILD="").stdout
    assert Path(output.splitlines()[-1]).parent.samefile(tmp_path / "fastkf/_kernels/baseline")


@pytest.mark.parametrize(
    ("present", "supported", "outcome"),
    [
        ("avx2", "baseline avx2 avx512", "avx2"),
        ("baseline avx512", "baseline avx2", "baseline"),
        ("avx512", "baseline avx2", "compiled for avx512.* only baseline and avx2.*=all"),
        ("checked", "baseline", "is missing from"),
    ],
)
def test_a_copy_on_another_processor(tmp_path, monkeypatch, present, supported, outcome):
    copy_with(tmp_path, present.split())
    monkeypatch.setattr(_kernels, "_FOLDER", tmp_path / "fastkf/_kernels")
    monkeypatch.delenv("FASTKF_BUILD", raising=False)
    if " " not in outcome:
        assert _kernels._choose(supported.split())[0] == outcome
    else:
        with pytest.raises(fk.BuildError, match=outcome):
            _kernels._choose(supported.split())


def test_an_unknown_build_is_refused():
    error = python("-c", "import fastkf", FASTKF_BUILD="mmx").stderr
    assert re.search(f"BuildError: FASTKF_BUILD=mmx.*choose from: .*{BEST}", error)


def test_a_build_that_was_not_compiled_is_refused(tmp_path):
    copy_with(tmp_path, [BEST])
    error = python("-c", "import fastkf", cwd=tmp_path, FASTKF_BUILD="scalar").stderr
    assert re.search("BuildError: .*does not have.*FASTKF_COMPILE=native,scalar", error)


@pytest.mark.parametrize("binary", ["cpu", "kalman"])
def test_a_missing_binary_is_an_error_and_not_a_fallback(tmp_path, binary):
    copy_with(tmp_path, [BEST], without=binary)
    error = python("-c", "import fastkf", cwd=tmp_path, FASTKF_BUILD="").stderr
    assert re.search(f"BuildError: .*'{binary}' is missing.*pip install", error)
