# The likelihood of a constant model once its covariance has stopped changing.
#
# The gains of the last period, still on the tape, then serve until the next gap. Intercepts may
# go on varying. "Stopped" means to within round-off, so the shortcut changes no digit that the
# full recursion has right. A filter that reports each period just repeats one update.
#
# Needs arena, vectors, products, ldl, transition, system, observations, sums, filter and update.

from libc.math cimport fabs, log, sqrt

from simd cimport LANES, load, padded, splat, total, vec

cdef double SETTLED = 4e-15  # change of a covariance in one period, as a share of it

cdef enum:
    FEW_SERIES = 8


cdef inline bint has_closed_loop(const Model* s) noexcept nogil:
    return s.m <= LARGEST_FIXED and s.p <= FEW_SERIES


cdef idx steady_scratch(const Model* s) noexcept nogil:
    return (s.m + s.p) * (padded(s.m) + padded(s.p)) if has_closed_loop(s) else s.p


cdef bint has_settled(const double* cov, const double* earlier, double* deviations, idx m,
                      double tolerance) noexcept nogil:
    cdef idx ld = padded(m), i, j
    for i in range(m):
        if fabs(cov[i * ld + i] - earlier[i * ld + i]) > tolerance * fabs(cov[i * ld + i]):
            return False
    for i in range(m):
        deviations[i] = sqrt(tolerance * fabs(cov[i * ld + i]))
        for j in range(i):
            if not fabs(cov[i * ld + j] - earlier[i * ld + j]) <= deviations[i] * deviations[j]:
                return False
    return True


cdef idx next_gap(const Reader* reader, idx t, idx stop, idx p) noexcept nogil:
    cdef idx series
    while t < stop:
        for series in range(p):
            if datum(reader, t, series) != datum(reader, t, series):
                return t
        t += 1
    return stop


cdef void build_closed_loop(Filter* f, double* to_state, double* to_news) noexcept nogil:
    """One period is linear in (a, y - d). Find its rows by feeding it each unit vector.

    The rows of to_state give the next a, and those of to_news the standardised innovations.
    """
    cdef const Model* s = f.model
    cdef const Entry* entries = f.tape.entries
    cdef idx m = s.m, p = s.p, ld = padded(m), k, i
    cdef double* mean = f.state.spare_mean
    cdef double* news
    for k in range(m + p):
        news = to_news + k * padded(p)
        clear(news, p)
        clear(mean, m)
        if k < m:
            mean[k] = 1
        for i in range(p):
            news[i] = entries[i].series == k - m
        if s.correlated:
            decorrelate(&f.reader.current.errors, news, p, p)
        for i in range(p):
            news[i] -= dot(entries[i].z, mean, m)
            add_scaled(mean, news[i], f.tape.gains + i * ld, m)
            news[i] *= sqrt(entries[i].precision)
        advance_mean(&s.forward, 0, to_state + k * ld, NULL, mean, m, False)


cdef inline double run_closed_loop(Filter* f, const double* to_state, const double* to_news,
                                   idx start, idx stop, idx m) noexcept nogil:
    """Returns the sum of squares. Only one product with a waits for the period before."""
    cdef const Model* s = f.model
    cdef Reader reader = f.reader
    cdef Path obs_intercept = s.obs_intercept, state_intercept = s.state_intercept
    cdef idx p = s.p, ld = padded(m), t, i, j
    cdef double* mean = f.state.mean
    cdef double[FEW_SERIES] values
    cdef double[LARGEST_FIXED] drive
    cdef vec news, squares = splat(0)
    for t in range(start, stop):
        copy(drive, at(state_intercept, t), m)
        for i in range(p):
            values[i] = datum(&reader, t, i) - at(obs_intercept, t)[i]
            add_scaled(drive, values[i], to_state + (m + i) * ld, m)
        for j from 0 <= j < p by LANES:
            news = splat(0)
            for i in range(p):
                news = news + splat(values[i]) * load(to_news + (m + i) * padded(p) + j)
            for i in range(m):
                news = news + splat(mean[i]) * load(to_news + i * padded(p) + j)
            squares = squares + news * news
        times_row(mean, drive, mean, to_state, m, True)
    return total(squares)


cdef double steady_state_small(Filter* f, idx start, idx stop) noexcept nogil:
    cdef idx m = f.model.m
    cdef double* to_state = f.steady
    cdef double* to_news = to_state + (m + f.model.p) * padded(m)
    build_closed_loop(f, to_state, to_news)
    if m == 1:
        return run_closed_loop(f, to_state, to_news, start, stop, 1)
    if m == 2:
        return run_closed_loop(f, to_state, to_news, start, stop, 2)
    if m == 3:
        return run_closed_loop(f, to_state, to_news, start, stop, 3)
    if m == 4:
        return run_closed_loop(f, to_state, to_news, start, stop, 4)
    if m == 5:
        return run_closed_loop(f, to_state, to_news, start, stop, 5)
    if m == 6:
        return run_closed_loop(f, to_state, to_news, start, stop, 6)
    if m == 7:
        return run_closed_loop(f, to_state, to_news, start, stop, 7)
    return run_closed_loop(f, to_state, to_news, start, stop, 8)


