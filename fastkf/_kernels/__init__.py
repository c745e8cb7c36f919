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
_TUNED = ("baseline", "avx2", "avx512")
_FOR_TESTING = ("scalar", "checked")  # these run anywhere, but only on request
_MODULES = sorted(stub.stem for stub in _FOLDER.glob("*.pyi"))


def _find(build: str, module: str) -> Path | None:
    paths = (_FOLDER / build / (module + suffix) for suffix in EXTENSION_SUFFIXES)
    return next((path for path in paths if path.is_file()), None)


def _binary(build: str, module: str) -> Path:
    if path := _find(build, module):
        return path
    raise BuildError(
        f"fastkf's compiled kernel {module!r} is missing from {_FOLDER / build}, and there is no "
        "Python fallback. In a source folder, build it with `pip install -e .`, or start Python "
        "elsewhere to use an installed copy; otherwise reinstall fastkf for this Python."
    )


def _is_present(build: str) -> bool:
    """The probe does not count, since it is compiled whichever builds are."""
    return any(_find(build, module) for module in _MODULES if module != "cpu")


def _supported_builds() -> list[str]:
    """Ask the baseline probe, which runs anywhere, before loading any other binary."""
    spec = spec_from_file_location(f"{__name__}.cpu", _binary("baseline", "cpu"))
    assert spec is not None
    assert spec.loader is not None
    probe = module_from_spec(spec)
    spec.loader.exec_module(probe)
    sys.modules.pop(spec.name, None)  # the probe registers itself, and would hide the chosen build
    return list(probe.runnable_builds())


def _choose(supported: list[str]) -> tuple[str, list[str]]:
    """The build to load, and the tuned builds that are both present and supported."""
    runnable = [name for name in supported if _is_present(name)]
    chosen = os.environ.get(_OVERRIDE)
    if chosen and chosen not in (*supported, *_FOR_TESTING):
        raise BuildError(
            f"{_OVERRIDE}={chosen} names no build that this processor can run. "
            f"Unset it, or choose from: {', '.join(runnable or supported)}."
        )
    if chosen and not _is_present(chosen):
        raise BuildError(
            f"{_OVERRIDE}={chosen} names a build that this copy of fastkf does not have. Unset "
            f"it, or install again with the environment variable FASTKF_COMPILE=native,{chosen}."
        )
    if not (chosen or runnable) and (others := [name for name in _TUNED if _is_present(name)]):
        raise BuildError(
            f"This copy of fastkf was compiled for {' and '.join(others)}, but this processor can "
            f"run only {' and '.join(supported)}. Install it again here, or with the environment "
            "variable FASTKF_COMPILE=all if several machines share it."
        )
    chosen = chosen or (runnable or supported)[-1]
    for module in _MODULES:
        _binary(chosen, module)
    return chosen, runnable


build, runnable = _choose(_supported_builds())
__path__.append(str(_FOLDER / build))
