/* What the Cython loops ask of an instruction set. kernels.h implements it once for all. */
#ifndef EMSDE_PRIMITIVES_H
#define EMSDE_PRIMITIVES_H

#include <stdint.h>

#if defined(__GNUC__) && defined(__x86_64__) && !defined(EMSDE_PORTABLE)
#define EMSDE_X86 1
#elif defined(__GNUC__) && defined(__AARCH64EL__) && !defined(EMSDE_PORTABLE)
#define EMSDE_ARM 1
#endif

/* Rows are padded to whole vectors of the widest set; a wide run takes whole blocks. */
enum { VECTOR_LANES = 8, BLOCK_LANES = 64 };

/* The tape's instructions, with a letter for each operand:
   r  a row that is read        w  a row that is written      s  one number for all lanes
   j  a place in the tape       n  a plain integer; after s, a table's length
   Those before OP_end act on the accumulator (interpreter.h); the rest steer (interpreter.pxi). */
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
    X(midpoint, "wrn") X(first_half_exponential, "wrn") X(second_half_exponential, "wrn") \
    X(indexed_normal, "wrn") X(indexed_exponential, "wrn") X(path, "wrn") X(record, "wrn")

#define AS_OPCODE(name, operands) OP_##name,
enum { INSTRUCTIONS(AS_OPCODE) OPCODE_COUNT };

typedef struct { int32_t opcode, operand[3]; } Instruction;
typedef struct { const char *name, *operands; } Signature;

/* A node of the Brownian tree has its rank in the high bits and its index in the low bits. See noise/grid.pxi. */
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

/* The splits that all lanes need in one turn. A split comes after the one that makes its parent. */
typedef struct {
    uint64_t *paths, *nodes;
    /* High bits: the split's place on the stack. Low bits: how many splits the lane needs, counting this one. */
    uint64_t *requests;
} Splits;

enum { PLACE_SHIFT = 8, SPLITS_LEFT = (1 << PLACE_SHIFT) - 1 };

/* A cipher's two words for one counter. */
typedef void (*Redraw)(uint64_t key, uint64_t node, uint64_t path, uint64_t words[2]);

/* A source of random bits. For a key, a path and the nodes 2i and 2i + 1, it gives an even and an odd word. */
typedef struct {
    /* Does the work of `at_one_pair` that is the same at every node, into PREPARED_WORDS words for each path.
       It may be NULL. */
    void (*prepare)(uint64_t key, const uint64_t *paths, int64_t count, uint64_t *prepared);
    /* For whole blocks of paths, all at the pair i. */
    void (*at_one_pair)(uint64_t key, const uint64_t *paths, const uint64_t *prepared, uint64_t i, int count,
                        uint64_t *even, uint64_t *odd);
    /* For paths that are each at the pair of their own node. */
    void (*at_own_pairs)(uint64_t key, const uint64_t *paths, const uint64_t *nodes, int count, uint64_t *even,
                         uint64_t *odd);
    Redraw redraw;
} Cipher;

enum { PREPARED_WORDS = 3 };

typedef struct Noise Noise;

/* One way to turn a cipher's words into normals and exponentials. One block gives a group of neighbouring nodes. */
typedef struct {
    int group_bits; /* A group has 2^group_bits nodes. */
    int is_single;  /* Whether normals have single precision. */
    /* The normals of whole blocks of prepared paths, in a row for each node of the group that begins with `node`. */
    void (*groups)(const Noise *noise, uint64_t stream, const uint64_t *paths, const uint64_t *prepared, uint64_t node,
                   int64_t count, double *rows, int64_t stride);
    /* Here and in `exponentials`, each lane has its own node. */
    void (*normals)(const Noise *noise, uint64_t stream, const uint64_t *paths, const uint64_t *nodes, int64_t count,
                    double *out);
    /* For each of the nodes in turn, the normals of the group that it begins. */
    void (*normals_of_path)(const Noise *noise, uint64_t stream, uint64_t path, const uint64_t *nodes, int64_t count,
                            double *out);
    void (*exponentials)(const Noise *noise, uint64_t stream, const uint64_t *paths, const uint64_t *nodes,
                         int64_t count, double *out);
} Laws;

enum { LARGEST_GROUP = 4 };

/* One seed's random numbers. Each is a function of the key, a stream, a path and a node alone. */
struct Noise {
    const Cipher *cipher;
    const Laws *laws;
    uint64_t key;
    /* Whether the top of the tree has Sobol points. Paths take turns among 2^replicate_bits scrambles of those. */
    int is_quasi, replicate_bits;
    /* Whether paths take those points in a random order. Two runs in one order are dependent, however scrambled. */
    int is_shuffled;
    /* The number of intervals made by bisection (1 if there are none), and that number rounded up to a power of 2. */
    int64_t top_intervals, top_places;
};

/* One way to compute ARS. All give the same bits. `block` lets the tests use the published number of rounds. */
typedef struct {
    const char *name;
    void (*block)(int rounds, const uint64_t key[2], const uint64_t counter[2], uint64_t words[2]);
    Cipher cipher;
} Ars;

enum { ARS_ROUNDS = 7, ARS_MOST_ROUNDS = 10, ARS_VERSIONS = 3 };

/* Arrays hold `count` values, and are padded to a multiple of VECTOR_LANES. */
typedef struct {
    const char *name;
    /* Runs up to the next steering instruction, and returns that. */
    const Instruction *(*run)(const Instruction *code, double *memory, int64_t lanes);
    /* These two do one of the long operations on a row, in place. */
    void (*apply_to_row)(int opcode, double *values, double *operand, int count);
    void (*look_up)(int opcode, double *values, const double *table, int64_t length, int count);
    int (*any)(const double *row, int64_t count);
    /* Lists the lanes that are not zero, and returns their number. */
    int64_t (*nonzero)(const double *row, int64_t count, int64_t *lanes);
    /* Sets left and right to parent / 2 +- scale * normal, for whole blocks. */
    void (*halve)(const double *parent, const double *normal, double scale, int64_t count, double *left, double *right);
    void (*split_in_turn)(const double *parents, const double *normals, double scale, int64_t count, double *halves);
    void (*deepen)(const Walk *walk);
    int64_t (*list_splits)(const Walk *walk, const uint64_t *paths, const Splits *list);
    int (*move_on)(const Walk *walk);
    void (*prepare_paths)(const Noise *noise, uint64_t stream, const uint64_t *paths, int64_t count, uint64_t *prepared);
    /* Lane i is at the Sobol dimension dimensions[i * dimension_step], where the step is 0 or 1. */
    void (*quasi_normals)(const Noise *noise, const uint64_t *paths, const int *dimensions, int dimension_step,
                          int64_t count, double *out);
    Laws ziggurat, box_muller;
    Cipher philox, fast_philox;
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

extern const Ars emsde_ars_portable, emsde_ars_aesni, emsde_ars_vaes, emsde_ars_arm;
void emsde_build_aes_tables(void);
/* Lists the versions of ARS that the CPU can run up to `cap`, with the fastest last. Returns their number. */
int emsde_list_ars(int cap, const Ars *versions[ARS_VERSIONS]);

double emsde_seconds(void);

#endif
