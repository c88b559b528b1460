# The dyadic Brownian tree. With steps = odd * 2^depth, an interval at depth d has an index below
# odd * 2^d. The normal (rank 0, i) gives the increment of interval i at depth 0, and the normal
# (rank d + 1, i) splits interval i at depth d: its halves get dW / 2 +- normal * sqrt(length) / 2.

cdef enum:
    RANKS = 64
    WINDOW = 256
    WINDOW_NODES = WINDOW + 3 * RANKS
    INDEX_BITS = 52  # so that a double holds any index

MAX_STEPS = 1 << <object>INDEX_BITS

ctypedef struct Grid:
    double start
    double end
    double step
    int64_t steps
    int depth
    double scale[<int>RANKS]  # of each rank's normals; negative on the mirrored path
    double inherited[<int>RANKS]  # the share of a parent's increment: a half, or none at rank 0


cdef inline uint64_t node_name(uint64_t rank, uint64_t index) noexcept nogil:
    return rank << RANK_SHIFT | index


cdef inline int rank_of(uint64_t node) noexcept nogil:
    return <int>(node >> RANK_SHIFT)


cdef inline int64_t index_of(uint64_t node) noexcept nogil:
    return node & (node_name(1, 0) - 1)


cdef uint64_t key_for(uint64_t seed) noexcept nogil:
    """SplitMix64's mix, so that neighbouring seeds get unrelated streams."""
    seed += 0x9E3779B97F4A7C15ULL
    seed = (seed ^ seed >> 30) * 0xBF58476D1CE4E5B9ULL
    seed = (seed ^ seed >> 27) * 0x94D049BB133111EBULL
    return seed ^ seed >> 31


cdef void make_grid(Grid *grid, double start, double end, int64_t steps, double sign) noexcept nogil:
    cdef int rank
    grid.start, grid.end, grid.steps = start, end, steps
    grid.step, grid.depth = (end - start) / steps, trailing_zeros(steps)
    cdef double length = ldexp(grid.step, grid.depth)
    grid.scale[0], grid.inherited[0] = sign * sqrt(length), 0
    for rank in range(1, RANKS):
        grid.scale[rank], grid.inherited[rank] = sign * sqrt(length) / 2, 0.5
        length /= 2


cdef inline double time_at(const Grid *grid, double position) noexcept nogil:
    return grid.end if position == grid.steps else grid.start + position * grid.step


# W part of the way through an interval: a weighted sum of the normals on the way down to that time.
ctypedef struct Bridge:
    double fraction
    int count
    uint64_t nodes[<int>RANKS]
    double weights[<int>RANKS]


cdef void plan_bridge(Bridge *bridge, const Grid *grid, uint64_t node, double fraction) noexcept nogil:
    """`node` is the one that splits the interval."""
    bridge.fraction, bridge.count = fraction, 0
    while fraction > 0 and rank_of(node) < RANKS - 1 and index_of(node) < 1LL << RANK_SHIFT - 1:
        bridge.nodes[bridge.count] = node
        bridge.weights[bridge.count] = grid.scale[rank_of(node)] * 2 * fmin(fraction, 1 - fraction)
        bridge.count += 1
        node = node_name(rank_of(node) + 1, 2 * index_of(node) + (fraction >= 0.5))
        fraction = 2 * fraction - (fraction >= 0.5)
    memset(&bridge.nodes[0] + bridge.count, 0, (RANKS - bridge.count) * sizeof(uint64_t))


cdef double cross_bridge(const Bridge *bridge, uint64_t key, uint64_t path, double increment) noexcept nogil:
    cdef uint64_t paths[<int>RANKS]
    cdef double normals[<int>RANKS]
    cdef double total = bridge.fraction * increment
    cdef int i, count = <int>round_up(bridge.count, VECTOR_LANES)
    for i in range(count):
        paths[i] = path
    simd.normals(key, paths, bridge.nodes, count, normals)
    for i in range(bridge.count):
        total += bridge.weights[i] * normals[i]
    return total


