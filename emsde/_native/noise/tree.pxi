# The increments of whole steps: for one path over a window of steps, or for a block of lanes step by step.
#
# From noise/grid: Bridge, Grid, RANKS, WINDOW, WINDOW_PAIRS, node_name, rank_of
# From noise/normals: draw_pairs_of_path, plan_top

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
    # For each component and depth of the bisection in normals.pxi, the last pair of nodes and its two rows.
    int64_t top_depth
    uint64_t *top_pairs
    double *top_rows


cdef void start_tree(
    Tree *tree, const Grid *grid, const Noise *noise, const int64_t *components, int64_t count, int64_t capacity,
    Arena *arena,
) noexcept nogil:
    tree.grid, tree.noise, tree.components, tree.component_count, tree.stride = grid, noise, components, count, capacity
    tree.rows = numbers(arena, 3 * count * (grid.depth + 1) * capacity)
    tree.zeros = numbers(arena, capacity)
    tree.prepared = <uint64_t *>take(arena, PREPARED_WORDS * count * capacity, sizeof(uint64_t))
    tree.top_depth = 1 + trailing_zeros(noise.top_places) if noise.top_intervals > 1 else 0
    tree.top_pairs = <uint64_t *>take(arena, count * tree.top_depth, sizeof(uint64_t))
    tree.top_rows = numbers(arena, 2 * count * tree.top_depth * capacity)


cdef void choose_paths(Tree *tree, const uint64_t *paths, int64_t lanes) noexcept nogil:
    cdef int64_t k
    tree.paths, tree.lanes = paths, round_up(lanes, BLOCK_LANES)
    memset(tree.top_pairs, 0xff, tree.component_count * tree.top_depth * sizeof(uint64_t))
    for k in range(tree.component_count):
        simd.prepare_paths(
            tree.noise, tree.components[k], paths, tree.lanes, tree.prepared + PREPARED_WORDS * k * tree.stride
        )


cdef inline void draw_node_pair(const Tree *tree, int64_t k, uint64_t node, double *even, double *odd) noexcept nogil:
    """For all the lanes and the component k, the normals of an even node and of the next."""
    cdef uint64_t stream = tree.components[k]
    cdef int dimensions[2]
    dimensions[0] = dimensions[1] = -1
    if tree.noise.is_quasi:
        dimensions[0] = emsde_sobol_dimension(tree.noise, stream, node)
        dimensions[1] = emsde_sobol_dimension(tree.noise, stream, node + 1)
    if dimensions[1] < 0:
        simd.normal_pairs(
            tree.noise, stream, tree.paths, tree.prepared + PREPARED_WORDS * k * tree.stride, node, tree.lanes,
            even, odd,
        )
    elif rank_of(node) > 1 or tree.noise.top_intervals > 1:
        # Over a single interval, the first two ranks have no odd node.
        simd.quasi_normals(tree.noise, tree.paths, &dimensions[1], 0, tree.lanes, odd)
    if dimensions[0] >= 0:
        simd.quasi_normals(tree.noise, tree.paths, &dimensions[0], 0, tree.lanes, even)


cdef void draw_top_row(Tree *tree, int64_t k, int64_t interval, double *out) noexcept nogil:
    """Writes `top_normal` for all the lanes. Each depth of the bisection keeps the pair of nodes that it drew last."""
    cdef Bridge plan
    cdef int64_t depth, place, lane
    cdef uint64_t pair
    cdef double *rows
    plan_top(&plan, tree.noise.top_intervals, interval)
    memset(out, 0, tree.lanes * sizeof(double))
    for depth in range(plan.count):
        place, pair = k * tree.top_depth + depth, plan.nodes[depth] & ~1ULL
        rows = tree.top_rows + 2 * place * tree.stride
        if tree.top_pairs[place] != pair:
            tree.top_pairs[place] = pair
            draw_node_pair(tree, k, pair, rows, rows + tree.stride)
        rows += (plan.nodes[depth] & 1) * tree.stride
        for lane in range(tree.lanes):
            out[lane] += plan.weights[depth] * rows[lane]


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
