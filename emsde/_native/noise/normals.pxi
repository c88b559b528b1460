# The normals of the Brownian tree's nodes, where Sobol noise takes over its top.
#
# Sobol points help only if the first few dimensions decide the shape of the whole path. But the tree begins
# with an odd number of independent intervals. So with this noise their normals are themselves made by
# bisection: a first normal gives their sum, and each further one splits a range of intervals as evenly as it
# can. Those normals are the nodes (0, n), where the halves of range n are the ranges 2 n and 2 n + 1.
#
# From noise/source: FIRST_STAGE_STREAM
# From noise/grid: Bridge, RANKS, WINDOW_NODES, rank_of

cdef void plan_top(Bridge *plan, int64_t intervals, int64_t interval) noexcept nogil:
    """Lists the nodes whose weighted sum is the normal of one of the first intervals."""
    cdef int64_t left, right, node = 1
    plan.count, plan.nodes[0], plan.weights[0] = 1, 0, 1 / sqrt(intervals)
    while intervals > 1:
        left, right = (intervals + 1) // 2, intervals // 2
        plan.nodes[plan.count] = node
        if interval < left:
            plan.weights[plan.count] = sqrt(<double>right / left / intervals)
            node, intervals = 2 * node, left
        else:
            plan.weights[plan.count] = -sqrt(<double>left / right / intervals)
            node, intervals, interval = 2 * node + 1, right, interval - left
        plan.count += 1
    memset(&plan.nodes[0] + plan.count, 0, (RANKS - plan.count) * sizeof(uint64_t))


cdef void draw_nodes(
    const Noise *noise, uint64_t stream, const uint64_t *paths, const uint64_t *nodes, int64_t count, double *out
) noexcept nogil:
    """Each lane has its own node. Those that have a dimension are drawn again, from Sobol points."""
    cdef uint64_t chosen_paths[<int>BLOCK_LANES]
    cdef int64_t lanes[<int>BLOCK_LANES]
    cdef int dimensions[<int>BLOCK_LANES]
    cdef double values[<int>BLOCK_LANES]
    cdef int64_t i, k, chosen = 0
    noise.laws.normals(noise, stream, paths, nodes, count, out)
    if not noise.is_quasi:
        return
    memset(chosen_paths, 0, sizeof(chosen_paths))
    for i in range(count):
        lanes[chosen], chosen_paths[chosen] = i, paths[i]
        dimensions[chosen] = emsde_sobol_dimension(noise, stream, nodes[i])
        chosen += dimensions[chosen] >= 0
        if chosen == BLOCK_LANES or i == count - 1:
            simd.quasi_normals(noise, chosen_paths, dimensions, 1, chosen, values)
            for k in range(chosen):
                out[lanes[k]] = values[k]
            chosen = 0


cdef double top_normal(const Noise *noise, uint64_t stream, uint64_t path, int64_t interval) noexcept nogil:
    cdef Bridge plan
    cdef uint64_t paths[<int>RANKS]
    cdef double normals[<int>RANKS]
    cdef double total = 0
    cdef int i
    plan_top(&plan, noise.top_intervals, interval)
    for i in range(RANKS):
        paths[i] = path
    draw_nodes(noise, stream, paths, plan.nodes, plan.count, normals)
    for i in range(plan.count):
        total += plan.weights[i] * normals[i]
    return total


cdef void draw_normals(
    const Noise *noise, uint64_t stream, const uint64_t *paths, const uint64_t *nodes, int64_t count, double *out
) noexcept nogil:
    cdef int64_t i
    draw_nodes(noise, stream, paths, nodes, count, out)
    for i in range(count if noise.top_intervals > 1 and stream < FIRST_STAGE_STREAM else 0):
        if rank_of(nodes[i]) == 0:
            out[i] = top_normal(noise, stream, paths[i], nodes[i])


cdef void draw_groups_of_path(
    const Noise *noise, uint64_t stream, uint64_t path, const uint64_t *firsts, int64_t groups, double *out
) noexcept nogil:
    """The normals of the groups that begin with the nodes `firsts`. They must fit in WINDOW_NODES."""
    cdef uint64_t paths[<int>WINDOW_NODES]
    cdef uint64_t nodes[<int>WINDOW_NODES]
    cdef int64_t i, size = 1 << noise.laws.group_bits
    if not noise.is_quasi:
        noise.laws.normals_of_path(noise, stream, path, firsts, groups, out)
        return
    for i in range(round_up(size * groups, VECTOR_LANES)):
        paths[i], nodes[i] = path, firsts[i >> noise.laws.group_bits] + (i & size - 1)
    draw_normals(noise, stream, paths, nodes, size * groups, out)
