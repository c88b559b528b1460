# Weighs the particles of a filter and resamples them, without the GIL.


cdef void resample_one(
    double *weights, const double *rows, double *copies, int64_t count, int64_t width, double offset,
    double *summary, int64_t dim,
) noexcept nogil:
    cdef int64_t i, k, end, filled = 0
    cdef double highest = -INFINITY, total = 0, squares = 0, reached = 0, scale
    for i in range(count):
        highest = weights[i] if weights[i] > highest else highest
    for i in range(count):
        weights[i] = exp(weights[i] - highest)
    for i in range(count):
        total += weights[i]
        squares += weights[i] * weights[i]
    summary[0], summary[1] = highest + log(total / count), total * total / squares
    if not isfinite(summary[0]):
        return
    for k in range(dim):
        scale = 0
        for i in range(count):
            scale += weights[i] * rows[i * width + k]
        summary[2 + k] = scale / total
    scale = count / total
    for i in range(count):
        reached += weights[i]
        end = count if reached >= total else min(<int64_t>(reached * scale + offset), count)
        while filled < end:
            for k in range(width):
                copies[filled * width + k] = rows[i * width + k]
            filled += 1


def resample(
    double[:, ::1] log_weights not None, const double[:, :, ::1] rows not None, const double[::1] offsets not None,
    double[:, :, ::1] copies not None, double[:, ::1] summaries not None,
):
    """Systematic resampling of each replica's rows. It overwrites the weights.

    A summary has the logarithm of the mean weight, the effective number of particles, and the weighted means of the
    first columns. If the first is not finite, nothing else is written.
    """
    cdef int64_t r, replicas = rows.shape[0], count = rows.shape[1], width = rows.shape[2]
    require(count > 0 and log_weights.shape[0] == offsets.shape[0] == replicas, "rows that do not match")
    require(log_weights.shape[1] == copies.shape[1] == count and copies.shape[2] == width, "rows that do not match")
    require(copies.shape[0] == summaries.shape[0] == replicas and 2 < summaries.shape[1] <= 2 + width, "a wrong output")
    with nogil:
        for r in range(replicas):
            resample_one(
                &log_weights[r, 0], &rows[r, 0, 0], &copies[r, 0, 0], count, width, offsets[r], &summaries[r, 0],
                summaries.shape[1] - 2,
            )
