# The sums that make up a log-likelihood.
#
# Needs arena.

from libc.math cimport INFINITY, M_PI, log

cdef double LOG_TWO_PI = log(2 * M_PI)


cdef struct Sums:
    # -2 loglike = count log(2 pi) + log_det + log(product) + squares
    idx count
    double log_det
    double product  # of variances not yet in log_det: a logarithm costs more than an update
    double squares


cdef inline bint add_variance(Sums* sums, double variance) noexcept nogil:
    """Returns False unless the variance is positive and finite."""
    cdef double running = sums.product * variance
    if 1e-200 < running < 1e200:
        sums.product = running
        return True
    sums.log_det += log(sums.product) + log(variance)
    sums.product = 1
    return 0 < variance < INFINITY


cdef inline double loglike_of(const Sums* sums) noexcept nogil:
    return 0 - 0.5 * (sums.count * LOG_TWO_PI + sums.log_det + log(sums.product) + sums.squares)


cdef inline double close_period(Sums* overall, Sums* period) noexcept nogil:
    """Move one period's sums into the overall ones, and return its log-likelihood."""
    cdef double log_det = period.log_det + log(period.product)
    cdef double result = 0 - 0.5 * (period.count * LOG_TWO_PI + log_det + period.squares)
    overall.count += period.count
    overall.log_det += log_det
    overall.squares += period.squares
    period[0] = Sums(0, 0, 1, 0)
    return result


cdef inline Sums negated(const Sums* sums) noexcept nogil:
    return Sums(-sums.count, -sums.log_det, 1 / sums.product, -sums.squares)


cdef inline void merge_sums(Sums* overall, const Sums* part) noexcept nogil:
    overall.count += part.count
    overall.log_det += part.log_det
    overall.squares += part.squares
    add_variance(overall, part.product)
