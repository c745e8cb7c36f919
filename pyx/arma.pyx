"""Exact fits of scalar series whose differences are a stationary ARMA process.

A period costs O(r) for r lags, and no matrix is formed. The scale and the regressors are
concentrated out. Each vector lane holds another point of the parameters, so one pass over the data
gives several values of the likelihood, and derivatives are their differences.
"""

include "linalg/arena.pxi"
include "arma/recursion.pxi"
include "arma/gaps.pxi"
include "arma/polynomials.pxi"
include "arma/form.pxi"
include "arma/series.pxi"
include "arma/likelihood.pxi"
include "arma/search.pxi"
include "arma/estimates.pxi"
include "arma/prediction.pxi"
include "arma/fitter.pxi"