cdef double steady_state_large(Filter* f, idx start, idx stop) noexcept nogil:
    cdef const Model* s = f.model
    cdef Entry* entries = f.tape.entries
    cdef Sums sums = Sums(0, 0, 1, 0)
    cdef idx m = s.m, t, i
    for i in range(s.p):
        f.steady[i] = entries[i].precision
    for t in range(start, stop):
        observe(&f.reader, s, t, entries, NULL, m)
        for i in range(s.p):
            entries[i].precision = f.steady[i]
            update_mean(f.state.mean, &sums, entries + i, f.tape.gains + i * padded(m), m, False)
        step_mean(&s.forward, 0, &f.state, at(s.state_intercept, t), m, False)
    return sums.squares


cdef inline double taped_periods(Filter* f, idx start, idx stop, idx m, bint fixed) noexcept nogil:
    """Repeat the last period's gains and covariance on the tape."""
    cdef const Model* s = f.model
    cdef Tape* tape = &f.tape
    cdef idx p = s.p, ld = padded(m), width = ld if fixed else padded(tape.width), t, i
    cdef const Entry* source = tape.entries + tape.used - p
    cdef const double* source_gains = tape.gains + (tape.used - p) * ld
    cdef Sums sums = Sums(0, 0, 1, 0)
    cdef Entry* entries
    cdef double* moments
    for t in range(start, stop):
        entries = tape.entries + tape.used
        copy(tape.gains + tape.used * ld, source_gains, p * ld)
        for i in range(p):
            entries[i] = source[i]
            entries[i].value = (datum(&f.reader, t, source[i].series)
                                - at(s.obs_intercept, t)[source[i].series])
        if s.correlated:
            for i in range(p):
                f.reader.values[i] = entries[i].value
            decorrelate(&f.reader.current.errors, f.reader.values, p, p)
        for i in range(p):
            if s.correlated:
                entries[i].value = f.reader.values[i]
            update_mean(f.state.mean, &sums, entries + i, source_gains + i * ld, m, fixed)
        tape.counts[t - tape.first], tape.repeats[t - tape.first] = <int>p, <int>(t + 1 - start)
        tape.used += p
        if tape.moments != NULL:  # the covariance stays in the period before `start`
            moments = tape.moments + (t - tape.first) * (m + 1) * width
            if fixed or tape.picked == NULL:
                copy(moments, f.state.mean, m)
            else:
                clear(moments, width)
                for i in range(tape.width):
                    moments[i] = f.state.mean[tape.picked[i]]
        step_mean(&s.forward, 0, &f.state, at(s.state_intercept, t), m, fixed)
    return sums.squares


cdef double steady_state_taped(Filter* f, idx start, idx stop) noexcept nogil:
    cdef idx m = f.model.m
    if m == 1:
        return taped_periods(f, start, stop, 1, True)
    if m == 2:
        return taped_periods(f, start, stop, 2, True)
    if m == 3:
        return taped_periods(f, start, stop, 3, True)
    if m == 4:
        return taped_periods(f, start, stop, 4, True)
    if m == 5:
        return taped_periods(f, start, stop, 5, True)
    if m == 6:
        return taped_periods(f, start, stop, 6, True)
    if m == 7:
        return taped_periods(f, start, stop, 7, True)
    if m == 8:
        return taped_periods(f, start, stop, 8, True)
    return taped_periods(f, start, stop, m, False)


cdef idx run_steady_state(Filter* f, idx start, idx stop) noexcept nogil:
    """Go on to the next gap or to `stop`, and return that period."""
    cdef idx p = f.model.p, i
    cdef const Entry* entries = f.tape.entries + (f.tape.used - p if f.tape.kept else 0)
    stop = next_gap(&f.reader, start, stop, p)
    if stop - start < SETTLE_PERIOD:  # not worth setting up
        return start
    f.sums.count += (stop - start) * p
    for i in range(p):
        f.sums.log_det -= (stop - start) * log(entries[i].precision)
    if f.tape.kept:
        f.sums.squares += steady_state_taped(f, start, stop)
    elif has_closed_loop(f.model):
        f.sums.squares += steady_state_small(f, start, stop)
    else:
        f.sums.squares += steady_state_large(f, start, stop)
    return stop


cdef void keep_update(Filter* f, const Entry* entries) noexcept nogil:
    cdef idx i
    copy(f.earlier_cov, f.state.cov, f.model.m * padded(f.model.m))
    for i in range(f.model.p):
        f.precisions[i] = entries[i].precision
    f.phase = REPEATING


cdef void repeat_update(Filter* f, Sums* sums, Entry* entries, double* gains) noexcept nogil:
    """update() for a complete period, with the gains of the one before."""
    cdef idx m = f.model.m, p = f.model.p, ld = padded(m), i
    if f.tape.kept:
        copy(gains, gains - p * ld, p * ld)
    sums.count += p
    for i in range(p):
        entries[i].precision = f.precisions[i]
        update_mean(f.state.mean, sums, entries + i, gains + i * ld, m, False)
        add_variance(sums, 1 / f.precisions[i])
