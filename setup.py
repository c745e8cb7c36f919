"""Compile every module in pyx/, once for each build that is wanted.

The binaries land in fastkf/_kernels/<build>/, and one folder is chosen at import. A wheel gets all
the builds of its platform, and an editable install only this processor's. FASTKF_COMPILE overrides
that, with "all", "native", or names such as "baseline,checked". Binaries are kept in build/kernels
under a digest of their inputs, so installing again compiles only what has changed.
"""

import filecmp
import hashlib
import os
import platform
import runpy
import shutil
import subprocess
import sys
import sysconfig
from concurrent.futures import Future, ThreadPoolExecutor, as_completed
from pathlib import Path

import Cython
import numpy
from Cython.Build.Dependencies import create_dependency_tree
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError, OptionError

PLATFORM = sysconfig.get_platform()
WINDOWS = PLATFORM.startswith(("win", "mingw"))
# Not universal2, where one command compiles for Arm too.
X86_64 = "x86_64" in PLATFORM or "amd64" in PLATFORM
SOURCES = Path("pyx")
CACHE = Path("build", "kernels")
PACKAGE = Path("fastkf", "_kernels")

# Python's own flags make overflow wrap. Modules share included helpers, and none uses them all.
COMMON = ["-fstrict-overflow", "-fno-wrapv", "-Wno-unused-function"]
TUNED = ["-O3", "-g0", "-ffp-contract=fast", "-fno-math-errno", *COMMON]
AVX2 = [*TUNED, "-mavx2", "-mfma"]
NO_AUTOMATIC_VECTORS = ["-fno-tree-vectorize", "-fno-tree-slp-vectorize"]
SANITIZE = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
FLAGS = {
    "baseline": TUNED,
    "avx2": AVX2,
    "avx512": [*AVX2, "-mavx512f", "-mavx512vl", "-mavx512dq"],
    # The code that MSVC gets, with as little help as MSVC gives it.
    "scalar": ["-O2", "-g0", "-DFK_SCALAR", "-ffp-contract=off", *NO_AUTOMATIC_VECTORS, *COMMON],
    "checked": ["-O1", "-g", "-DFK_CHECKED", *COMMON, *SANITIZE],
}
# Their loops use vectors by hand, and the compiler's attempts on the short scalar ones cost time.
# Clang 14 would also keep a tile in memory, to copy it out.
OWN_FLAGS = dict.fromkeys(["kalman", "fit", "arma"], (*NO_AUTOMATIC_VECTORS, "-fno-builtin-memcpy"))
# GCC on Windows spills AVX registers to a stack that it has not aligned (GCC bug 54412).
MINGW_AVX = ["-Wa,-muse-unaligned-vector-move"]

DIRECTIVES = "wraparound=False,cdivision=True,auto_pickle=False,autotestdict=False"
ASK_PROBE = "import sys; sys.path.insert(0, sys.argv[1]); import cpu; print(*cpu.runnable_builds())"


def digest(*parts: bytes) -> str:
    return hashlib.sha256(b"\0".join(parts)).hexdigest()[:16]


class Kernel(Extension):
    """One module in one build."""

    def __init__(self, source: Path, build: str) -> None:
        self.source, self.build = source, build
        included = create_dependency_tree(quiet=True).included_files(str(source))
        shared = [*SOURCES.glob("*.h"), *SOURCES.glob("*.pxd"), Path("setup.py")]
        self.inputs = sorted({source, *map(Path, included), *shared})
        self.times = self.read_times()
        self.stem = f"{source.stem}-{build}-{digest(*map(Path.read_bytes, self.inputs))}"
        super().__init__(
            f"fastkf._kernels.{build}.{source.stem}",
            [source.as_posix()],
            include_dirs=[str(SOURCES), numpy.get_include()],
            define_macros=[("NPY_NO_DEPRECATED_API", "NPY_1_7_API_VERSION")],
        )

    def read_times(self) -> list[int]:
        return [path.stat().st_mtime_ns for path in self.inputs]


