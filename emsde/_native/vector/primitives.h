/* What the Cython loops ask of an instruction set. kernels.h implements it once for all. */
#ifndef EMSDE_PRIMITIVES_H
#define EMSDE_PRIMITIVES_H

#include <stdint.h>

#if defined(__GNUC__) && defined(__x86_64__) && !defined(EMSDE_PORTABLE)
#define EMSDE_X86 1
#endif

/* Rows are padded to whole vectors of the widest set; a wide run takes whole blocks. */
enum { VECTOR_LANES = 8, BLOCK_LANES = 64 };

/* The tape's instructions, with a letter for each operand:
   r  a row that is read        w  a row that is written      s  one number for all lanes
   j  a place in the tape       n  a plain integer; after s, a table's length
   Those before OP_end act on the accumulator (interpreter.h); the rest steer (machine.pxi). */
#define INSTRUCTIONS(X) \
    X(load, "r") X(load_scalar, "s") X(store, "w") \
    X(add, "r") X(add_scalar, "s") X(subtract, "r") X(subtract_scalar, "s") \
    X(subtract_from, "r") X(subtract_from_scalar, "s") \
    X(multiply, "r") X(multiply_scalar, "s") X(divide, "r") X(divide_into, "r") \
    X(add_product, "rr") X(add_product_scalar, "sr") \
    X(subtract_product, "rr") X(subtract_product_scalar, "sr") \
    X(add_rounded_product, "rr") X(add_rounded_product_scalar, "sr") \
    X(multiply_add, "rr") X(multiply_add_scalar, "sr") \
    X(less, "r") X(less_equal, "r") X(greater, "r") X(greater_equal, "r") X(equal, "r") \
    X(add_less, "rr") X(add_less_equal, "rr") \
    X(select, "rr") X(select_less, "rrr") X(select_less_equal, "rrr") \
    X(select_greater, "rrr") X(select_greater_equal, "rrr") \
    X(minimum, "r") X(maximum, "r") \
    X(negative, "") X(absolute, "") X(square, "") X(sqrt, "") X(floor, "") X(logical_not, "") \
    X(exp, "") X(log, "") X(sin, "") X(cos, "") X(tanh, "") X(power, "r") \
    X(tan, "") X(arcsin, "") X(arccos, "") X(arctan, "") X(sinh, "") X(cosh, "") X(arcsinh, "") \
    X(expm1, "") X(log1p, "") X(log2, "") X(log10, "") X(cbrt, "") \
    X(erf, "") X(erfc, "") X(arctan2, "r") X(fmod, "r") \
    X(search, "sn") X(take, "sn") \
    X(end, "") X(on_rows, "") X(on_scalars, "") \
    X(skip_if_none, "rj") X(skip_if_zero, "sj") X(repeat, "sjn") \
    X(pack, "rj") X(swap_in, "w") X(swap_back, "w") X(unpack, "") \
    X(call, "rwn") X(exponential, "wrn") X(normal, "wrn") X(bridge, "wrn") \
    X(midpoint, "wrn") X(first_half_exponential, "wrn") X(second_half_exponential, "wrn")

#define AS_OPCODE(name, operands) OP_##name,
enum { INSTRUCTIONS(AS_OPCODE) OPCODE_COUNT };

typedef struct { int32_t opcode, operand[3]; } Instruction;
typedef struct { const char *name, *operands; } Signature;

/* A node of the Brownian tree has its rank in the high bits and its index in the low bits. See brownian.pxi. */
enum { RANK_SHIFT = 57 };

/* Lanes that each walk the tree at their own pace. Each array has an entry for each lane. */
typedef struct {
    int64_t lanes;
    double start, end, step, steps; /* the coarse grid */
    int64_t coarse_rank, halvings;
    const double *density;  /* The steps per unit of time that the lane asks for. */
    double *lengths, *ends; /* The length and the end time of the lane's next step. */
    uint64_t *nodes;        /* The node that would split the lane's present interval. */
    uint64_t *ancestors;    /* What `nodes` held before the last call of `deepen`. */
    int64_t *splits;        /* How often that call split the interval. */
    int64_t *tops;          /* The place on the stack that holds the interval's increment. */
} Walk;

typedef struct Generator Generator;

/* One seed's random numbers, of one kind. */
typedef struct {
    const Generator *generator;
    uint64_t key;
} Noise;

/* A kind of noise. Each of its numbers is a function of the key, a stream, a path and a node alone.
   Arrays hold `count` values, and are padded to a multiple of VECTOR_LANES. */
struct Generator {
    /* The raw bits for one counter, which the tests compare with published answers. */
    void (*block)(uint64_t key, uint64_t node_pair, uint64_t path, uint64_t words[2]);
    /* Does the work of `normal_pairs` that is the same at every node, into PREPARED_WORDS words for each path. */
    void (*prepare)(const Noise *noise, uint64_t stream, const uint64_t *paths, int64_t count, uint64_t *prepared);
    /* The normals of whole blocks of paths, at one even node and at the next. */
    void (*normal_pairs)(const Noise *noise, uint64_t stream, const uint64_t *paths, const uint64_t *prepared,
                         uint64_t node, int64_t count, double *even, double *odd);
    /* In these two, each lane has its own node. */
    void (*normals)(const Noise *noise, uint64_t stream, const uint64_t *paths, const uint64_t *nodes, int64_t count,
                    double *out);
    void (*exponentials)(const Noise *noise, uint64_t stream, const uint64_t *paths, const uint64_t *nodes,
                         int64_t count, double *out);
};

enum { PREPARED_WORDS = 3 };

typedef struct {
    const char *name;
    /* Runs up to the next steering instruction, and returns that. */
    const Instruction *(*run)(const Instruction *code, double *memory, int64_t lanes);
    int (*any)(const double *row, int64_t count);
    /* Lists the lanes that are not zero, and returns their number. */
    int64_t (*nonzero)(const double *row, int64_t count, int64_t *lanes);
    /* Sets out = parent / 2 + scale * normal, for whole blocks. */
    void (*halve)(const double *parent, const double *normal, double scale, int64_t count, double *out);
    void (*deepen)(const Walk *walk);
    int (*move_on)(const Walk *walk);
    Generator philox;
} Primitives;

static inline int trailing_zeros(uint64_t nonzero) {
#if defined(__GNUC__)
    return __builtin_ctzll(nonzero);
#else
    int zeros = 0;
    for (; !(nonzero & 1); nonzero >>= 1) zeros++;
    return zeros;
#endif
}

extern const Signature emsde_signatures[OPCODE_COUNT];
extern const Primitives emsde_baseline, emsde_avx2, emsde_avx512;

/* The best of baseline (0), AVX2 (1) and AVX-512 (2) that the CPU has, up to `cap`. */
const Primitives *emsde_choose_primitives(int cap);
double emsde_seconds(void);

#endif