cdef void grow_window(
    const Grid *grid, uint64_t key, uint64_t path, int64_t first, int64_t count, double *out, int64_t out_stride
) noexcept nogil:
    """One path's increments over at most WINDOW steps. With few paths, the vectors run across time."""
    cdef uint64_t nodes[<int>WINDOW_NODES]
    cdef uint64_t paths[<int>WINDOW_NODES]
    cdef double normals[<int>WINDOW_NODES]
    cdef double levels[2][<int>WINDOW + 4]
    cdef double *parents = levels[0]
    cdef double *children = levels[1]
    cdef double half, shift, scale
    cdef int64_t i, low, size, used = 0, last = first + count - 1
    cdef int rank, bits
    for rank in range(grid.depth + 1):
        bits = grid.depth - max(rank - 1, 0)
        low, size = first >> bits, (last >> bits) - (first >> bits) + 1
        for i in range(size):
            nodes[used + i], paths[used + i] = node_name(rank, low + i), path
        used += size
    for i in range(used, round_up(used, VECTOR_LANES)):
        nodes[i], paths[i] = 0, path
    simd.normals(key, paths, nodes, used, normals)
    used = (last >> grid.depth) - (first >> grid.depth) + 1
    for i in range(used):
        parents[i] = grid.scale[0] * normals[i]
    low = 0  # where the wanted intervals begin among `parents`
    for rank in range(1, grid.depth + 1):
        bits, scale = grid.depth - rank + 1, grid.scale[rank]
        size = (last >> bits) - (first >> bits) + 1
        for i in range(size):
            half, shift = 0.5 * parents[low + i], scale * normals[used + i]
            children[2 * i], children[2 * i + 1] = half + shift, half - shift
        parents, children, used, low = children, parents, used + size, first >> bits - 1 & 1
    for i in range(count):
        out[i * out_stride] = parents[low + i]


# The tree as a block of lanes walks it in step. For each component and rank it keeps three rows:
# the present increment, and the even and odd normals of the last draw.
ctypedef struct Tree:
    const Grid *grid
    int64_t components
    const uint64_t *keys
    int64_t stride
    int64_t lanes
    double *rows
    double *zeros
    const uint64_t *paths
    uint64_t *mixed


cdef void plant_tree(
    Tree *tree, const Grid *grid, const uint64_t *keys, int64_t components, int64_t capacity, Arena *arena
) noexcept nogil:
    tree.grid, tree.keys, tree.components, tree.stride = grid, keys, components, capacity
    tree.rows = <double *>take(arena, 3 * components * (grid.depth + 1) * capacity, sizeof(double))
    tree.zeros = <double *>take(arena, capacity, sizeof(double))
    tree.mixed = <uint64_t *>take(arena, 3 * components * capacity, sizeof(uint64_t))


cdef void choose_paths(Tree *tree, const uint64_t *paths, int64_t lanes) noexcept nogil:
    cdef int64_t k
    tree.paths, tree.lanes = paths, round_up(lanes, BLOCK_LANES)
    for k in range(tree.components):
        simd.mix_paths(tree.keys[k], paths, tree.lanes, tree.mixed + 3 * k * tree.stride)


cdef inline void grow_step(
    const Tree *tree, uint64_t step, bint afresh, double *out, int64_t out_stride
) noexcept nogil:
    """Writes the increments of `step`. Unless `afresh`, the last call was for the step before."""
    cdef int rank, depth = tree.grid.depth
    cdef int highest = 0 if afresh else depth - trailing_zeros(step | 1ULL << depth)
    cdef int64_t k, stride = tree.stride
    cdef uint64_t interval, index, is_right
    cdef double scale
    cdef double *rows
    for rank in range(highest, depth + 1):
        interval = step >> (depth - rank)
        index, is_right = interval >> (rank > 0), interval & (rank > 0)
        scale = (1 - 2 * <int>is_right) * tree.grid.scale[rank]
        for k in range(tree.components):
            rows = tree.rows + 3 * (k * (depth + 1) + rank) * stride
            if afresh or not (index & 1 | is_right):
                simd.normal_pairs(
                    tree.keys[k], tree.paths, tree.mixed + 3 * k * stride, node_name(rank, index & ~1ULL),
                    tree.lanes, rows + stride, rows + 2 * stride,
                )
            simd.halve(
                rows - 3 * stride if rank > 0 else tree.zeros, rows + (1 + (index & 1)) * stride, scale,
                tree.lanes, rows if rank < depth else out + k * out_stride,
            )
