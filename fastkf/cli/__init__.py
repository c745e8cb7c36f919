"""The ``fastkf`` command."""

import argparse
from collections.abc import Sequence

from fastkf._version import __version__

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="fastkf", description="State-space econometrics on compiled Kalman kernels."
    )
    parser.add_argument("--version", action="version", version=f"fastkf {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("demo", help="smooth the Nile, and fit simulated plant-years")
    parser.parse_args(argv)
    from fastkf.cli import _demo_nile, _demo_vintage  # slow to load, so after --help

    _demo_nile.run()
    print()
    _demo_vintage.run()
    return 0
