# Brownian paths between grid times. Their value is a weighted sum of the normals on the way down the tree to that time.
#
# From noise/grid: Bridge, Grid, RANKS, SAVE_BITS, index_of, make_grid, node_name, rank_of
# From noise/normals: draw_normals

cdef void plan_bridge(Bridge *bridge, const Grid *grid, uint64_t node, double fraction) noexcept nogil:
    """Lists the nodes and their weights for a fraction of the interval that `node` splits."""
    cdef int64_t count = 0, index = index_of(node), rank = rank_of(node)
    # These are the fraction's binary digits. As an integer, they leave no turn waiting for the one before.
    cdef uint64_t is_right, digits = <uint64_t>(fraction * ldexp(1, 63)) << 1
    cdef double unit = ldexp(1, -62)
    bridge.fraction = fraction
    while digits and rank < RANKS - 1 and index < 1LL << RANK_SHIFT - 1:
        # The digits are as good as random, so no branch may depend on them.
        is_right = digits >> 63
        bridge.nodes[count] = node_name(rank, index)
        bridge.weights[count] = grid.scale[rank] * (<int64_t>(((digits ^ -is_right) + is_right) >> 1) * unit)
        count, rank, index, digits = count + 1, rank + 1, 2 * index + is_right, digits << 1
    bridge.count = count
    memset(&bridge.nodes[0] + count, 0, VECTOR_LANES * sizeof(uint64_t))


cdef double bridge_increment(
    const Bridge *bridge, const Noise *noise, uint64_t component, uint64_t path, double increment
) noexcept nogil:
    cdef uint64_t paths[<int>RANKS]
    cdef double normals[<int>RANKS]
    cdef double total = bridge.fraction * increment
    cdef int i, count = <int>round_up(bridge.count, VECTOR_LANES)
    for i in range(count):
        paths[i] = path
    draw_normals(noise, component, paths, bridge.nodes, bridge.count, normals)
    for i in range(bridge.count):
        total += bridge.weights[i] * normals[i]
    return total


cdef Grid unit_grid
make_grid(&unit_grid, 0, 1, 1, 1)


cdef double standard_bridge(
    const Noise *noise, uint64_t stream, uint64_t path, uint64_t node, double fraction
) noexcept nogil:
    """A Brownian bridge from 0 to 0 over one unit of time, at the time `fraction`. Each node has its own."""
    cdef Bridge bridge
    if not 0 < fraction < 1:
        return 0
    plan_bridge(&bridge, &unit_grid, node, fraction)
    # The weights are for the length of the node's interval on the unit grid, which is 2^(1 - rank).
    return bridge_increment(&bridge, noise, stream, path, 0) * sqrt(ldexp(1, rank_of(node) - 1))


cdef double own_bridge(
    const Grid *grid, const Noise *noise, uint64_t component, uint64_t path, uint64_t node, double fraction
) noexcept nogil:
    """How far W lies from its chord, at a fraction of the node's interval. The time is rounded as a save's is."""
    cdef Bridge bridge
    cdef int64_t intervals = grid.steps >> grid.depth << rank_of(node) - 1
    cdef double parts = 1LL << SAVE_BITS
    while intervals > 0 and parts > 1 << 16:
        intervals, parts = intervals >> 1, parts / 2
    fraction = rint(fraction * parts) / parts
    if not 0 < fraction < 1:
        return 0
    plan_bridge(&bridge, grid, node, fraction)
    return bridge_increment(&bridge, noise, component, path, 0)
