# The dyadic Brownian tree, which lets twice the steps refine the same path.
#
# With steps = odd * 2^depth, the span has odd * 2^d intervals at depth d. Each node of the tree is a
# normal Z, named by a rank and an index. The node (0, i) gives interval i at depth 0 its increment,
# Z sqrt(length). The node (d + 1, i) splits interval i at depth d, whose halves get
#
#     dW / 2 + Z sqrt(length) / 2    and    dW / 2 - Z sqrt(length) / 2.

cdef enum:
    RANKS = 64
    WINDOW = 256
    WINDOW_PAIRS = WINDOW // 2 + 3 * RANKS
    SAVE_BITS = 42  # A time off the grid is rounded to about this many binary digits of the span.
    INDEX_BITS = 52  # A double can then hold any index.

SAVE_RESOLUTION_BITS = SAVE_BITS
MAX_STEPS = 1 << <object>INDEX_BITS

ctypedef struct Grid:
    double start
    double end
    double step
    int64_t steps
    int depth
    double scale[<int>RANKS]  # The factor of each rank's normals. It is negative on a mirrored path.
    double inherited[<int>RANKS]  # The share of its parent's increment that a node of each rank takes.


cdef inline uint64_t node_name(uint64_t rank, uint64_t index) noexcept nogil:
    return rank << RANK_SHIFT | index


cdef inline int rank_of(uint64_t node) noexcept nogil:
    return <int>(node >> RANK_SHIFT)


cdef inline int64_t index_of(uint64_t node) noexcept nogil:
    return node & (node_name(1, 0) - 1)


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


# The increment over the first part of an interval is a weighted sum of the normals on the way down to that time.
ctypedef struct Bridge:
    double fraction
    int count
    uint64_t nodes[<int>RANKS + <int>VECTOR_LANES]
    double weights[<int>RANKS]


cdef void plan_bridge(Bridge *bridge, const Grid *grid, uint64_t node, double fraction) noexcept nogil:
    """Lists the nodes and their weights for a fraction of the interval that `node` splits."""
    cdef int64_t is_right, count = 0, index = index_of(node), rank = rank_of(node)
    bridge.fraction = fraction
    while fraction > 0 and rank < RANKS - 1 and index < 1LL << RANK_SHIFT - 1:
        # The digits are as good as random, so no branch may depend on them.
        is_right = <int64_t>(2 * fraction)
        bridge.nodes[count] = node_name(rank, index)
        bridge.weights[count] = grid.scale[rank] * 2 * fabs(fraction - is_right)
        count, rank, index, fraction = count + 1, rank + 1, 2 * index + is_right, 2 * fraction - is_right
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


cdef void window_increments(
    const Grid *grid, const Noise *noise, uint64_t component, uint64_t path, int64_t first, int64_t count,
    double *out, int64_t out_stride,
) noexcept nogil:
    """Writes one path's increments over at most WINDOW steps. Its vectors run across time, which suits few paths."""
    cdef uint64_t nodes[<int>WINDOW_PAIRS]
    cdef double normals[2 * <int>WINDOW_PAIRS]
    cdef double buffers[2][<int>WINDOW + 3 * <int>VECTOR_LANES]
    cdef double *parents = buffers[0]
    cdef double *children = buffers[1]
    cdef const double *drawn[<int>RANKS]
    cdef int64_t i, low, pairs = 0, last = first + count - 1
    cdef int rank, bits
    for rank in range(grid.depth + 1):
        bits = grid.depth - max(rank - 1, 0)
        low, drawn[rank] = first >> bits + 1, &normals[2 * pairs + (first >> bits & 1)]
        for i in range((last >> bits + 1) - low + 1):
            nodes[pairs + i] = node_name(rank, 2 * (low + i))
        pairs += (last >> bits + 1) - low + 1
    # Whole vectors are read, so what follows the wanted numbers must be harmless.
    memset(&nodes[pairs], 0, VECTOR_LANES * sizeof(uint64_t))
    memset(&normals[2 * pairs], 0, VECTOR_LANES * sizeof(double))
    draw_pairs_of_path(noise, component, path, nodes, pairs, normals)
    for i in range(round_up((last >> grid.depth) - (first >> grid.depth) + 1, VECTOR_LANES)):
        parents[i] = grid.scale[0] * drawn[0][i]
    low = 0  # The wanted intervals begin at this place in `parents`.
    for rank in range(1, grid.depth + 1):
        bits = grid.depth - rank + 1
        simd.split_in_turn(parents + low, drawn[rank], grid.scale[rank], (last >> bits) - (first >> bits) + 1, children)
        parents, children, low = children, parents, first >> bits - 1 & 1
    for i in range(count):
        out[i * out_stride] = parents[low + i]


# The tree as a block of lanes walks it in step. For each component and rank it keeps three rows:
# the present increment, and the even and odd normals of the last draw.
ctypedef struct Tree:
    const Grid *grid
    const Noise *noise
    const int64_t *components
    int64_t component_count
    int64_t stride
    int64_t lanes
    double *rows
    double *zeros
    const uint64_t *paths
    uint64_t *prepared
    # For each component and depth of the bisection in tree_top.pxi, the last pair of nodes and its two rows.
    int64_t top_depth
    uint64_t *top_pairs
    double *top_rows


cdef void start_tree(
    Tree *tree, const Grid *grid, const Noise *noise, const int64_t *components, int64_t count, int64_t capacity,
    Arena *arena,
) noexcept nogil:
    tree.grid, tree.noise, tree.components, tree.component_count, tree.stride = grid, noise, components, count, capacity
    tree.rows = <double *>take(arena, 3 * count * (grid.depth + 1) * capacity, sizeof(double))
    tree.zeros = <double *>take(arena, capacity, sizeof(double))
    tree.prepared = <uint64_t *>take(arena, PREPARED_WORDS * count * capacity, sizeof(uint64_t))
    tree.top_depth = 1 + trailing_zeros(noise.top_places) if noise.top_intervals > 1 else 0
    tree.top_pairs = <uint64_t *>take(arena, count * tree.top_depth, sizeof(uint64_t))
    tree.top_rows = <double *>take(arena, 2 * count * tree.top_depth * capacity, sizeof(double))


cdef void choose_paths(Tree *tree, const uint64_t *paths, int64_t lanes) noexcept nogil:
    cdef int64_t k
    tree.paths, tree.lanes = paths, round_up(lanes, BLOCK_LANES)
    memset(tree.top_pairs, 0xff, tree.component_count * tree.top_depth * sizeof(uint64_t))
    for k in range(tree.component_count):
        simd.prepare_paths(
            tree.noise, tree.components[k], paths, tree.lanes, tree.prepared + PREPARED_WORDS * k * tree.stride
        )


cdef inline void step_increments(
    Tree *tree, uint64_t step, bint afresh, double *out, int64_t out_stride
) noexcept nogil:
    """Writes the increments of `step`. Unless `afresh`, the last call must have been for the step before."""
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
        for k in range(tree.component_count):
            rows = tree.rows + 3 * (k * (depth + 1) + rank) * stride
            if rank == 0 and tree.top_depth:
                draw_top_row(tree, k, index, rows + (1 + (index & 1)) * stride)
            elif afresh or not (index & 1 | is_right):
                draw_node_pair(tree, k, node_name(rank, index & ~1ULL), rows + stride, rows + 2 * stride)
            simd.halve(
                rows - 3 * stride if rank > 0 else tree.zeros, rows + (1 + (index & 1)) * stride, scale,
                tree.lanes, rows if rank < depth else out + k * out_stride,
            )
