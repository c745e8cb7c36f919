"""Report which build runs."""

import platform
from importlib.metadata import version

from fastkf import _kernels
from fastkf._kernels import cpu
from fastkf._version import __version__


def describe_build() -> str:
    return f"{_kernels.build} ({cpu.instructions}, {cpu.lanes} doubles per vector)"


def show_config() -> None:
    """Print the kernel build in use, the builds present that can run here, and library versions.

    The fastest of them is chosen at import. Set the environment variable ``FASTKF_BUILD`` to
    choose another.
    """
    rows = {
        "fastkf": __version__,
        "kernels": describe_build(),
        "can run": ", ".join(_kernels.runnable),
        "machine": f"{platform.system()} {platform.machine()}",
        "python": platform.python_version(),
        **{name: version(name) for name in ("numpy", "scipy", "pandas")},
    }
    for name, value in rows.items():
        print(f"{name:<8} {value}")
