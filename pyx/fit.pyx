"""The fitting core: constraints, maps from parameters to matrices, the optimiser and the Hessian.

The optimiser knows only the Objective of interfaces.pxd. Every object here owns scratch space, and
so serves one thread.
"""

include "linalg/arena.pxi"
include "linalg/vectors.pxi"
include "linalg/blas.pxi"
include "linalg/lapack.pxi"
include "linalg/products.pxi"
include "linalg/matrices.pxi"
include "linalg/lu.pxi"
include "fit/constraints.pxi"
include "fit/function.pxi"
include "fit/polynomial.pxi"
include "fit/called.pxi"
include "fit/likelihood.pxi"
include "fit/search.pxi"
include "fit/scales.pxi"
include "fit/quasi_newton.pxi"
include "fit/hessian.pxi"
include "fit/maximise.pxi"
include "fit/maximiser.pxi"
include "fit/optimiser.pxi"
