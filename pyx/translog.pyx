"""The translog price function as an Objective, and its concavity constraint as a Barrier.

The filter and its gradient are the engine's, and the search is the fitting core's. This module maps
a point to the engine's matrices, and passes the gradient back. Each object serves one thread.
"""

include "linalg/arena.pxi"
include "linalg/vectors.pxi"
include "linalg/blas.pxi"
include "linalg/products.pxi"
include "linalg/matrices.pxi"
include "linalg/lu.pxi"
include "translog/likelihood.pxi"
include "translog/concavity.pxi"
