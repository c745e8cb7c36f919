"""Find SciPy's BLAS and LAPACK routines for the kernels.

A `cimport` would fix SciPy's declarations when fastkf is built, though the SciPy that runs may be
another, with wider integers. So the same table of exported functions is read at run time.
"""

import re
from typing import Any

import scipy
from scipy.linalg import cython_blas, cython_lapack

from fastkf._errors import BuildError

_INTEGERS = {False: r"int|\w+_blas_b?int", True: r"\w*int64\w*|long|long long|\w+_blas_b?int"}


def has_wide_integers() -> bool:
    """Whether SciPy's `blas_int` has 64 bits. Before SciPy 1.18 it is always a C int."""
    blas = scipy.show_config(mode="dicts")["Build Dependencies"]["blas"]
    return bool(blas.get("cython blas ilp64"))


def find(name: str, arguments: str) -> Any:
    """The routine's capsule, if it takes pointers to these: c char, i integer, d double, f test."""
    types = {"c": "char", "i": _INTEGERS[has_wide_integers()], "d": r"double|\w+_d"}
    types["f"] = r"\w+_dselect\d"
    expected = ", ".join(rf"({types[letter]}) \*" for letter in arguments)
    capsule = (vars(cython_blas)["__pyx_capi__"] | vars(cython_lapack)["__pyx_capi__"]).get(name)
    if not re.search(rf'"void \({expected}\)"', repr(capsule)):
        raise BuildError(
            f"SciPy {scipy.__version__} does not export {name} in the form that fastkf calls: it "
            f"has {capsule!r}. Upgrade fastkf, or install an earlier SciPy."
        )
    return capsule
