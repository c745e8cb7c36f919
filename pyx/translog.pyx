"""The translog price function: its likelihood, its concavity constraint, and the search.

The filter and its gradient are the engine's. This module maps a point to the engine's matrices,
passes the gradient back, and climbs. Its objects own scratch space, so each serves one thread.
"""

cimport cython
cimport numpy as cnp
from buffers cimport floats
from libc.math cimport INFINITY, copysign, isfinite, log, sqrt
from libc.string cimport memcpy, memset
from simd cimport LANES, load, splat, total, vec

import numpy as np

from fastkf._kernels.kalman import Run, System

cnp.import_array()

ctypedef Py_ssize_t idx

include "translog/algebra.pxi"
include "translog/likelihood.pxi"
include "translog/concavity.pxi"
include "translog/climb.pxi"
