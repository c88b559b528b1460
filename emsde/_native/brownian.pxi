# The dyadic Brownian tree. With steps = odd * 2^depth, an interval at depth d has an index below
# odd * 2^d. The normal (rank 0, i) gives the increment of interval i at depth 0, and the normal
# (rank d + 1, i) splits interval i at depth d: its halves get dW / 2 +- normal * sqrt(length) / 2.

cdef enum:
    RANK_SHIFT = 57
    RANKS = 64
    INDEX_BITS = 52  # so that a double holds any index

MAX_STEPS = 1 << <object>INDEX_BITS

ctypedef struct Grid:
    double start
    double end
    double step
    int64_t steps
    int depth
    double scale[<int>RANKS]  # of each rank's normals; negative on the mirrored path


cdef inline uint64_t node_name(uint64_t rank, uint64_t index) noexcept nogil:
    return rank << RANK_SHIFT | index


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
    grid.scale[0] = sign * sqrt(length)
    for rank in range(1, RANKS):
        grid.scale[rank] = sign * sqrt(length) / 2
        length /= 2


cdef inline double time_at(const Grid *grid, double position) noexcept nogil:
    return grid.end if position == grid.steps else grid.start + position * grid.step


# W part of the way through an interval: a weighted sum of the normals on the way down to that time.
ctypedef struct Bridge:
    double fraction
    int count
    uint64_t nodes[<int>RANKS]
    double weights[<int>RANKS]


cdef void plan_bridge(Bridge *bridge, const Grid *grid, int depth, uint64_t index, double fraction) noexcept nogil:
    bridge.fraction, bridge.count = fraction, 0
    while fraction > 0 and depth + 1 < RANKS and index >> RANK_SHIFT == 0:
        depth += 1
        bridge.nodes[bridge.count] = node_name(depth, index)
        bridge.weights[bridge.count] = grid.scale[depth] * 2 * fmin(fraction, 1 - fraction)
        bridge.count += 1
        index = 2 * index + (fraction >= 0.5)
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


# The tree as lanes walk it in step. For each component and rank it keeps three rows: the present
# increment, and the even and odd normals of the last draw. A few lanes draw far ahead in time
# instead, so that the vectors are full either way.
ctypedef struct Tree:
    const Grid *grid
    int64_t components
    const uint64_t *keys
    int64_t stride
    double *rows
    double *zeros
    uint64_t *paths
    uint64_t *offsets
    int64_t lanes
    int64_t drawn  # values in a row of normals
    int64_t spacing  # between one lane's values there
    uint64_t ahead  # normals per lane in a draw


cdef void plant_tree(
    Tree *tree, const Grid *grid, const uint64_t *keys, int64_t components, int64_t capacity, Arena *arena
) noexcept nogil:
    tree.grid, tree.keys, tree.components = grid, keys, components
    tree.stride = round_up(capacity, BLOCK_LANES)
    tree.rows = <double *>take(arena, 3 * components * (grid.depth + 1) * tree.stride, sizeof(double))
    tree.zeros = <double *>take(arena, tree.stride, sizeof(double))
    tree.paths = <uint64_t *>take(arena, tree.stride, sizeof(uint64_t))
    tree.offsets = <uint64_t *>take(arena, tree.stride, sizeof(uint64_t))


cdef void choose_paths(Tree *tree, const uint64_t *paths, int64_t lanes) noexcept nogil:
    cdef int64_t i
    tree.lanes, tree.drawn = lanes, round_up(lanes, BLOCK_LANES)
    if lanes > VECTOR_LANES:
        tree.spacing, tree.ahead = 0, 2
        memcpy(tree.paths, paths, lanes * sizeof(uint64_t))
        memset(tree.offsets, 0, tree.drawn * sizeof(uint64_t))
        return
    tree.spacing = 1
    while tree.spacing < lanes:
        tree.spacing *= 2
    tree.ahead = 2 * BLOCK_LANES // tree.spacing
    for i in range(BLOCK_LANES):
        tree.paths[i], tree.offsets[i] = paths[i % tree.spacing], 2 * (i // tree.spacing)


cdef inline void grow_increments(Tree *tree, uint64_t step, bint afresh, double *out, int64_t out_stride) noexcept nogil:
    """Writes the increments of `step`. Unless `afresh`, the last call was for the step before."""
    cdef int rank, depth = tree.grid.depth
    cdef int highest = 0 if afresh else depth - trailing_zeros(step | 1ULL << depth)
    cdef int64_t component, lane, stride = tree.stride
    cdef uint64_t interval, index, place
    cdef bint is_right
    cdef double sign
    cdef double *rows
    cdef double *parent
    cdef double *shift
    cdef double *child
    for rank in range(highest, depth + 1):
        interval = step >> (depth - rank)
        index, is_right = interval >> (rank > 0), interval & (rank > 0)
        place, sign = index & (tree.ahead - 1), 1 - 2 * is_right
        for component in range(tree.components):
            rows = tree.rows + 3 * (component * (depth + 1) + rank) * stride
            if afresh or (place == 0 and not is_right):
                simd.normal_pairs(
                    tree.keys[component], tree.paths, node_name(rank, index - place), tree.offsets,
                    tree.drawn, tree.grid.scale[rank], rows + stride, rows + 2 * stride,
                )
            parent = rows - 3 * stride if rank > 0 else tree.zeros
            shift = rows + (1 + (place & 1)) * stride + (place >> 1) * tree.spacing
            child = rows if rank < depth else out + component * out_stride
            if tree.lanes > VECTOR_LANES:
                simd.halve(parent, shift, sign, tree.drawn, child)
            else:
                for lane in range(tree.lanes):
                    child[lane] = 0.5 * parent[lane] + sign * shift[lane]
