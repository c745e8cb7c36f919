# A gradient's forward and backward passes, in memory that grows as the root of the periods.
#
# A long sample is cut into segments, and the tape holds one at a time. The filter's state is saved
# at the start of each, so that the backward pass can run that segment again.
#
# Needs arena, system, observations, collapse, filter, columns, round_off, totals, augmented_filter,
# smoother, column_smoother, gradient_terms, gradient and passes.

from libc.math cimport sqrt
from libc.string cimport memcpy, memset

from simd cimport LANES, flush_subnormals, padded, restore_subnormals

from fastkf._memory import require_memory

cdef double SHORT_TAPE = 2 ** 21  # doubles; up to this size a tape is not worth cutting


cdef struct Checkpoint:
    Filter f
    Augmented k
    double* buffers


cdef inline idx transfer(double* saved, idx used, double* live, idx count,
                         int direction) noexcept nogil:
    if direction > 0:
        memcpy(saved + used, live, count * sizeof(double))
    elif direction < 0:
        memcpy(live, saved + used, count * sizeof(double))
    return used + count


cdef idx transfer_state(double* saved, Filter* f, Augmented* k, int direction) noexcept nogil:
    """Save (1), restore (-1) or just count (0) what one period hands to the next."""
    cdef idx ld = padded(f.model.m), square = f.model.m * ld
    cdef idx used = transfer(saved, 0, f.state.mean, ld, direction)
    cdef Columns* c = &k.columns
    cdef RoundOff* e = &k.round_off
    used = transfer(saved, used, f.state.cov, square, direction)
    if k.split:
        used = transfer(saved, used, c.data, (c.count + 2) * c.stride, direction)
        used = transfer(saved, used, k.signal, ld, direction)
        used = transfer(saved, used, k.deferred.terms, padded(c.count), direction)
    if k.active and k.bounded:
        used = transfer(saved, used, e.envelope.cov, square, direction)
        used = transfer(saved, used, e.drift.cov, square, direction)
        used = transfer(saved, used, e.drift.mean, ld, direction)
        used = transfer(saved, used, e.peak_mean, ld, direction)
        used = transfer(saved, used, e.peak_value, f.model.p, direction)
    return used


cdef idx plan_segments(Pass run, const Model* s, idx width, bint recording) except -1 nogil:
    """The periods in a segment: tape and checkpoints are then about the same size."""
    cdef double ld = padded(s.m), columns = recording * s.columns
    cdef double entry = sizeof(Entry) / 8 + ld * (1 + (s.correlated or can_collapse_series(s)))
    cdef double period = s.p * entry + 1 + (s.m + 1.0) * padded(width)
    if columns:
        period += s.m * ld + (columns + 1) * (ld + padded(s.columns) + padded(s.p)) + LANES
    cdef double checkpoint = (s.m + 1) * ld + sizeof(Checkpoint) / 8
    cdef double length = max(SHORT_TAPE / period, sqrt(run.n * checkpoint / period))
    length = max(min(length, <double>run.n), 1.0)
    if length * period > 4 * SHORT_TAPE:
        with gil:
            require_memory(2 * length * period, "The gradient", "Use fewer periods or states.")
    run.arena.expect(length * period + 40.0 * (s.m + s.p) * ld)
    return <idx>length


cdef int tape_segment(Pass run, idx length) except -1 nogil:
    cdef Tape* tape = &run.f.tape
    tape.first, tape.used = run.f.t, 0
    if tape.repeats != NULL:
        memset(tape.repeats, 0, length * sizeof(int))
    run.advance(min(run.f.t + length, run.n))
    return check_signals() if length < run.n else 0


cdef int find_gradient(Pass run, Gradient* g, const Model* s, const Wanted* wanted,
                       bint recording) except -1 nogil:
    """Sum `g`, unless the filter fails or, with `recording`, is constrained."""
    cdef Filter* f = &run.f
    cdef Augmented* k = &run.augmented
    cdef Smoother* b = &run.backward
    cdef idx width = moments_width(s, wanted, recording)
    cdef idx length = plan_segments(run, s, width, recording)
    cdef idx segments = max((run.n + length - 1) // length, 1), j
    cdef Checkpoint* saved = <Checkpoint*>run.arena.reserve((segments + 1) * sizeof(Checkpoint))
    cdef unsigned mode
    run.may_collapse = not needs_joint_terms(s, wanted)
    run.begin(s, length, False, recording)
    if width:
        f.tape.moments = run.arena.empty(length * (s.m + 1) * padded(width))
        f.tape.width, f.tape.picked = width, wanted.states.places if width < s.m else NULL
    if s.constant:
        f.tape.repeats = <int*>run.arena.reserve(length * sizeof(int))
    if recording:
        k.records, k.record_capacity = run.arena.empty(length * k.record_size), length
    else:
        k.wanted = wanted

    for j in range(segments):
        if j < segments - 1:
            saved[j] = Checkpoint(f[0], k[0], run.arena.empty(transfer_state(NULL, f, k, 0)))
            transfer_state(saved[j].buffers, f, k, 1)
        tape_segment(run, length)
        if f.status != FINE or recording and k.constrained:
            return 0
    cdef idx split_periods = k.split_periods if recording else 0
    cdef idx unidentified = run.unidentified, forgotten = run.forgotten
    saved[segments] = Checkpoint(f[0], k[0], NULL)

    allocate_smoother(b, run.arena, f)
    allocate_gradient(g, run.arena, f, wanted, run.collapse, recording)
    if split_periods:
        allocate_column_smoother(&run.column_smoother, run.arena, k)
    b.t = run.n
    for j in range(segments - 1, -1, -1):
        if j < segments - 1:
            f[0], k[0] = saved[j].f, saved[j].k
            transfer_state(saved[j].buffers, f, k, -1)
            tape_segment(run, length)
        b.unread = f.tape.used
        while b.t > f.tape.first:
            mode = flush_subnormals()
            run_gradient(g, &run.column_smoother, b, split_periods,
                         max(f.tape.first, b.t - run.chunk))
            restore_subnormals(mode)
            if b.t > f.tape.first:
                check_signals()
    f[0], k[0] = saved[segments].f, saved[segments].k
    run.unidentified, run.forgotten = unidentified, forgotten
    finish_collapsed_series(g, s.m, s.p)
    find_start_gradient(b)
    return 0
