"""From options to a fitted model, its summary and its files."""

from argparse import Namespace
from typing import Any

import pandas as pd

import fastkf as fk
from fastkf.cli import _demo_nile, _demo_vintage, _output
from fastkf.cli._options import READ_OPTIONS, VINTAGE_COLUMNS, UsageError
from fastkf.cli._smooth import smooth


def run(options: Namespace) -> bool:
    """Returns whether the fit converged."""
    if options.command == "demo":
        _demo_nile.run()
        print()
        _demo_vintage.run()
        return True
    targets = _output.check_targets(options.file, options.save, options.plot)
    data = fk.read_table(options.file, **{name: getattr(options, name) for name in READ_OPTIONS})
    data.index += 1  # messages count rows as people do
    fit = _FITS[options.command](data, options)
    _output.write(targets, fit)
    print(fit.summary())
    return bool(fit.converged)


def _vintage(data: pd.DataFrame, options: Namespace) -> Any:
    if options.energy and not options.utilization:
        raise fk.InputError("--energy is used only with --utilization. Add that, or leave it out.")
    geometric = options.decay is not None
    decay = fk.decay.geometric(options.decay) if geometric else fk.decay.hyperbolic(options.life)
    given = {role: getattr(options, role) for role in VINTAGE_COLUMNS}
    columns = {role: name or None for role, name in given.items() if name is not None}
    settings = {"utilization": options.utilization, "min_age": options.min_age}
    return fk.VintageModel(data, decay=decay, columns=columns, **settings).fit()


def _ces(data: pd.DataFrame, options: Namespace) -> Any:
    columns = {name: getattr(options, name) for name in ("prices", "quantities", "values", "year")}
    return fk.CESModel(data, **columns).fit(smoothing=options.smoothing, lags=options.lags)


def _translog(data: pd.DataFrame, options: Namespace) -> Any:
    names = "output_price", "year", "instruments", "technology"
    settings = {name: getattr(options, name) for name in names}
    settings["prices"] = {label: price for label, price, _ in options.input}
    settings["values"] = {label: value for label, _, value in options.input}
    if len(settings["prices"]) < len(options.input):
        raise UsageError("Each --input needs a label of its own.")
    search = {"starts": options.starts, "rng": options.seed}
    if options.industry is None:
        return fk.TranslogModel(data, **settings).fit(**search)
    return fk.TranslogIndustries(data, industry=options.industry, **settings).fit(**search)


_FITS = {"smooth": smooth, "vintage": _vintage, "ces": _ces, "translog": _translog}
