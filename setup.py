"""Compile every module in pyx/ once per instruction set.

The binaries land in fastkf/_kernels/<build>/, and one folder is chosen at import.
With FASTKF_CHECKED=1 the only build is "checked": bounds checks on, under ASan and UBSan.
"""

import os
import shutil
import sysconfig
from pathlib import Path

import numpy
from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

CHECKED = os.environ.get("FASTKF_CHECKED") == "1"
PLATFORM = sysconfig.get_platform()
MSVC = PLATFORM.startswith("win")
SOURCES = Path("pyx")
GENERATED = Path("build", "checked" if CHECKED else "cython")

# Modules share included helpers, and none uses them all.
COMMON = ["-fno-wrapv", "-Wno-unused-function"]
TUNED = ["-O3", "-g0", "-ffp-contract=fast", "-fno-math-errno", "-DFK_SPECIALISE", *COMMON]
# Its loops use vectors by hand, and the compiler's attempts on the short scalar ones cost time.
OWN_FLAGS = {"kalman": ["-fno-tree-vectorize"]}
SANITIZE = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]


def compiler_flags() -> dict[str, list[str]]:
    """The flags of each build that this platform gets."""
    if CHECKED:
        return {"checked": ["-O1", "-g", "-DFK_CHECKED", *COMMON, *SANITIZE]}
    if MSVC:
        return {"baseline": ["/O2"]}
    builds = {"baseline": TUNED}
    if PLATFORM.endswith("x86_64"):
        builds["avx2"] = [*TUNED, "-mavx2", "-mfma"]
        builds["avx512"] = [*builds["avx2"], "-mavx512f", "-mavx512vl", "-mavx512dq"]
    return builds


def translate(source: Path) -> Path:
    """Turn one .pyx file into the C file that all builds share."""
    (module,) = cythonize(
        Extension(f"fastkf._kernels.{source.stem}", [str(source)]),
        build_dir=str(GENERATED),
        include_path=[str(SOURCES)],
        compiler_directives={
            "language_level": 3,
            "boundscheck": CHECKED,
            "initializedcheck": CHECKED,
            "wraparound": False,
            "cdivision": True,
            "auto_pickle": False,
            "autotestdict": False,
        },
    )
    return Path(module.sources[0])


def extensions() -> list[Extension]:
    shared = sorted(str(path) for path in SOURCES.rglob("*") if path.suffix in {".h", ".pxd"})
    modules = []
    for source in sorted(SOURCES.glob("*.pyx")):
        translated = translate(source)
        for build, flags in compiler_flags().items():
            # A copy per build keeps the object files apart.
            copy = GENERATED / build / translated.name
            copy.parent.mkdir(exist_ok=True)
            shutil.copy2(translated, copy)
            modules.append(
                Extension(
                    f"fastkf._kernels.{build}.{source.stem}",
                    [str(copy)],
                    depends=[str(source), *shared],
                    include_dirs=[str(SOURCES), numpy.get_include()],
                    define_macros=[("NPY_NO_DEPRECATED_API", "NPY_1_7_API_VERSION")],
                    extra_compile_args=flags + ([] if MSVC else OWN_FLAGS.get(source.stem, [])),
                    extra_link_args=SANITIZE if CHECKED else [],
                )
            )
    return modules


class BuildKernels(build_ext):
    """Build in parallel, and make the folders that an in-place build needs."""

    def finalize_options(self) -> None:
        super().finalize_options()
        self.parallel = self.parallel or os.cpu_count()

    def copy_extensions_to_source(self) -> None:
        for build in compiler_flags():
            Path("fastkf", "_kernels", build).mkdir(exist_ok=True)
        super().copy_extensions_to_source()


setup(ext_modules=extensions(), cmdclass={"build_ext": BuildKernels})
