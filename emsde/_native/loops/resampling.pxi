# Weighs the particles of a filter and resamples them, without the GIL.

cdef double exponentiate(double *logs, int64_t count) noexcept nogil:
    """Replaces the logarithms by weights whose largest is 1, and returns the largest logarithm."""
    cdef double block[<int>BLOCK_LANES]
    cdef double highest = -INFINITY
    cdef int64_t i, size, first = 0
    for i in range(count):
        highest = logs[i] if logs[i] > highest else highest
    memset(block, 0, sizeof(block))
    while first < count:
        size = min(count - first, BLOCK_LANES)
        for i in range(size):
            block[i] = logs[first + i] - highest
        simd.apply_to_row(OP_exp, block, block, <int>round_up(size, VECTOR_LANES))
        memcpy(logs + first, block, size * sizeof(double))
        first += size
    return highest


cdef void choose_parents(
    const double *weights, double total, int64_t count, double offset, int64_t *parents
) noexcept nogil:
    """Each particle marks the place of its first copy, and the marks are then spread. That avoids random branches."""
    cdef int64_t i, first = 0, parent = 0
    cdef double reached = 0, scale = count / total
    memset(parents, 0, count * sizeof(int64_t))
    for i in range(count):
        # A particle with no copy is overwritten by the next one.
        parents[first] = i
        reached += weights[i]
        first = <int64_t>(reached * scale + offset)
        if first >= count or reached >= total:
            break
    for i in range(count):
        parent = parents[i] = max(parent, parents[i])


cdef void resample_one(
    double *weights, const double *rows, double *copies, int64_t count, int64_t width, double offset,
    double *summary, int64_t dim, int64_t *parents,
) noexcept nogil:
    cdef int64_t i, k
    cdef double total = 0, squares = 0, moment, highest = exponentiate(weights, count)
    for i in range(count):
        total += weights[i]
        squares += weights[i] * weights[i]
    summary[0], summary[1] = highest + log(total / count), total * total / squares
    if not isfinite(summary[0]):
        memcpy(copies, rows, count * width * sizeof(double))
        return
    choose_parents(weights, total, count, offset, parents)
    for k in range(width):
        moment = 0
        for i in range(count):
            moment += weights[i] * rows[i * width + k]
            copies[i * width + k] = rows[parents[i] * width + k]
        if k < dim:
            summary[2 + k] = moment / total


def resample(
    double[:, ::1] log_weights not None, const double[:, :, ::1] rows not None, const double[::1] offsets not None,
    double[:, :, ::1] copies not None, double[:, ::1] summaries not None,
):
    """Systematic resampling of each replica's rows. It overwrites the weights.

    A summary has the logarithm of the mean weight, the effective number of particles, and the weighted means of the
    first columns. If the first is not finite, the rows are copied as they are.
    """
    cdef int64_t r, replicas = rows.shape[0], count = rows.shape[1], width = rows.shape[2]
    require(count > 0 and log_weights.shape[0] == offsets.shape[0] == replicas, "rows that do not match")
    require(log_weights.shape[1] == copies.shape[1] == count and copies.shape[2] == width, "rows that do not match")
    require(copies.shape[0] == summaries.shape[0] == replicas and 2 < summaries.shape[1] <= 2 + width, "a wrong output")
    cdef Arena arena = Arena(NULL, False)
    cdef int64_t *parents = <int64_t *>take(&arena, count, sizeof(int64_t))
    if arena.exhausted:
        raise_for(OUT_OF_MEMORY)
    with nogil:
        for r in range(replicas):
            resample_one(
                &log_weights[r, 0], &rows[r, 0, 0], &copies[r, 0, 0], count, width, offsets[r], &summaries[r, 0],
                summaries.shape[1] - 2, parents,
            )
    release(&arena)
