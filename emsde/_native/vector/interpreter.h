/* The tape's arithmetic. The running value stays in an accumulator of several vector registers,
   so a chain of operations pays one dispatch each and no memory traffic. */

/* The accumulator takes half of the vector registers, of which AVX-512 has 32 and the others 16. */
enum { STRIP_VECTORS = WIDTH == 8 ? 16 : 8, STRIP_LANES = STRIP_VECTORS * WIDTH };

#define EACH UNROLL for (int v = 0; v < (lanes + WIDTH - 1) / WIDTH; v++)
/* A single lane is loaded as a number, because a vector load of a number that was just stored would stall. */
#define ROW(k) (lanes == 1 ? splat(rows[at->operand[k]]) : load(operand(rows, at, k) + v * WIDTH))
#define SCALAR splat(memory[at->operand[0]])
#define OPERATION(name, value) case OP_##name: EACH { vec x = accumulator[v]; (void)x; accumulator[v] = value; } break;

/* The empty assembly hides the sum from the compiler. It would otherwise use indexed addresses,
   which cost Intel cores a further micro-op each. */
INLINE double *operand(double *rows, const Instruction *at, int k) {
    double *row = rows + at->operand[k];
#if defined(__GNUC__)
    __asm__("" : "+r"(row));
#endif
    return row;
}

INLINE const Instruction *run_strip(const Instruction *at, const double *memory, double *rows, const int lanes) {
    vec accumulator[STRIP_VECTORS];
    double spilled[STRIP_VECTORS * WIDTH];
    EACH accumulator[v] = splat(0);
    for (;; at++) {
        switch (at->opcode) {
            OPERATION(load, ROW(0))
            OPERATION(load_scalar, SCALAR)
            OPERATION(add, x + ROW(0))
            OPERATION(add_scalar, x + SCALAR)
            OPERATION(subtract, x - ROW(0))
            OPERATION(subtract_scalar, x - SCALAR)
            OPERATION(subtract_from, ROW(0) - x)
            OPERATION(subtract_from_scalar, SCALAR - x)
            OPERATION(multiply, x * ROW(0))
            OPERATION(multiply_scalar, x * SCALAR)
            OPERATION(divide, x / ROW(0))
            OPERATION(divide_into, ROW(0) / x)
            OPERATION(add_product, fused(ROW(0), ROW(1), x))
            OPERATION(add_product_scalar, fused(SCALAR, ROW(1), x))
            OPERATION(subtract_product, fused(-ROW(0), ROW(1), x))
            OPERATION(subtract_product_scalar, fused(-SCALAR, ROW(1), x))
            OPERATION(add_rounded_product, x + ROW(0) * ROW(1))
            OPERATION(add_rounded_product_scalar, x + SCALAR * ROW(1))
            OPERATION(multiply_add, fused(x, ROW(0), ROW(1)))
            OPERATION(multiply_add_scalar, fused(x, SCALAR, ROW(1)))
            OPERATION(less, truth(less(x, ROW(0))))
            OPERATION(less_equal, truth(less_equal(x, ROW(0))))
            OPERATION(greater, truth(less(ROW(0), x)))
            OPERATION(greater_equal, truth(less_equal(ROW(0), x)))
            OPERATION(equal, truth(equal(x, ROW(0))))
            OPERATION(add_less, count_if(less(ROW(0), ROW(1)), x))
            OPERATION(add_less_equal, count_if(less_equal(ROW(0), ROW(1)), x))
            OPERATION(select, pick(equal(x, splat(0)), ROW(1), ROW(0)))
            OPERATION(select_less, pick(less(x, ROW(0)), ROW(1), ROW(2)))
            OPERATION(select_less_equal, pick(less_equal(x, ROW(0)), ROW(1), ROW(2)))
            OPERATION(select_greater, pick(less(ROW(0), x), ROW(1), ROW(2)))
            OPERATION(select_greater_equal, pick(less_equal(ROW(0), x), ROW(1), ROW(2)))
            OPERATION(minimum, minimum(x, ROW(0)))
            OPERATION(maximum, maximum(x, ROW(0)))
            OPERATION(negative, -x)
            OPERATION(absolute, absolute(x))
            OPERATION(square, x * x)
            OPERATION(sqrt, root(x))
            OPERATION(logical_not, truth(equal(x, splat(0))))
        case OP_store: {
            double *row = operand(rows, at, 0);
            if (lanes == 1) *row = first_lane(accumulator[0]);
            else EACH store(row + v * WIDTH, accumulator[v]);
            break;
        }
        default:
            if (at->opcode >= OP_end) return at;
            EACH store(spilled + v * WIDTH, accumulator[v]);
            if (at->opcode >= OP_search) look_up(at->opcode, spilled, memory + at->operand[0], at->operand[1], lanes);
            else apply_function(at->opcode, spilled, rows + at->operand[0], lanes);
            EACH accumulator[v] = load(spilled + v * WIDTH);
        }
    }
}

NOINLINE const Instruction *run_many(const Instruction *code, double *memory, int64_t lanes) {
    const Instruction *next = code;
    for (int64_t i = 0; i < lanes;) {
        if (lanes - i <= VECTOR_LANES) next = run_strip(code, memory, memory + i, WIDTH), i += WIDTH;
        else if (2 * (lanes - i) <= STRIP_LANES)
            next = run_strip(code, memory, memory + i, STRIP_LANES / 2), i += STRIP_LANES / 2;
        else next = run_strip(code, memory, memory + i, STRIP_LANES), i += STRIP_LANES;
    }
    return next;
}

static const Instruction *run(const Instruction *code, double *memory, int64_t lanes) {
    if (code->opcode >= OP_end) return code;
    return lanes == 1 ? run_strip(code, memory, memory, 1) : run_many(code, memory, lanes);
}

static int any(const double *row, int64_t count) {
    bits found = splat_bits(0);
    int64_t i = 0;
    for (; i + BLOCK_LANES <= count; i += BLOCK_LANES) {
        UNROLL for (int k = 0; k < BLOCK_LANES; k += WIDTH) found |= as_bits(load(row + i + k));
    }
    for (; i + WIDTH <= count; i += WIDTH) found |= as_bits(load(row + i));
    for (; i < count; i++)
        if (row[i] != 0) return 1;
    return lanes_of(equal(as_vec(found), splat(0))) != ALL_LANES;
}

static int64_t nonzero(const double *row, int64_t count, int64_t *lanes) {
    int64_t found = 0, block = 0;
    for (; block + BLOCK_LANES <= count; block += BLOCK_LANES) {
        uint64_t zeros = 0;
        UNROLL for (int i = 0; i < BLOCK_LANES; i += WIDTH)
            zeros |= (uint64_t)lanes_of(equal(load(row + block + i), splat(0))) << i;
        if (!~zeros) continue;
        UNROLL for (int i = 0; i < BLOCK_LANES; i += WIDTH) {
            unsigned set = ~zeros >> i & ALL_LANES;
            store_chosen((uint64_t *)lanes + found, set, lane_numbers() + (uint64_t)(block + i));
            found += count_lanes(set);
        }
    }
    for (; block < count; block++) lanes[found] = block, found += row[block] != 0;
    return found;
}
