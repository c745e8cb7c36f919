"""Choose one build of the compiled kernels.

Each build is a folder of binaries beside this file. The chosen folder joins this package's
path, so ``from fastkf._kernels import kalman`` finds it. Each binary has a stub here.
"""

import os
import sys
from importlib.machinery import EXTENSION_SUFFIXES
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path

from fastkf._errors import BuildError

_FOLDER = Path(__file__).parent
_OVERRIDE = "FASTKF_BUILD"


def _binary(build: str, module: str) -> Path:
    for suffix in EXTENSION_SUFFIXES:
        path = _FOLDER / build / (module + suffix)
        if path.is_file():
            return path
    raise BuildError(
        f"fastkf's compiled kernel {module!r} is missing from {_FOLDER / build}, and there is no "
        "Python fallback. In a source folder, build it with `pip install -e .`, or start Python "
        "elsewhere to use an installed copy; otherwise reinstall fastkf for this Python."
    )


def _runnable_builds() -> list[str]:
    """Ask the baseline build, which runs anywhere, before loading any other."""
    spec = spec_from_file_location(f"{__name__}.cpu", _binary("baseline", "cpu"))
    assert spec is not None
    assert spec.loader is not None
    probe = module_from_spec(spec)
    spec.loader.exec_module(probe)
    sys.modules.pop(spec.name, None)  # the probe registers itself, and would hide the chosen build
    return list(probe.runnable_builds())


def _choose(runnable: list[str]) -> str:
    chosen = os.environ.get(_OVERRIDE) or runnable[-1]
    if chosen not in (*runnable, "checked"):
        raise BuildError(
            f"{_OVERRIDE}={chosen} names no build that this processor can run. "
            f"Unset it, or choose from: {', '.join(runnable)}."
        )
    for stub in _FOLDER.glob("*.pyi"):
        _binary(chosen, stub.stem)
    return chosen


runnable = _runnable_builds()
build = _choose(runnable)
__path__.append(str(_FOLDER / build))
