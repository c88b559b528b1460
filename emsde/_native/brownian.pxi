# The dyadic Brownian tree. With steps = odd * 2^depth, an interval at depth d has an index below
# odd * 2^d. The normal (rank 0, i) gives the increment of interval i at depth 0, and the normal
# (rank d + 1, i) splits interval i at depth d: its halves get dW / 2 +- normal * sqrt(length) / 2.

cdef enum:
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
    uint64_t *mixed
    int64_t lanes
    int spacing_bits  # of the distance between a lane's normals, where it draws ahead


cdef void plant_tree(
    Tree *tree, const Grid *grid, const uint64_t *keys, int64_t components, int64_t capacity, Arena *arena
) noexcept nogil:
    tree.grid, tree.keys, tree.components = grid, keys, components
    tree.stride = round_up(capacity, BLOCK_LANES)
    tree.rows = <double *>take(arena, 3 * components * (grid.depth + 1) * tree.stride, sizeof(double))
    tree.zeros = <double *>take(arena, tree.stride, sizeof(double))
    tree.paths = <uint64_t *>take(arena, tree.stride, sizeof(uint64_t))
    tree.mixed = <uint64_t *>take(arena, 3 * components * tree.stride, sizeof(uint64_t))


cdef void choose_paths(Tree *tree, const uint64_t *paths, int64_t lanes) noexcept nogil:
    cdef int64_t i
    tree.lanes, tree.spacing_bits = lanes, 0
    if lanes > VECTOR_LANES:
        memcpy(tree.paths, paths, lanes * sizeof(uint64_t))
        for i in range(tree.components):
            simd.mix_paths(tree.keys[i], tree.paths, round_up(lanes, BLOCK_LANES), tree.mixed + 3 * i * tree.stride)
        return
    while 1 << tree.spacing_bits < lanes:
        tree.spacing_bits += 1
    for i in range(BLOCK_LANES):
        tree.paths[i] = paths[i % (1 << tree.spacing_bits)]


cdef void draw_ahead(const Tree *tree, int64_t component, uint64_t first_node, double *normals) noexcept nogil:
    cdef uint64_t nodes[<int>BLOCK_LANES]
    cdef int i
    for i in range(BLOCK_LANES):
        nodes[i] = first_node + (i >> tree.spacing_bits)
    simd.normals(tree.keys[component], tree.paths, nodes, BLOCK_LANES, normals)


cdef inline void grow_increments(Tree *tree, uint64_t step, bint afresh, double *out, int64_t out_stride) noexcept nogil:
    """Writes the increments of `step`. Unless `afresh`, the last call was for the step before."""
    cdef int rank, depth = tree.grid.depth
    cdef int highest = 0 if afresh else depth - trailing_zeros(step | 1ULL << depth)
    cdef int64_t component, lane, stride = tree.stride, padded = round_up(tree.lanes, BLOCK_LANES)
    cdef bint is_right, is_due, is_wide = tree.lanes > VECTOR_LANES
    cdef uint64_t interval, index, place, per_draw = 2 if is_wide else BLOCK_LANES >> tree.spacing_bits
    cdef double scale
    cdef double *rows
    cdef double *parent
    cdef double *child
    for rank in range(highest, depth + 1):
        interval = step >> (depth - rank)
        index, is_right = interval >> (rank > 0), interval & (rank > 0)
        place, scale = index & (per_draw - 1), (1 - 2 * is_right) * tree.grid.scale[rank]
        is_due = afresh | ((place == 0) & (not is_right))
        for component in range(tree.components):
            rows = tree.rows + 3 * (component * (depth + 1) + rank) * stride
            parent = rows - 3 * stride if rank > 0 else tree.zeros
            child = rows if rank < depth else out + component * out_stride
            if is_wide:
                if is_due:
                    simd.normal_pairs(
                        tree.keys[component], tree.paths, tree.mixed + 3 * component * stride,
                        node_name(rank, index - place), padded, rows + stride, rows + 2 * stride,
                    )
                simd.halve(parent, rows + (1 + place) * stride, scale, padded, child)
            else:
                if is_due:
                    draw_ahead(tree, component, node_name(rank, index - place), rows + stride)
                for lane in range(tree.lanes):
                    child[lane] = 0.5 * parent[lane] + scale * rows[stride + (place << tree.spacing_bits) + lane]
