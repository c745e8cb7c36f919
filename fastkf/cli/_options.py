"""The command's arguments and help."""

import argparse
from typing import Any, NoReturn

from fastkf._version import __version__

READ_OPTIONS = (
    *("sheet", "encoding", "delimiter", "decimal", "day_first"),
    *("header_row", "footer_rows", "missing", "text_columns"),
)
LIBRARY_OPTIONS = (*READ_OPTIONS, "smoothing", "lags", "starts", "min_age", "year")
VINTAGE_COLUMNS = (
    *("plant", "year", "output", "labor", "materials", "investment"),
    *("industry", "structures", "energy", "birth"),
)

_EXAMPLES = {
    "demo": "fastkf demo",
    "smooth": "fastkf smooth sales.xlsx --column sales --steps 8 --plot sales.png",
    "vintage": "fastkf vintage plants.dta --decay 0.08 --plant id --save fit.tex",
    "ces": "fastkf ces us.csv --prices r w --quantities K L --save fit.json",
    "translog": "fastkf translog klems.csv --output-price p_y \\\n"
    "    --input K p_k v_k --input L p_l v_l --input M p_m v_m",
}


class UsageError(Exception):
    pass


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        plain = argparse.RawDescriptionHelpFormatter
        super().__init__(allow_abbrev=False, formatter_class=plain, **settings)

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See {self.prog} --help.")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="fastkf",
        description="State-space econometrics on compiled Kalman kernels.",
        epilog="\n  ".join(["examples:", *_EXAMPLES.values()]),
    )
    parser.add_argument("--version", action="version", version=f"fastkf {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, purpose, add_options in (
        ("demo", "smooth the Nile, and fit simulated plant-years", None),
        ("smooth", "a series' trend, filled gaps and forecast", _add_smooth),
        ("vintage", "embodied technical change, from a panel of plants", _add_vintage),
        ("ces", "the elasticity of substitution between two inputs", _add_ces),
        ("translog", "substitution and technical change among many inputs", _add_translog),
    ):
        description, example = (
            f"{purpose[0].upper()}{purpose[1:]}.",
            f"example:\n  {_EXAMPLES[name]}",
        )
        command = commands.add_parser(name, help=purpose, description=description, epilog=example)
        if add_options is not None:
            command.add_argument("file", help="a CSV, TSV, xlsx, Stata or Parquet file")
            add_options(command.add_argument_group("model"))
            _add_files(command)
    return parser


def _add_files(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("output").add_argument
    kinds = "a .csv, .json, .tex or .html file"
    add("--save", action="append", default=[], metavar="FILE", help=f"{kinds}; may be repeated")
    add("--plot", metavar="FILE", help="a .png, .pdf or .svg file")
    add = command.add_argument_group("reading, if the file is ambiguous").add_argument
    add("--sheet", metavar="NAME")
    add("--encoding", metavar="NAME", help="such as cp1250")
    add("--delimiter", metavar="CHAR", type=lambda text: "\t" if text in ("tab", r"\t") else text)
    add("--decimal", metavar="MARK", help="a point or a comma")
    add("--day-first", action=argparse.BooleanOptionalAction, help="for dates like 01/02/2020")
    add("--header-row", type=int, metavar="LINE", help="counted from 1; 0 if there is none")
    add("--footer-rows", type=int, default=0, metavar="COUNT", help="notes below the table")
    add(
        "--missing",
        action="append",
        metavar="TEXT",
        help="marks a gap, in place of NA and the like; may be repeated",
    )
    add("--text-columns", action="append", default=[], metavar="COLUMN", help="may be repeated")


def _number_or_word(text: str) -> float | str:
    for kind in int, float:
        try:
            return kind(text)
        except ValueError:
            continue
    return text


def _add_smooth(group: Any) -> None:
    add = group.add_argument
    add("--column", help="the series; by default the only column of numbers")
    add("--time", metavar="COLUMN", help='years, dates or periods; "" if each row is the next')
    trends = "linear has a slope, level has none, and smooth has shocks to the slope alone"
    add("--trend", choices=["linear", "level", "smooth"], default="linear", help=trends)
    add("--log", action="store_true", help="model the logarithm, for changes in proportion")
    add("--period", type=int, metavar="N", help="of the seasons: by default 4 or 12; 1 for none")
    add("--steps", type=int, default=5, metavar="N", help="periods to forecast; by default 5")


def _add_vintage(group: Any) -> None:
    wear = group.add_mutually_exclusive_group(required=True).add_argument
    wear("--decay", type=float, metavar="RATE", help="geometric decay at this yearly rate")
    wear("--life", type=float, metavar="YEARS", help="hyperbolic decay over this mean life")
    add = group.add_argument
    add("--utilization", action="store_true", help="infer the use of capital from energy")
    add("--min-age", type=int, default=3, metavar="YEARS", help="by default 3")
    for role in VINTAGE_COLUMNS:
        add(f"--{role}", metavar="COLUMN", help=f'if it is not named {role}; "" for none')


def _add_ces(group: Any) -> None:
    pair = {"nargs": 2, "metavar": "COLUMN"}
    group.add_argument("--prices", required=True, help="such as capital's and labour's", **pair)
    amounts = group.add_mutually_exclusive_group(required=True).add_argument
    amounts("--quantities", help="in the same order", **pair)
    amounts("--values", help="price times quantity, in the same order", **pair)
    add = group.add_argument
    add("--year", default="year", metavar="COLUMN")
    add("--smoothing", type=_number_or_word, default="auto", help="a number, ml or auto")
    add("--lags", type=_number_or_word, default="auto", help="a number or auto")


def _add_translog(group: Any) -> None:
    add = group.add_argument
    add("--output-price", required=True, metavar="COLUMN")
    triple = {"nargs": 3, "metavar": ("NAME", "PRICE", "VALUE"), "action": "append"}
    add("--input", required=True, help="its label and its columns; once for each input", **triple)
    add("--year", default="year", metavar="COLUMN")
    add("--industry", metavar="COLUMN", help="fit each industry on its own")
    add("--instruments", nargs="+", metavar="COLUMN")
    add("--technology", choices=["latent", "trend"], default="latent")
    add("--starts", type=int, metavar="N", help="of the search")
    add("--seed", type=int, default=0, metavar="N", help="of the random starts; by default 0")
