/* Philox4x32-10 across lanes, and the normals and exponentials made from it.
   The counter's words are: node pair (low), path (high), path (low), node pair (high). In that
   order the first two rounds split into a part for the path and a part for the node. */
#include "ziggurat.h"

/* Enough independent blocks to hide the multiplier's latency, and few enough for the registers. */
enum { CHAINS = WIDTH == 8 ? 4 : 2, GROUP = CHAINS * WIDTH };

/* Each 32-bit word sits in the low half of a lane. The high half is ignored. */
typedef struct { bits c0, c1, c2, c3; } Counter;
typedef struct { bits low[PHILOX_ROUNDS], high[PHILOX_ROUNDS]; } RoundKeys;

INLINE void expand_key(uint64_t key, RoundKeys *keys) {
    bits low = splat_bits(key), high = splat_bits(key >> 32);
    UNROLL for (int round = 0; round < PHILOX_ROUNDS; round++, low += PHILOX_W0, high += PHILOX_W1)
        keys->low[round] = low, keys->high[round] = high;
}

INLINE Counter counter_of(bits node_pair, bits path) {
    Counter counter = {node_pair, high_half(path), path, high_half(node_pair)};
    return counter;
}

/* Leaves the block's two 64-bit words in c0 and c2. */
INLINE void philox_rounds(const RoundKeys *keys, Counter *counters, const int chains, const int first_round) {
    UNROLL for (int round = first_round; round < PHILOX_ROUNDS; round++) {
        UNROLL for (int chain = 0; chain < chains; chain++) {
            Counter *c = counters + chain;
            bits p = multiply_halves(c->c0, splat_bits(PHILOX_M0)), q = multiply_halves(c->c2, splat_bits(PHILOX_M1));
            if (round < PHILOX_ROUNDS - 1) {
                c->c0 = high_half(q) ^ c->c1 ^ keys->low[round], c->c1 = q;
                c->c2 = high_half(p) ^ c->c3 ^ keys->high[round], c->c3 = p;
            } else {
                c->c0 = q ^ (c->c1 ^ keys->low[round]) << 32;
                c->c2 = p ^ (c->c3 ^ keys->high[round]) << 32;
            }
        }
    }
}

static void philox(uint64_t key, uint64_t node_pair, uint64_t path, uint64_t words[2]) {
    RoundKeys keys;
    Counter counter = counter_of(splat_bits(node_pair), splat_bits(path));
    expand_key(key, &keys);
    philox_rounds(&keys, &counter, 1, 0);
    memcpy(words, &counter.c0, 8), memcpy(words + 1, &counter.c2, 8);
}

/* Up to a block of normals from their words. Lane i is at node `base`, plus nodes[i] if that is given. */
INLINE void ziggurat(const uint64_t *words, const int count, uint64_t key, const uint64_t *paths, uint64_t base,
                     const uint64_t *nodes, double *out) {
    uint64_t common = count < BLOCK_LANES ? UINT64_MAX << count : 0;
    UNROLL for (int i = 0; i < count; i += WIDTH) {
        bits word = load_bits(words + i), layer = gather(emsde_layers, word & (LAYERS - 1));
        vec x = signed_value(word) * as_vec(layer);
        store(out + i, x);
        common |= (uint64_t)lanes_of(less(absolute(x), as_vec(layer << 32))) << i;
    }
    for (uint64_t rare = ~common; rare; rare &= rare - 1) {
        int i = trailing_zeros(rare);
        out[i] = emsde_rare_normal(key, paths[i], base + (nodes ? nodes[i] : 0), words[i]);
    }
}

static void mix_paths(uint64_t key, const uint64_t *paths, int64_t count, uint64_t *mixed) {
    for (int64_t i = 0; i < count; i += WIDTH, mixed += 3 * WIDTH) {
        bits path = load_bits(paths + i), q = multiply_halves(path, splat_bits(PHILOX_M1));
        bits p = multiply_halves(high_half(q) ^ high_half(path) ^ key, splat_bits(PHILOX_M0));
        store_bits(mixed, q ^ (key + PHILOX_W0));
        store_bits(mixed + WIDTH, high_half(p) ^ ((key >> 32) + PHILOX_W1));
        store_bits(mixed + 2 * WIDTH, p);
    }
}

