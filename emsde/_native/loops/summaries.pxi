# Reduces the values of a chunk of paths to their moments, without the GIL.
#
# From noise/source: REPLICATE_BITS

cdef enum:
    # Path k goes to the sum k % STRANDS. These sums vectorise, and each is that of one scramble of Sobol points.
    STRANDS = 1 << REPLICATE_BITS

ctypedef struct Strands:
    double sums[<int>STRANDS]
    double lowest[<int>STRANDS]
    double highest[<int>STRANDS]
    double nonzero[<int>STRANDS]
    double squares[<int>STRANDS]


cdef inline void tally(Strands *strands, const double *values, int count) noexcept nogil:
    cdef int k
    for k in range(count):
        strands.sums[k] += values[k]
        strands.lowest[k] = values[k] if values[k] < strands.lowest[k] else strands.lowest[k]
        strands.highest[k] = values[k] if values[k] > strands.highest[k] else strands.highest[k]
        strands.nonzero[k] += 1.0 if values[k] != 0 else 0.0


cdef inline void tally_squares(Strands *strands, const double *values, int count, double mean) noexcept nogil:
    cdef int k
    for k in range(count):
        strands.squares[k] += (values[k] - mean) * (values[k] - mean)


cdef inline double sum_of_strands(const double *strands) noexcept nogil:
    cdef double total = 0
    cdef int k
    for k in range(STRANDS):
        total += strands[k]
    return total


cdef void summarise_row(const double *values, int64_t paths, double *summary, double *sums) noexcept nogil:
    cdef Strands strands
    cdef int k, rest = <int>(paths % STRANDS)
    cdef int64_t block, blocks = paths // STRANDS
    cdef double mean, lowest = INFINITY, highest = -INFINITY
    memset(&strands, 0, sizeof(strands))
    for k in range(STRANDS):
        strands.lowest[k], strands.highest[k] = lowest, highest
    for block in range(blocks):
        tally(&strands, values + block * STRANDS, STRANDS)
    tally(&strands, values + blocks * STRANDS, rest)
    for k in range(STRANDS):
        lowest, highest = min(lowest, strands.lowest[k]), max(highest, strands.highest[k])
    # A sum of equal values may round, and a constant must keep its exact mean.
    mean = sum_of_strands(strands.sums) / paths
    mean = lowest if lowest == highest and isfinite(mean) else mean
    for block in range(blocks):
        tally_squares(&strands, values + block * STRANDS, STRANDS, mean)
    tally_squares(&strands, values + blocks * STRANDS, rest, mean)
    summary[0], summary[1], summary[2], summary[3] = mean, sum_of_strands(strands.squares), lowest, highest
    summary[4] = sum_of_strands(strands.nonzero)
    memcpy(sums, strands.sums, sizeof(strands.sums))


def summarise(
    const double[:, ::1] values not None, double[:, ::1] summaries not None, double[:, ::1] sums not None
):
    """For each row: the mean, the sum of squared deviations, the extremes and the count of what is not 0."""
    cdef int64_t i
    require(values.shape[1] > 0 and values.shape[0] == summaries.shape[0] == sums.shape[0], "rows that do not match")
    require(summaries.shape[1] == 5 and sums.shape[1] == STRANDS, "a wrong output")
    with nogil:
        for i in range(values.shape[0]):
            summarise_row(&values[i, 0], values.shape[1], &summaries[i, 0], &sums[i, 0])
