# The times at which events fire, which only `simulate` asks for.

ctypedef struct Records:
    double *rows  # Each row holds a path's place in its job, the event's number and the time.
    int64_t count
    int64_t capacity
    int64_t limit  # Nothing is recorded if this is 0.
    uint64_t first_path


cdef Status record(Records *records, uint64_t path, int64_t event, double time) noexcept nogil:
    cdef double *grown
    if records == NULL or records.limit == 0:
        return OK
    if records.count == records.capacity:
        if records.count == records.limit:
            return TOO_MANY_EVENTS
        grown = <double *>realloc(records.rows, 3 * min(2 * records.count + 1024, records.limit) * sizeof(double))
        if grown == NULL:
            return TOO_MANY_EVENTS
        records.rows, records.capacity = grown, min(2 * records.count + 1024, records.limit)
    cdef double *entry = records.rows + 3 * records.count
    entry[0], entry[1], entry[2] = path - records.first_path, event, time
    records.count += 1
    return OK