static void normal_pairs(uint64_t key, const uint64_t *paths, const uint64_t *mixed, uint64_t node, int64_t count,
                         double *even, double *odd) {
    uint64_t p = (node >> 1 & LOW_HALF) * PHILOX_M0, q = ((p ^ node >> 1 ^ key) >> 32) * PHILOX_M1;
    ALIGNED uint64_t words[2][BLOCK_LANES];
    RoundKeys keys;
    expand_key(key, &keys);
    for (int64_t block = 0; block < count; block += BLOCK_LANES) {
        for (int group = 0; group < BLOCK_LANES; group += GROUP) {
            Counter counters[CHAINS];
            UNROLL for (int c = 0; c < CHAINS; c++, mixed += 3 * WIDTH) {
                Counter after_two_rounds = {load_bits(mixed) ^ q >> 32, splat_bits(q), load_bits(mixed + WIDTH) ^ p,
                                            load_bits(mixed + 2 * WIDTH)};
                counters[c] = after_two_rounds;
            }
            philox_rounds(&keys, counters, CHAINS, 2);
            UNROLL for (int c = 0; c < CHAINS; c++) {
                store_bits(words[0] + group + c * WIDTH, counters[c].c0);
                store_bits(words[1] + group + c * WIDTH, counters[c].c2);
            }
        }
        ziggurat(words[0], BLOCK_LANES, key, paths + block, node, NULL, even + block);
        ziggurat(words[1], BLOCK_LANES, key, paths + block, node + 1, NULL, odd + block);
    }
}

INLINE void draw_group(const RoundKeys *keys, const uint64_t *paths, const uint64_t *nodes, uint64_t *words,
                       const int chains) {
    Counter counters[CHAINS];
    UNROLL for (int c = 0; c < chains; c++)
        counters[c] = counter_of(load_bits(nodes + c * WIDTH) >> 1, load_bits(paths + c * WIDTH));
    philox_rounds(keys, counters, chains, 0);
    UNROLL for (int c = 0; c < chains; c++) {
        bits is_odd = 0 - (load_bits(nodes + c * WIDTH) & 1);
        store_bits(words + c * WIDTH, (counters[c].c2 & is_odd) | (counters[c].c0 & ~is_odd));
    }
}

/* The words of up to a block of lanes. Returns their number, rounded up to whole vectors. */
NOINLINE int draw_words(uint64_t key, const uint64_t *paths, const uint64_t *nodes, int64_t count, uint64_t *words) {
    RoundKeys keys;
    int i = 0, size = count < BLOCK_LANES ? (int)count : BLOCK_LANES;
    expand_key(key, &keys);
    for (; i + GROUP - WIDTH < size; i += GROUP) draw_group(&keys, paths + i, nodes + i, words + i, CHAINS);
    for (; i < size; i += WIDTH) draw_group(&keys, paths + i, nodes + i, words + i, 1);
    return i;
}

static void normals(uint64_t key, const uint64_t *paths, const uint64_t *nodes, int64_t count, double *out) {
    ALIGNED uint64_t words[BLOCK_LANES];
    for (int64_t block = 0; block < count; block += BLOCK_LANES) {
        int size = draw_words(key, paths + block, nodes + block, count - block, words);
        if (size == BLOCK_LANES) ziggurat(words, BLOCK_LANES, key, paths + block, 0, nodes + block, out + block);
        else
            for (int64_t i = block; i < block + size; i += WIDTH)
                ziggurat(words + (i - block), WIDTH, key, paths + i, 0, nodes + i, out + i);
    }
}

/* -log of a uniform on (0, 1]. */
static void exponentials(uint64_t key, const uint64_t *paths, const uint64_t *nodes, int64_t count, double *out) {
    ALIGNED uint64_t words[BLOCK_LANES];
    for (int64_t block = 0; block < count; block += BLOCK_LANES) {
        int size = draw_words(key, paths + block, nodes + block, count - block, words);
        for (int i = 0; i < size; i += WIDTH)
            store(out + block + i, 0 - vector_log(2 - as_vec((load_bits(words + i) & MANTISSA) | ONE_BITS)));
    }
}
