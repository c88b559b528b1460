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
    # Each rank may add two groups at the ends of a window, and whole vectors of groups are drawn.
    WINDOW_NODES = WINDOW + LARGEST_GROUP * (2 * RANKS + 2 * VECTOR_LANES)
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


# A weighted sum of the normals of some nodes, such as the increment over the first part of an interval.
ctypedef struct Bridge:
    double fraction
    int count
    uint64_t nodes[<int>RANKS + <int>VECTOR_LANES]
    double weights[<int>RANKS]
