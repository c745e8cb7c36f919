"""The calls to SciPy's BLAS and LAPACK."""

import os
import platform
from pathlib import Path

import numpy as np
import pytest

import fastkf as fk
from fastkf import _blas

from ..processes import python

pytestmark = pytest.mark.kernel

# NumPy's wheels hold an OpenBLAS with 64-bit integers. It stands in for such a build of SciPy.
WIDE = """
import ctypes, sys
import numpy as np, scipy.linalg
from fastkf import _blas
from tests.regulator.exact import random_problem

library, new_capsule = ctypes.CDLL(sys.argv[1]), ctypes.pythonapi.PyCapsule_New
new_capsule.restype, used = ctypes.py_object, set()

def find(name, arguments):
    used.add(name)
    return new_capsule(getattr(library, f"scipy_{name}_64_"), None, None)

_blas.find, _blas.has_wide_integers = find, lambda: True
import fastkf as fk

rng = np.random.default_rng(0)
a, b, q, r, _ = random_problem(rng, 7, 2)
x = fk.solve_dare(a, b, q, r, method="schur").x
np.testing.assert_allclose(x, scipy.linalg.solve_discrete_are(a, b, q, r), rtol=1e-8, atol=1e-9)
for a in 3 * a, rng.normal(size=(250, 250)) / 40:  # by the Schur form, and by large products
    x = fk.solve_discrete_lyapunov(a, np.eye(len(a)))
    np.testing.assert_allclose(a @ x @ a.T + np.eye(len(a)), x, atol=1e-9)
level = lambda var: dict(transition=1, design=1, state_cov=0, obs_cov=var)
fit = fk.CustomModel([1.0, 2, 6], level, {"var": fk.Parameter.positive()}).fit()
np.testing.assert_allclose(fit.std_errors, 7, rtol=1e-5)
print(*sorted(used))
"""

FORK = """
import os
import numpy as np
from scipy.linalg.blas import dgemm
from threadpoolctl import threadpool_limits
import fastkf as fk

m = 400
a = np.random.default_rng(0).normal(size=(m, m)) / 50
model = fk.StateSpace(transition=a, design=np.ones(m), state_cov=np.eye(m), obs_cov=1,
                      initial=fk.Initial.known(np.zeros(m), np.eye(m)))
tiny = np.full((m, m), 1e-160)
threadpool_limits(2)
for call in lambda: model.loglike(np.ones(3)), lambda: fk.solve_discrete_lyapunov(a, np.eye(m)):
    call()
    if os.fork() == 0:  # the child has no BLAS threads, until the kernel's first product
        call()
        print(np.count_nonzero(dgemm(1, tiny, tiny) == 0), flush=True)
        os._exit(0)
    os.wait()
"""


def test_a_scipy_with_64_bit_integers():
    libraries = [*Path(np.__file__).parents[1].glob("numpy.libs/libscipy_openblas64_*")]
    if not libraries:
        pytest.skip("this NumPy has no OpenBLAS with 64-bit integers")
    run = python("-c", WIDE, libraries[0])
    assert run.stdout == "dgebal dgees dgemm dgemv dgeqrf dgges dormqr dsyev\n", run.stderr


def test_integers_of_another_width_are_refused(monkeypatch):
    if _blas.has_wide_integers():
        pytest.skip("this SciPy's declarations need not spell out their width")
    monkeypatch.setattr(_blas, "has_wide_integers", lambda: True)
    with pytest.raises(fk.BuildError, match="does not export dgemm in the form"):
        _blas.find("dgemm", "cciiiddididdi")


@pytest.mark.parametrize(("name", "arguments"), [("dgemm", "cciiid"), ("dnothing", "i")])
def test_a_routine_that_has_changed_is_refused(name, arguments):
    with pytest.raises(fk.BuildError, match=f"does not export {name}"):
        _blas.find(name, arguments)


@pytest.mark.skipif(
    not hasattr(os, "fork") or platform.machine() != "x86_64", reason="needs fork, on x86"
)
def test_threads_that_blas_starts_in_a_kernel_keep_subnormal_numbers():
    run = python("-c", FORK, OPENBLAS_NUM_THREADS="2")
    assert run.stdout == "0\n0\n", run.stderr
