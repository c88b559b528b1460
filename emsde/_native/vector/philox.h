/* The default noise: Philox4x32-10, one block for each lane. Nodes 2i and 2i + 1 take the two halves of one block.
   The counter's words are the node pair's low half, the path's high half, the path's low half and the node pair's high
   half. In that order, the first two rounds split into a part for the path and a part for the node. */

#define PHILOX_M0 UINT64_C(0xD2511F53)
#define PHILOX_M1 UINT64_C(0xCD9E8D57)
#define PHILOX_W0 UINT32_C(0x9E3779B9)
#define PHILOX_W1 UINT32_C(0xBB67AE85)
enum { PHILOX_ROUNDS = 10 };

/* This many independent blocks hide the multiplier's latency, and still fit in the registers. */
enum { CHAINS = WIDTH == 8 ? 4 : 2, GROUP = CHAINS * WIDTH };

/* Each 32-bit word sits in the low half of a lane. The high half is ignored. */
typedef struct { bits c0, c1, c2, c3; } Counter;
typedef struct { bits low[PHILOX_ROUNDS], high[PHILOX_ROUNDS]; } RoundKeys;

INLINE uint64_t philox_key(const Noise *noise, uint64_t stream) {
    return noise->key + stream * UINT64_C(0x9E3779B97F4A7C15);
}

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

static void philox_block(uint64_t key, uint64_t node_pair, uint64_t path, uint64_t words[2]) {
    RoundKeys keys;
    Counter counter = counter_of(splat_bits(node_pair), splat_bits(path));
    expand_key(key, &keys);
    philox_rounds(&keys, &counter, 1, 0);
    memcpy(words, &counter.c0, 8), memcpy(words + 1, &counter.c2, 8);
}

/* The same block in scalar code, which has far less latency when only one is needed. */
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
static void philox_prepare(const Noise *noise, uint64_t stream, const uint64_t *paths, int64_t count, uint64_t *mixed) {
    uint64_t key = philox_key(noise, stream);
    for (int64_t i = 0; i < count; i += WIDTH, mixed += 3 * WIDTH) {
        bits path = load_bits(paths + i), q = multiply_halves(path, splat_bits(PHILOX_M1));
        bits p = multiply_halves(high_half(q) ^ high_half(path) ^ key, splat_bits(PHILOX_M0));
        store_bits(mixed, q ^ (key + PHILOX_W0));
        store_bits(mixed + WIDTH, high_half(p) ^ ((key >> 32) + PHILOX_W1));
        store_bits(mixed + 2 * WIDTH, p);
    }
}

static void philox_normal_pairs(const Noise *noise, uint64_t stream, const uint64_t *paths, const uint64_t *mixed,
                                uint64_t node, int64_t count, double *even, double *odd) {
    uint64_t key = philox_key(noise, stream);
    /* These are the node's part of the first two rounds. */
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
        to_normals(words[0], BLOCK_LANES, philox_redraw, key, paths + block, node, NULL, even + block);
        to_normals(words[1], BLOCK_LANES, philox_redraw, key, paths + block, node + 1, NULL, odd + block);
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

/* Draws the words of up to a block of lanes, and returns their number rounded up to whole vectors. */
NOINLINE int draw_words(uint64_t key, const uint64_t *paths, const uint64_t *nodes, int64_t count, uint64_t *words) {
    RoundKeys keys;
    int i = 0, size = count < BLOCK_LANES ? (int)count : BLOCK_LANES;
    expand_key(key, &keys);
    for (; i + GROUP - WIDTH < size; i += GROUP) draw_group(&keys, paths + i, nodes + i, words + i, CHAINS);
    for (; i < size; i += WIDTH) draw_group(&keys, paths + i, nodes + i, words + i, 1);
    return i;
}

static void philox_normals(const Noise *noise, uint64_t stream, const uint64_t *paths, const uint64_t *nodes,
                           int64_t count, double *out) {
    uint64_t key = philox_key(noise, stream);
    ALIGNED uint64_t words[BLOCK_LANES];
    for (int64_t block = 0; block < count; block += BLOCK_LANES) {
        int size = draw_words(key, paths + block, nodes + block, count - block, words);
        to_scattered_normals(words, size, philox_redraw, key, paths + block, nodes + block, out + block);
    }
}

static void philox_exponentials(const Noise *noise, uint64_t stream, const uint64_t *paths, const uint64_t *nodes,
                                int64_t count, double *out) {
    ALIGNED uint64_t words[BLOCK_LANES];
    for (int64_t block = 0; block < count; block += BLOCK_LANES) {
        int size = draw_words(philox_key(noise, stream), paths + block, nodes + block, count - block, words);
        to_exponentials(words, size, out + block);
    }
}

#define PHILOX {philox_block, philox_prepare, philox_normal_pairs, philox_normals, philox_exponentials}
