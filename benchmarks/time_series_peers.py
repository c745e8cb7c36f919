"""Each installed peer's fit of a time-series model, with standard errors where it has them.

A function here returns {peer: call}. A call returns the estimates in fastkf's order; those of an
ARIMA model end with its lag coefficients.
"""

import atexit
import shutil
import subprocess
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from itertools import count

import numpy as np

R_LOOP = """
input <- file("stdin", "r")
while (length(line <- readLines(input, 1))) {
  value <- tryCatch(suppressWarnings(eval(parse(text = line))), error = function(e) NaN)
  cat(sprintf("%.17g", value), "\\n")
  flush(stdout())
}
"""
R_NAMES = count()


@cache
def r_process():
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    process = subprocess.Popen(["Rscript", "-e", R_LOOP], text=True, bufsize=1, **pipes)
    atexit.register(process.communicate)
    return process


def in_r(line):
    r_process().stdin.write(line + "\n")
    return np.array(r_process().stdout.readline().replace("NA", "nan").split(), dtype=float)


def r_call(body, **arrays):
    """The data and the function are sent once, so a timed call crosses the pipe with its name."""
    name, given = f"f{next(R_NAMES)}", []
    for key, array in arrays.items():
        numbers = f"c({','.join(map(repr, array.ravel('F').tolist()))})"
        given.append(
            f"{key} <- {f'matrix({numbers}, {len(array)})' if array.ndim > 1 else numbers}"
        )
    in_r(f"{name} <- local({{{'; '.join(given)}; function() {{{body}}}}}); 0")
    return lambda: in_r(f"{name}()")


def differences(values, d, seasonal):
    values = np.diff(values, d, axis=0)
    for _ in range(seasonal[1]):
        values = values[seasonal[3] :] - values[: -seasonal[3]]
    return values


def arima(y, order, seasonal=(0, 0, 0, 0), exog=None):
    """Every peer is given the differences, which is its fastest exact route."""
    (p, d, q), (big_p, _, big_q, period) = order, seasonal
    w = differences(y, d, seasonal)
    x = None if exog is None else differences(exog, d, seasonal)
    lags, first = p + q + big_p + big_q, 0 if x is None else x.shape[1]
    orders = {"order": (p, 0, q), "seasonal_order": (big_p, 0, big_q, period)}

    def rustima():
        fit = import_module("rustima").SARIMAXModel(w, exog=x, **orders).fit()
        fit.parameter_summary(inference="hessian")
        return np.asarray(fit.params)[first : first + lags]

    def pmdarima_rs():
        model = import_module("pmdarima_rs").ARIMA(
            **orders, with_intercept=False, suppress_warnings=True
        )
        model.fit(w, X=x).bse()
        return np.asarray(model.params())[first : first + lags]

    def statsforecast():
        fit = import_module("statsforecast.arima").arima(
            w,
            order=(p, 0, q),
            seasonal={"order": (big_p, 0, big_q), "period": period or 1},
            xreg=x,
            include_mean=False,
            method="CSS-ML",
        )
        return np.array(list(fit["coef"].values()))[:lags]

    def statsmodels():
        model = import_module("statsmodels.tsa.api").SARIMAX(
            w, exog=x, concentrate_scale=True, **orders
        )
        return model.fit(disp=False).params[first : first + lags]

    calls = {"rustima": rustima, "pmdarima-rs": pmdarima_rs}
    calls |= {"statsforecast": statsforecast, "statsmodels": statsmodels}
    calls = {name: call for name, call in calls.items() if find_spec(name.replace("-", "_"))}
    if shutil.which("Rscript"):
        calls["R"] = r_call(
            f"coef(arima(w, c({p}, 0, {q}), list(order = c({big_p}, 0, {big_q}), period = "
            f"{period or 1}), xreg = {'NULL' if x is None else 'x'}, include.mean = FALSE))"
            f"[1:{lags}]",
            **{"w": w} | ({} if x is None else {"x": x}),
        )
    return calls


def structural(y, period=None):
    """A local level, or with a period a linear trend and dummy seasons."""

    def statsmodels():
        trend = "lltrend" if period else "llevel"
        model = import_module("statsmodels.tsa.api").UnobservedComponents(
            y, trend, seasonal=period, use_exact_diffuse=True
        )
        return model.fit(disp=False).params

    calls = {"statsmodels": statsmodels}
    if shutil.which("Rscript"):
        kind = "BSM" if period else "level"
        fit = f'v <- StructTS(ts(y, frequency = {period or 1}), "{kind}")$coef'
        calls["R"] = r_call(f"{fit}; c(tail(v, 1), head(v, -1))", y=y)
    return calls
