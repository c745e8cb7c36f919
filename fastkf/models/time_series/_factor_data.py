"""The series of a factor model: reading them, their units, and exact relations among them."""

from collections import Counter
from collections.abc import Hashable, Sequence
from itertools import compress
from typing import Any

import numpy as np

from fastkf._arrays import Array, Mask, as_floats, is_pandas
from fastkf._errors import InputError, warn_caller
from fastkf.statespace import Sample, check_spacing, check_time_order

_MOST_LISTED = 8
_CONSTANT = 1e-13  # a range over a level; less is round-off
_WIDEST_SCALE = 1e120  # so that variances and their inverses stay finite
_COLLINEAR = 1e-10  # a share of variance left unexplained
_SHORTEST_OVERLAP = 10  # in fewer periods, two rounded series may coincide by chance


def read_panel(Y: Any) -> Sample:
    """A private copy, with its labels."""
    values = as_floats(Y, "Y")
    if values.ndim != 2 or not values.size:
        raise InputError(f"Y must be a table of periods by series; got shape {values.shape}.")
    sample = Sample(np.array(values, order="C"))
    if is_pandas(Y):
        sample = Sample(sample.values, Y.index.view(), Y.columns.view())
        name, count = Counter(map(str, Y.columns.tolist())).most_common(1)[0]
        if count > 1:
            raise InputError(f"Y has {count} columns named {name!r}. Give each its own name.")
        check_time_order(Y.index, "Y")
        if doubt := check_spacing(Y.index):
            warn_caller(doubt)
    if (infinite := np.isinf(values)).any():
        raise InputError(
            f"Y is infinite in {sample.place(*np.argwhere(infinite)[0])}. Correct the value, or "
            "mark it as missing with NaN."
        )
    return sample


def labels_of(sample: Sample) -> list[Hashable]:
    return list(range(sample.values.shape[1]) if sample.series is None else sample.series.tolist())


def listed(labels: Sequence[Hashable], marked: Mask | None = None) -> str:
    chosen = labels if marked is None else list(compress(labels, marked))
    more = len(chosen) - _MOST_LISTED
    return ", ".join(map(repr, chosen[:_MOST_LISTED])) + (f" and {more} more" if more > 0 else "")


def split_gaps(y: Array) -> tuple[Array, Array]:
    """y with zeros in its gaps, and ones where it is seen: just one column if it has no gaps."""
    missing = np.isnan(y)
    return (np.where(missing, 0, y), 1.0 - missing) if missing.any() else (y, np.ones((len(y), 1)))


def standardise(sample: Sample, factors: int, lags: int) -> tuple[Array, Array, Array]:
    """The data in standard units, and each series' mean and standard deviation."""
    y, missing = sample.values, np.isnan(sample.values)
    counts = len(y) - missing.sum(axis=0)

    def refuse(marked: Mask, fault: str, remedy: str = "Remove them from Y.") -> None:
        if marked.any():
            raise InputError(f"These series {fault}: {listed(labels_of(sample), marked)}. {remedy}")

    if factors >= y.shape[1]:
        raise InputError(
            f"factors is {factors}, but it must be less than the number of series, {y.shape[1]}. "
            "Y has a row per period and a column per series."
        )
    refuse(counts == 0, "are all missing")
    periods, needed = np.count_nonzero(~missing.all(axis=1)), (factors + 1) * (lags + 1) + 1
    if periods < needed:
        raise InputError(
            f"Y is too short: it has data in {periods} period(s), and a VAR of {factors} factor(s) "
            f"with {lags} lag(s) needs at least {needed}."
        )
    refuse(
        counts < factors + 2,
        f"are too short, since a mean, {factors} loading(s) and a variance need {factors + 2} "
        "observations",
    )
    low, high = np.fmin.reduce(y), np.fmax.reduce(y)
    size = np.maximum(abs(low), abs(high))
    refuse(high / 2 - low / 2 <= _CONSTANT * size, "are constant")
    extreme = (size > _WIDEST_SCALE) | (size < 1 / _WIDEST_SCALE)
    refuse(extreme, "are too large or too small to square", "Change their units.")
    gaps = missing.any()
    means = (np.where(missing, 0, y) if gaps else y).sum(axis=0) / counts
    centred = y - means
    zeroed = np.where(missing, 0, centred) if gaps else centred
    scales = np.sqrt(np.einsum("ti,ti->i", zeroed, zeroed) / counts)
    centred /= scales
    return centred, means, scales


def unlinked_series(seen: Array) -> Mask:
    """The smaller side, if the series split into two that share no period."""
    linked = np.arange(seen.shape[1]) == 0
    while (wider := (seen @ linked) @ seen > 0).sum() > linked.sum():
        linked = wider
    return np.asarray(~linked if 2 * linked.sum() >= len(linked) else linked)


def collinear_series(y: Array, seen: Array) -> Mask:
    """Of standardised series, as `split_gaps` gives them, the exact linear functions of others.

    Gaps hide a relation among three or more, unless they coincide or many periods have none.
    """
    products, rows, p = y.T @ y, seen.all(axis=1), y.shape[1]
    if rows.all() and len(y) >= p + _SHORTEST_OVERLAP:
        return _dependent(products)
    # Each pair, over the periods that observe both. Row i holds the moments of series i.
    counts, sums, squares = np.maximum(seen.T @ seen, 1), y.T @ seen, (y * y).T @ seen
    squares -= sums**2 / counts
    pairs = (products - sums * sums.T / counts) ** 2 > (1 - _COLLINEAR) * squares * squares.T
    varies = squares > 1e-4 * counts
    pairs &= varies & varies.T & (counts >= min(_SHORTEST_OVERLAP, counts.max()))
    np.fill_diagonal(pairs, False)
    marked = np.count_nonzero(pairs, axis=1) > 0

    if rows.sum() >= p + _SHORTEST_OVERLAP:
        complete = y[rows] - y[rows].mean(axis=0)
        products = complete.T @ complete
        used = products.diagonal() > 1e-4 * len(complete)
    else:  # series with fewer observations than this can be collinear by their number alone
        used = np.broadcast_to(counts.diagonal() >= p + _SHORTEST_OVERLAP, p)
    marked[used] |= _dependent(products[used][:, used])
    return np.asarray(marked)


def _dependent(products: Array) -> Mask:
    sizes = np.sqrt(products.diagonal())
    shifted = products / np.outer(sizes, sizes)
    np.fill_diagonal(shifted, 1 - _COLLINEAR)
    try:
        np.linalg.cholesky(shifted)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(shifted)
        return np.asarray(np.sum(vectors[:, values < 0] ** 2, axis=1) > 1e-6)
    return np.zeros(len(sizes), bool)
