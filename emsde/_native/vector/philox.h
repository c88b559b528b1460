/* The default noise: Philox4x32-10, one block for each lane. Nodes 2i and 2i + 1 take the two halves of one block.
   The counter's words are the node pair's low half, the path's high half, the path's low half and the node pair's high
   half. In that order, the first two rounds split into a part for the path and a part for the node. */

/* The multipliers and the key's increments are those of Salmon, Moraes, Dror and Shaw (2011). */
#define PHILOX_M0 UINT64_C(0xD2511F53)
#define PHILOX_M1 UINT64_C(0xCD9E8D57)
#define PHILOX_W0 UINT32_C(0x9E3779B9)
#define PHILOX_W1 UINT32_C(0xBB67AE85)
/* Seven rounds are the fewest that pass BigCrush in that paper. The fast noise takes those. */
enum { PHILOX_ROUNDS = 10, FAST_ROUNDS = 7 };

/* This many independent blocks hide the multiplier's latency, and still fit in the registers. */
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
INLINE void philox_rounds(const RoundKeys *keys, const int rounds, Counter *counters, const int chains,
                          const int first_round) {
    UNROLL for (int round = first_round; round < rounds; round++) {
        UNROLL for (int chain = 0; chain < chains; chain++) {
            Counter *c = counters + chain;
            bits p = multiply_halves(c->c0, splat_bits(PHILOX_M0)), q = multiply_halves(c->c2, splat_bits(PHILOX_M1));
            if (round < rounds - 1) {
                c->c0 = high_half(q) ^ c->c1 ^ keys->low[round], c->c1 = q;
                c->c2 = high_half(p) ^ c->c3 ^ keys->high[round], c->c3 = p;
            } else {
                c->c0 = q ^ (c->c1 ^ keys->low[round]) << 32;
                c->c2 = p ^ (c->c3 ^ keys->high[round]) << 32;
            }
        }
    }
}

/* One block in scalar code, which has far less latency when only one is needed. */
static void philox_redraw(uint64_t key, uint64_t node, uint64_t path, uint64_t words[2]) {
    uint32_t c0 = (uint32_t)node, c1 = (uint32_t)(path >> 32), c2 = (uint32_t)path, c3 = (uint32_t)(node >> 32);
    uint32_t k0 = (uint32_t)key, k1 = (uint32_t)(key >> 32);
    for (int round = 0; round < PHILOX_ROUNDS; round++, k0 += PHILOX_W0, k1 += PHILOX_W1) {
        uint64_t p = c0 * PHILOX_M0, q = c2 * PHILOX_M1;
        c0 = (uint32_t)(q >> 32) ^ c1 ^ k0, c1 = (uint32_t)q;
        c2 = (uint32_t)(p >> 32) ^ c3 ^ k1, c3 = (uint32_t)p;
    }
    words[0] = (uint64_t)c0 << 32 | c1, words[1] = (uint64_t)c2 << 32 | c3;
}

/* Computes each path's part of the first two rounds. */
static void philox_prepare(uint64_t key, const uint64_t *paths, int64_t count, uint64_t *mixed) {
    for (int64_t i = 0; i < count; i += WIDTH, mixed += 3 * WIDTH) {
        bits path = load_bits(paths + i), q = multiply_halves(path, splat_bits(PHILOX_M1));
        bits p = multiply_halves(high_half(q) ^ high_half(path) ^ key, splat_bits(PHILOX_M0));
        store_bits(mixed, q ^ (key + PHILOX_W0));
        store_bits(mixed + WIDTH, high_half(p) ^ ((key >> 32) + PHILOX_W1));
        store_bits(mixed + 2 * WIDTH, p);
    }
}

INLINE void store_words(const Counter *counters, const int chains, uint64_t *even, uint64_t *odd) {
    UNROLL for (int c = 0; c < chains; c++)
        store_bits(even + c * WIDTH, counters[c].c0), store_bits(odd + c * WIDTH, counters[c].c2);
}

INLINE void philox_pair(const RoundKeys *keys, const int rounds, uint64_t key, const uint64_t *mixed, uint64_t node_pair,
                        int count, uint64_t *even, uint64_t *odd) {
    /* p and q are the node's part of the first two rounds. */
    uint64_t p = (node_pair & LOW_HALF) * PHILOX_M0, q = ((p ^ node_pair ^ key) >> 32) * PHILOX_M1;
    for (int i = 0; i < count; i += GROUP) {
        Counter counters[CHAINS];
        UNROLL for (int c = 0; c < CHAINS; c++, mixed += 3 * WIDTH) {
            Counter after_two_rounds = {load_bits(mixed) ^ q >> 32, splat_bits(q), load_bits(mixed + WIDTH) ^ p,
                                        load_bits(mixed + 2 * WIDTH)};
            counters[c] = after_two_rounds;
        }
        philox_rounds(keys, rounds, counters, CHAINS, 2);
        store_words(counters, CHAINS, even + i, odd + i);
    }
}

static void philox_at_one_pair(uint64_t key, const uint64_t *paths, const uint64_t *mixed, uint64_t node_pair,
                               int count, uint64_t *even, uint64_t *odd) {
    RoundKeys keys;
    (void)paths;
    expand_key(key, &keys);
    philox_pair(&keys, PHILOX_ROUNDS, key, mixed, node_pair, count, even, odd);
}

INLINE void draw_group(const RoundKeys *keys, const int rounds, const uint64_t *paths, const uint64_t *nodes,
                       const int chains, uint64_t *even, uint64_t *odd) {
    Counter counters[CHAINS];
    UNROLL for (int c = 0; c < chains; c++)
        counters[c] = counter_of(load_bits(nodes + c * WIDTH) >> 1, load_bits(paths + c * WIDTH));
    philox_rounds(keys, rounds, counters, chains, 0);
    store_words(counters, chains, even, odd);
}

INLINE void philox_pairs(const int rounds, uint64_t key, const uint64_t *paths, const uint64_t *nodes, int count,
                         uint64_t *even, uint64_t *odd) {
    RoundKeys keys;
    int i = 0;
    expand_key(key, &keys);
    for (; i + GROUP <= count; i += GROUP) draw_group(&keys, rounds, paths + i, nodes + i, CHAINS, even + i, odd + i);
    for (; i + 2 * WIDTH <= count; i += 2 * WIDTH) draw_group(&keys, rounds, paths + i, nodes + i, 2, even + i, odd + i);
    for (; i < count; i += WIDTH) draw_group(&keys, rounds, paths + i, nodes + i, 1, even + i, odd + i);
}

static void philox_at_own_pairs(uint64_t key, const uint64_t *paths, const uint64_t *nodes, int count, uint64_t *even,
                                uint64_t *odd) {
    philox_pairs(PHILOX_ROUNDS, key, paths, nodes, count, even, odd);
}

static void fast_at_own_pairs(uint64_t key, const uint64_t *paths, const uint64_t *nodes, int count, uint64_t *even,
                              uint64_t *odd) {
    philox_pairs(FAST_ROUNDS, key, paths, nodes, count, even, odd);
}

/* fast_normals.h calls `philox_pair` and `philox_redraw` itself. */
#define FAST_PHILOX {philox_prepare, NULL, fast_at_own_pairs, NULL}
#define PHILOX {philox_prepare, philox_at_one_pair, philox_at_own_pairs, philox_redraw}
