"""setup.py, on a project that has the probe and one tiny kernel."""

import os
import re
import shutil

import pytest

from fastkf._kernels import cpu

from ..processes import ROOT, python

pytest.importorskip("Cython", reason="building needs Cython")
pytest.importorskip("setuptools", "77")
pytestmark = pytest.mark.slow
NATIVE = cpu.runnable_builds()[-1]
IN_PLACE = "--inplace"
PROBE = "pyx/cpu.pyx", "pyx/cpu.h", "pyx/simd.h", "pyx/simd.pxd"


@pytest.fixture
def build(tmp_path):
    """build(option, request) gives the binaries that it compiled, as build.module."""
    for name in "setup.py", "fastkf/_cgroups.py", *PROBE:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        shutil.copy(ROOT / name, tmp_path / name)
    (tmp_path / "fastkf/_kernels").mkdir()
    (tmp_path / "pyx/tiny.pyx").write_text('include "part.pxi"\n')
    (tmp_path / "pyx/part.pxi").write_text("answer = 1\n")
    (tmp_path / "setup.cfg").write_text("[options]\npackages = fastkf._kernels\n")

    def run(option, request="", **variables):
        variables |= {"FASTKF_COMPILE": request}
        done = python("setup.py", "build_ext", option, cwd=tmp_path, **variables)
        if done.returncode:
            raise RuntimeError(done.stderr)
        return set(re.findall(r"compiled fastkf._kernels.(\S+)", done.stdout))

    return run


def builds_in(folder):
    return {path.parent.name for path in folder.glob("fastkf/_kernels/*/tiny.*")}


def test_only_what_changed_is_compiled_again_and_stale_builds_go(build, tmp_path):
    everything = {"baseline.cpu", f"{NATIVE}.cpu", f"{NATIVE}.tiny"}
    assert build(IN_PLACE) == everything
    assert build(IN_PLACE, "scalar") == {"scalar.cpu", "scalar.tiny"}
    assert build(IN_PLACE) == set()
    assert builds_in(tmp_path) == {NATIVE, "scalar"}

    (tmp_path / "pyx/part.pxi").write_text("answer = 2\n")
    os.utime(tmp_path / "pyx/part.pxi", (0, 0))  # as from an archive: only the content tells
    assert build(IN_PLACE) == {f"{NATIVE}.tiny"}
    assert builds_in(tmp_path) == {NATIVE}
    folder = tmp_path / "fastkf/_kernels" / NATIVE
    assert python("-c", "import tiny; print(tiny.answer)", cwd=folder).stdout == "2\n"
    assert build(IN_PLACE, CFLAGS="-DOTHER") == everything


@pytest.mark.skipif(NATIVE == "baseline", reason="needs x86 with AVX2")
def test_a_wheel_has_every_build_unless_told_otherwise(build, tmp_path):
    build("--build-lib=wheel")
    assert builds_in(tmp_path / "wheel") == {"baseline", "avx2", "avx512"}
    build("--build-lib=wheel", "native")
    assert builds_in(tmp_path / "wheel") == {NATIVE}
    build("--build-lib=wheel", _PYTHON_HOST_PLATFORM="macosx-11.0-universal2")
    assert builds_in(tmp_path / "wheel") == {"baseline"}


@pytest.mark.skipif(os.name != "posix", reason="the compiler is a shell script")
def test_a_source_that_changes_during_a_build_is_not_cached(build, tmp_path):
    compiler = tmp_path / "meddling-cc"
    compiler.write_text('#!/bin/sh\necho "# edited" >>pyx/part.pxi\nexec cc "$@"\n')
    compiler.chmod(0o755)
    with pytest.raises(RuntimeError, match="tiny changed meanwhile"):
        build(IN_PLACE, CC=str(compiler))
    assert not [*tmp_path.glob("build/kernels/tiny*")]


def test_mistakes_are_named(build):
    with pytest.raises(RuntimeError, match=r"names .*mmx.*Choose from: all, native, baseline"):
        build(IN_PLACE, "mmx")
    if os.name == "posix":
        with pytest.raises(RuntimeError, match="needs a C compiler, but no-such-cc could not"):
            build(IN_PLACE, CC="no-such-cc")
