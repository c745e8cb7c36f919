"""The ``fastkf`` command."""

import argparse
from collections.abc import Sequence

from fastkf._version import __version__
from fastkf.cli import _demo_nile

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="fastkf", description="State-space econometrics on compiled Kalman kernels."
    )
    parser.add_argument("--version", action="version", version=f"fastkf {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("demo", help="filter, smooth and forecast the flow of the Nile")
    parser.parse_args(argv)
    _demo_nile.run()
    return 0