def translate(source: Path, checked: bool, folder: Path) -> Path:
    """Turn a .pyx file into C, in a process of its own since Cython holds the GIL."""
    target = folder / f"{source.stem}{'_checked' * checked}.c"
    directives = f"boundscheck={checked},initializedcheck={checked},{DIRECTIVES}"
    options = ["-3", "-I", SOURCES, "-X", directives, "-o", target]
    options += ["--module-name", f"fastkf._kernels.{source.stem}"]
    if subprocess.run([sys.executable, "-m", "cython", *options, source]).returncode:
        raise CompileError(f"Cython could not translate {source}.")
    return target


class BuildKernels(build_ext):
    """Choose the builds, and compile side by side whatever is not in the cache."""

    def finalize_options(self) -> None:
        super().finalize_options()
        self.parallel = self.parallel or runpy.run_path("fastkf/_cgroups.py")["usable_cpus"]()
        # On Windows, setuptools takes MSVC whatever CC says.
        self.named = os.environ.get("CC", "").strip('"') if os.name == "nt" else ""
        if self.named and Path(self.named).stem.lower() not in {"cl", "clang-cl"}:
            self.compiler = self.compiler or "mingw32"

    def run(self) -> None:
        self.in_source = bool(self.inplace or self.editable_mode)
        super().run()

    def build_extensions(self) -> None:
        self.identify_compiler()
        kernels = {kernel.name: kernel for kernel in self.extensions}
        probe = kernels.pop("fastkf._kernels.baseline.cpu")
        self.compile_all([probe])
        builds = self.chosen_builds(probe)
        wanted = [kernel for kernel in kernels.values() if kernel.build in builds]
        self.compile_all(wanted)
        self.extensions = [probe, *wanted]
        for kernel in kernels.values():
            if kernel.build not in builds:
                self.remove_leftovers(kernel)

    def identify_compiler(self) -> None:
        compiler = self.compiler
        if compiler.compiler_type == "msvc":
            if not compiler.initialized:
                compiler.initialize(self.plat_name)
            clang = Path(self.named).stem.lower() == "clang-cl"
            if clang:
                compiler.cc = shutil.which(self.named) or self.named
            self.family = "clang-cl" if clang else "msvc"
            command = [compiler.cc, *compiler.compile_options, os.environ.get("CL", "")]
            question = [compiler.cc, "--version"] if clang else [compiler.cc]
        else:
            command = [*compiler.compiler_so, *compiler.linker_so]
            question = [*compiler.compiler_so, "--version"]
        try:
            answer = subprocess.run(question, capture_output=True)
        except OSError as error:
            raise CompileError(
                f"fastkf needs a C compiler, but {question[0]} could not be run: {error}. "
                "Install GCC or Clang, or name one in the environment variable CC."
            ) from None
        if compiler.compiler_type != "msvc":
            self.family = "clang" if b"clang" in answer.stdout else "gcc"
        versions = sys.version, Cython.__version__, numpy.__version__, answer.stdout, answer.stderr
        host = platform.node() if "=native" in str(command) else ""
        settings = PLATFORM, command, versions, host, self.define, self.undef, self.debug
        self.toolchain = digest(repr(settings).encode())

    def chosen_builds(self, probe: Kernel) -> list[str]:
        vectors = self.family != "msvc"
        tuned = ["baseline", "avx2", "avx512"] if X86_64 and vectors else ["baseline"]
        known = ["all", "native", *tuned, *["scalar", "checked"] * vectors]
        request = os.environ.get("FASTKF_COMPILE") or ("native" if self.in_source else "all")
        names = ["checked"] if os.environ.get("FASTKF_CHECKED") == "1" else request.split(",")
        if unknown := set(names) - set(known):
            raise OptionError(f"FASTKF_COMPILE names {unknown}. Choose from: {', '.join(known)}.")
        if "all" in names:
            names += tuned
        elif "native" in names:
            folder = Path(self.get_ext_fullpath(probe.name)).parent
            answer = subprocess.check_output([sys.executable, "-c", ASK_PROBE, folder], text=True)
            supported = [name for name in tuned if name in answer.split()]
            names.append(supported[-1] if self.assembles_avx() else "baseline")
        if {"avx2", "avx512"} & set(names) and not self.assembles_avx():
            raise CompileError(
                "MinGW needs binutils 2.38 or later for AVX. Upgrade it, or set "
                "FASTKF_COMPILE=baseline."
            )
        return names

    def assembles_avx(self) -> bool:
        if not (WINDOWS and self.family == "gcc"):
            return True
        trial = ["-c", "-x", "assembler", "-", "-o", Path(self.build_temp, "empty.o")]
        command = [self.compiler.compiler_so[0], *MINGW_AVX, *trial]
        return subprocess.run(command, input=b"", capture_output=True).returncode == 0

    def set_flags(self, kernel: Kernel) -> None:
        flags = [*FLAGS[kernel.build], *OWN_FLAGS.get(kernel.source.stem, ())]
        kernel.extra_link_args = SANITIZE if kernel.build == "checked" else []
        if self.family == "msvc":
            flags = ["/O2"]
        elif self.family == "clang-cl":
            flags = [f"/clang:{flag}" for flag in flags]
        elif WINDOWS:  # MinGW
            flags += ["-DNDEBUG", "-DMS_WIN64"]
            if self.family == "gcc" and "-mavx2" in flags:
                flags += MINGW_AVX
            kernel.extra_link_args = ["-static-libgcc"]  # users do not have its libraries
            kernel.library_dirs = [sys.base_prefix]  # Python's DLL, since not every ld reads .lib
        kernel.extra_compile_args = flags

    def cached(self, kernel: Kernel) -> Path:
        return CACHE / f"{kernel.stem}-{self.toolchain}"

    def compile_all(self, kernels: list[Kernel]) -> None:
        missing = [own for own in kernels if self.force or not self.cached(own).exists()]
        missing.sort(key=lambda own: -sum(path.stat().st_size for path in own.inputs))
        folder = Path(self.build_temp)
        for needed in folder, CACHE:
            needed.mkdir(parents=True, exist_ok=True)
        with ThreadPoolExecutor(self.parallel) as pool:
            inputs = [(kernel.source, kernel.build == "checked") for kernel in missing]
            code = {key: pool.submit(translate, *key, folder) for key in dict.fromkeys(inputs)}
            jobs = {
                pool.submit(self.compile_one, own, code[key]): own.name
                for own, key in zip(missing, inputs, strict=True)
            }
            try:
                for count, job in enumerate(as_completed(jobs), 1):
                    job.result()
                    print(f"[{count}/{len(jobs)}] compiled {jobs[job]}", flush=True)
            finally:
                pool.shutdown(cancel_futures=True)
        for kernel in kernels:
            target = Path(self.get_ext_fullpath(kernel.name))
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(self.cached(kernel), target)

    def compile_one(self, kernel: Kernel, code: Future[Path]) -> None:
        # A copy per build keeps the object files apart.
        copy = code.result().with_name(f"{kernel.source.stem}-{kernel.build}.c")
        shutil.copyfile(code.result(), copy)
        kernel.sources = [str(copy)]
        self.set_flags(kernel)
        binary = Path(self.get_ext_fullpath(kernel.name))
        binary.unlink(missing_ok=True)
        self.build_extension(kernel)
        if kernel.read_times() != kernel.times:
            raise CompileError(f"The sources of {kernel.name} changed meanwhile. Install again.")
        unfinished = CACHE / f"unfinished-{os.getpid()}-{kernel.stem}"
        shutil.copy(binary, unfinished)
        unfinished.replace(self.cached(kernel))

    def remove_leftovers(self, kernel: Kernel) -> None:
        """Keep other builds out of a wheel, and out of the source folder once they are stale."""
        binary = Path(self.get_ext_fullpath(kernel.name))
        binary.unlink(missing_ok=True)
        earlier = PACKAGE / kernel.build / binary.name
        if not (self.in_source and earlier.exists()):
            return
        current = CACHE.glob(f"{kernel.stem}-*")  # from these sources, by any compiler
        if not any(filecmp.cmp(earlier, own, shallow=False) for own in current):
            for stale in earlier.parent.glob("*" + binary.name.removeprefix(kernel.source.stem)):
                stale.unlink()

    def copy_extensions_to_source(self) -> None:
        for kernel in self.extensions:
            folder = PACKAGE / kernel.build
            folder.mkdir(exist_ok=True)
            # Overwriting a binary would crash any Python that has it loaded.
            (folder / Path(self.get_ext_filename(kernel.name)).name).unlink(missing_ok=True)
        super().copy_extensions_to_source()


setup(
    ext_modules=[Kernel(path, build) for path in sorted(SOURCES.glob("*.pyx")) for build in FLAGS],
    cmdclass={"build_ext": BuildKernels},
)
