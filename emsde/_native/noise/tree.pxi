# The increments of whole steps: for one path over a window of steps, or for a block of lanes step by step.
#
# From noise/grid: Bridge, Grid, RANKS, WINDOW, WINDOW_NODES, index_of, node_name, rank_of
# From noise/normals: draw_groups_of_path, plan_top

cdef void window_increments(
    const Grid *grid, const Noise *noise, uint64_t component, uint64_t path, int64_t first, int64_t count,
    double *out, int64_t out_stride,
) noexcept nogil:
    """Writes one path's increments over at most WINDOW steps. Its vectors run across time, which suits few paths."""
    cdef uint64_t nodes[<int>WINDOW_NODES]
    cdef double normals[<int>WINDOW_NODES]
    cdef double buffers[2][<int>WINDOW + 3 * <int>VECTOR_LANES]
    cdef double *parents = buffers[0]
    cdef double *children = buffers[1]
    cdef const double *drawn[<int>RANKS]
    cdef int64_t i, low, groups = 0, last = first + count - 1
    cdef int rank, bits, group_bits = noise.laws.group_bits
    for rank in range(grid.depth + 1):
        bits = grid.depth - max(rank - 1, 0)
        low = first >> bits + group_bits
        drawn[rank] = &normals[(groups - low) * (1 << group_bits) + (first >> bits)]
        for i in range(low, (last >> bits + group_bits) + 1):
            nodes[groups] = node_name(rank, i << group_bits)
            groups += 1
    # Whole vectors are read, so what follows the wanted numbers must be harmless.
    memset(&nodes[groups], 0, VECTOR_LANES * sizeof(uint64_t))
    memset(&normals[groups << group_bits], 0, VECTOR_LANES * sizeof(double))
    draw_groups_of_path(noise, component, path, nodes, groups, normals)
    for i in range(round_up((last >> grid.depth) - (first >> grid.depth) + 1, VECTOR_LANES)):
        parents[i] = grid.scale[0] * drawn[0][i]
    low = 0  # The wanted intervals begin at this place in `parents`.
    for rank in range(1, grid.depth + 1):
        bits = grid.depth - rank + 1
        simd.split_in_turn(parents + low, drawn[rank], grid.scale[rank], (last >> bits) - (first >> bits) + 1, children)
        parents, children, low = children, parents, first >> bits - 1 & 1
    for i in range(count):
        out[i * out_stride] = parents[low + i]


# The tree as a block of lanes walks it in step. For each component and rank it keeps the right half of the
# interval that was split last, and then the normals of the last group that was drawn. Each is a row.
ctypedef struct Tree:
    const Grid *grid
    const Noise *noise
    const int64_t *components
    int64_t component_count
    int64_t stride
    int64_t lanes
    int64_t group
    double *rows
    double *zeros
    const uint64_t *paths
    uint64_t *prepared
    # For each component and depth of the bisection in normals.pxi, the last group of nodes and its rows.
    int64_t top_depth
    uint64_t *top_groups
    double *top_rows


cdef void start_tree(
    Tree *tree, const Grid *grid, const Noise *noise, const int64_t *components, int64_t count, int64_t capacity,
    Arena *arena,
) noexcept nogil:
    tree.grid, tree.noise, tree.components, tree.component_count, tree.stride = grid, noise, components, count, capacity
    tree.group = 1 << noise.laws.group_bits
    tree.rows = numbers(arena, (1 + tree.group) * count * (grid.depth + 1) * capacity)
    tree.zeros = numbers(arena, capacity)
    tree.prepared = <uint64_t *>take(arena, PREPARED_WORDS * count * capacity, sizeof(uint64_t))
    tree.top_depth = 1 + trailing_zeros(noise.top_places) if noise.top_intervals > 1 else 0
    tree.top_groups = <uint64_t *>take(arena, count * tree.top_depth, sizeof(uint64_t))
    tree.top_rows = numbers(arena, tree.group * count * tree.top_depth * capacity)


