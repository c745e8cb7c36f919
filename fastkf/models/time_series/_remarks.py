"""The words for what the kernel reports: why a series has no fit, or why its fit is doubtful."""

from collections.abc import Sequence
from itertools import compress

from fastkf._arrays import Array, Indices
from fastkf._errors import FastKFError, InputError, NumericalError
from fastkf._kernels.arma import Fact, Mark, Status
from fastkf._kernels.fit import Ending
from fastkf.estimation import FAILURES
from fastkf.models.time_series._form import Form
from fastkf.statespace import Sample

_PLAIN = {
    Status.ALL_MISSING: "y has no observation: it is empty, or all missing.",
    Status.CONSTANT: "y is constant, so there is no variation to model.",
    Status.UNSEEN_SEASON: (
        "Some season of y is missing in every year, or nearly so, and the trend cannot be told "
        "from the seasons. Check the period, or drop the seasonal part."
    ),
}
_NUMERICAL = {
    Status.NO_LIKELIHOOD: (
        "Round-off leaves no likelihood near the start or the estimates, as when several roots "
        "are on the unit circle. Change the differences, or use a smaller model."
    ),
    Status.OUT_OF_RANGE: (
        "The estimates or their variances are beyond the range of float64. Rescale the data."
    ),
}
_SPIKE = "the likelihood has a spike, as when roots cancel on the unit circle. Use a smaller model"


def describe(form: Form, facts: Indices, sample: Sample, names: Sequence[str]) -> FastKFError:
    """Why a series with these regressors cannot be fitted."""
    status, count, culprit = Status(facts[Fact.STATUS]), facts[Fact.COUNT], facts[Fact.CULPRIT]
    if status in _NUMERICAL:
        return NumericalError(_NUMERICAL[status])
    spent, slopes = form.diffuse_states, [*form.constant, *names]
    terms = [f"the {name}" for name in form.constant] + [*map(repr, names)]
    spender = "the trend and any seasons" if form.is_diffuse else "what differencing removes"
    if status == Status.INFINITE:
        text = (
            f"y is infinite in {sample.place(culprit)}. Correct the value, or mark it as missing "
            "with NaN."
        )
    elif status == Status.TOO_SHORT:
        size = len(form.entries) + len(slopes)
        more, purpose = max(
            (size + 1, f"for its {size} parameter(s)"), (form.shortest, "to span its seasonal lags")
        )
        text = f"y is too short: it has {count + spent} observation(s), but the model needs "
        if spent:
            text += (
                f"{spent + more}: {spent} {'to start' if form.is_diffuse else 'to difference'}, "
            )
        text += f"{'and ' * (spent > 0)}{more} {purpose}."
    elif status == Status.COLLINEAR:
        others = " and ".join([*terms[:culprit], *[spender] * (spent > 0)])
        text = (
            f"Where y is observed, regressor {slopes[culprit]!r} is zero"
            + f", or collinear with {others}" * bool(others)
            + ". It can have no coefficient of its own: drop it."
        )
    elif status == Status.EXACT:
        text = (
            f"y is constant, apart from {' and '.join([*terms, *[spender] * (spent > 0)])}. That "
            "fits it exactly, so there is no variance to estimate."
        )
    else:
        text = _PLAIN[status]
    return InputError(text)


def find_flags(
    form: Form,
    names: Sequence[str],
    values: Array,
    marks: Sequence[int],
    ending: int,
    max_iter: int,
) -> dict[str, str]:
    flags = {}
    if ending != Ending.CONVERGED:
        spike = ending in (Ending.KINK, Ending.FAR_BOUND)
        why = _SPIKE if spike else FAILURES[Ending(ending)].format(max_iter=max_iter)
        flags["search"] = f"The search has not converged, so there are no standard errors: {why}."
    if not any(marks):
        return flags
    marked = list(zip(names, values.tolist(), marks, strict=True))
    doubtful = compress(marked, form.doubtful_bounds(values[: len(form.entries)]))
    flags |= form.bound_flags(
        {name: value for name, value, own in doubtful if own == Mark.ON_BOUND}
    )
    if level := [name for name, _, own in marked if own == Mark.UNIDENTIFIED]:
        flags["unidentified"] = (
            f"Not identified: {', '.join(level)}. Other values fit as well, or too nearly as well "
            "to measure. Use a smaller model."
        )
    return flags