cdef void choose_paths(Tree *tree, const uint64_t *paths, int64_t lanes) noexcept nogil:
    cdef int64_t k
    tree.paths, tree.lanes = paths, round_up(lanes, BLOCK_LANES)
    memset(tree.top_groups, 0xff, tree.component_count * tree.top_depth * sizeof(uint64_t))
    for k in range(tree.component_count):
        simd.prepare_paths(
            tree.noise, tree.components[k], paths, tree.lanes, tree.prepared + PREPARED_WORDS * k * tree.stride
        )


cdef inline void draw_group(const Tree *tree, int64_t k, uint64_t node, double *rows) noexcept nogil:
    """For all the lanes and the component k, the normals of the group that begins with the node."""
    cdef const Noise *noise = tree.noise
    cdef uint64_t stream = tree.components[k]
    cdef int dimension, place, places = <int>tree.group, rank = rank_of(node)
    cdef bint is_quasi = noise.is_quasi and emsde_sobol_dimension(noise, stream, node) >= 0
    if is_quasi:
        # The first ranks may have fewer nodes than a group.
        places = <int>min(places, (noise.top_places << max(rank - 1, 0)) - index_of(node))
    if not is_quasi or emsde_sobol_dimension(noise, stream, node + places - 1) < 0:
        noise.laws.groups(
            noise, stream, tree.paths, tree.prepared + PREPARED_WORDS * k * tree.stride, node, tree.lanes, rows,
            tree.stride,
        )
    for place in range(places if is_quasi else 0):
        dimension = emsde_sobol_dimension(noise, stream, node + place)
        if dimension >= 0:
            simd.quasi_normals(noise, tree.paths, &dimension, 0, tree.lanes, rows + place * tree.stride)


cdef void draw_top_row(Tree *tree, int64_t k, int64_t interval, double *out) noexcept nogil:
    """Writes `top_normal` for all the lanes. Each depth of the bisection keeps the group that it drew last."""
    cdef Bridge plan
    cdef int64_t depth, place, lane
    cdef uint64_t first
    cdef double *rows
    plan_top(&plan, tree.noise.top_intervals, interval)
    memset(out, 0, tree.lanes * sizeof(double))
    for depth in range(plan.count):
        place, first = k * tree.top_depth + depth, plan.nodes[depth] & -tree.group
        rows = tree.top_rows + tree.group * place * tree.stride
        if tree.top_groups[place] != first:
            tree.top_groups[place] = first
            draw_group(tree, k, first, rows)
        rows += (plan.nodes[depth] - first) * tree.stride
        for lane in range(tree.lanes):
            out[lane] += plan.weights[depth] * rows[lane]


cdef inline void step_increments(
    Tree *tree, uint64_t step, bint afresh, double *out, int64_t out_stride
) noexcept nogil:
    """Writes the increments of `step`. Unless `afresh`, the last call must have been for the step before.

    The step begins the right half of an earlier split, or a new interval. That is halved down to the step's length.
    """
    cdef int rank, depth = tree.grid.depth
    cdef int highest = 0 if afresh else depth - trailing_zeros(step | 1ULL << depth)
    cdef int64_t k, stride = tree.stride, size = (1 + tree.group) * stride
    cdef uint64_t index, place
    cdef const double *whole
    cdef double *rows
    cdef double *normals
    for k in range(tree.component_count):
        whole = tree.rows + (k * (depth + 1) + highest) * size
        for rank in range(highest + (highest > 0), depth + 1):
            rows, index = tree.rows + (k * (depth + 1) + rank) * size, step >> depth - max(rank - 1, 0)
            place = index & tree.group - 1
            normals = rows + (1 + place) * stride
            if rank == 0 and tree.top_depth:
                draw_top_row(tree, k, index, normals)
            elif afresh or place == 0:
                draw_group(tree, k, node_name(rank, index - place), rows + stride)
            simd.halve(whole if rank else tree.zeros, normals, tree.grid.scale[rank], tree.lanes, out, rows)
            whole = rows if rank > 0 and step >> depth - rank & 1 else out
        if whole != out:
            memcpy(out, whole, tree.lanes * sizeof(double))
        out += out_stride
