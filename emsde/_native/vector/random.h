/* Philox4x32-10 across lanes, and the normals and uniforms made from it. */
#include "ziggurat.h"

/* Enough independent blocks to hide the multiplier's latency, and few enough for the registers. */
enum { CHAINS = WIDTH == 8 ? 4 : 2, GROUP = CHAINS * WIDTH };

typedef struct { bits low[PHILOX_ROUNDS], high[PHILOX_ROUNDS]; } RoundKeys;

INLINE void expand_key(uint64_t key, RoundKeys *keys) {
    bits low = splat_bits(key), high = splat_bits(key >> 32);
    UNROLL for (int round = 0; round < PHILOX_ROUNDS; round++, low += PHILOX_W0, high += PHILOX_W1)
        keys->low[round] = low, keys->high[round] = high;
}

/* Turns counters (first: node pair, second: path) into random words, in place.
   Each 32-bit word of the state sits in the low half of a lane; the high half is ignored. */
INLINE void philox_rounds(const RoundKeys *keys, bits *first, bits *second, const int chains) {
    bits c1[CHAINS], c3[CHAINS];
    UNROLL for (int c = 0; c < chains; c++) c1[c] = high_half(first[c]), c3[c] = high_half(second[c]);
    UNROLL for (int round = 0; round < PHILOX_ROUNDS; round++) {
        UNROLL for (int c = 0; c < chains; c++) {
            bits p = multiply_halves(first[c], splat_bits(PHILOX_M0)), q = multiply_halves(second[c], splat_bits(PHILOX_M1));
            if (round < PHILOX_ROUNDS - 1) {
                first[c] = high_half(q) ^ c1[c] ^ keys->low[round], c1[c] = q;
                second[c] = high_half(p) ^ c3[c] ^ keys->high[round], c3[c] = p;
            } else {
                first[c] = q ^ (c1[c] ^ keys->low[round]) << 32;
                second[c] = p ^ (c3[c] ^ keys->high[round]) << 32;
            }
        }
    }
}

static void philox(uint64_t key, uint64_t node_pair, uint64_t path, uint64_t words[2]) {
    RoundKeys keys;
    bits first = splat_bits(node_pair), second = splat_bits(path);
    expand_key(key, &keys);
    philox_rounds(&keys, &first, &second, 1);
    memcpy(words, &first, 8), memcpy(words + 1, &second, 8);
}

/* Stores the common case. Other lanes keep their word for `finish_rare`, and are returned as bits. */
INLINE uint64_t store_normals(bits words, double scale, double *out) {
    bits layer = gather(emsde_layers, words >> (64 - LAYER_BITS));
    vec x = (as_vec((words & MANTISSA) | ONE_BITS) - 1) * as_vec(layer & ~LOW_HALF);
    mask common = less(x, as_vec(layer << 32));
    store(out, pick(common, with_sign(x * scale, words << 11), as_vec(words)));
    return lanes_of(common) ^ ALL_LANES;
}

INLINE void finish_rare(uint64_t rare, uint64_t key, const uint64_t *paths, uint64_t base, const uint64_t *offsets,
                        double scale, double *out) {
    for (; rare; rare &= rare - 1) {
        int i = trailing_zeros(rare);
        uint64_t word;
        memcpy(&word, out + i, sizeof word);
        out[i] = scale * emsde_rare_normal(key, paths[i], base + offsets[i], word);
    }
}

/* `count` is a multiple of BLOCK_LANES here. */
static void normal_pairs(uint64_t key, const uint64_t *paths, uint64_t base, const uint64_t *offsets, int64_t count,
                         double scale, double *even, double *odd) {
    RoundKeys keys;
    expand_key(key, &keys);
    for (int64_t block = 0; block < count; block += BLOCK_LANES) {
        uint64_t rare_even = 0, rare_odd = 0;
        for (int group = 0; group < BLOCK_LANES; group += GROUP) {
            bits first[CHAINS], second[CHAINS];
            int64_t at = block + group;
            UNROLL for (int c = 0; c < CHAINS; c++)
                first[c] = (load_bits(offsets + at + c * WIDTH) + base) >> 1, second[c] = load_bits(paths + at + c * WIDTH);
            philox_rounds(&keys, first, second, CHAINS);
            UNROLL for (int c = 0; c < CHAINS; c++) {
                rare_even |= store_normals(first[c], scale, even + at + c * WIDTH) << (group + c * WIDTH);
                rare_odd |= store_normals(second[c], scale, odd + at + c * WIDTH) << (group + c * WIDTH);
            }
        }
        finish_rare(rare_even, key, paths + block, base, offsets + block, scale, even + block);
        finish_rare(rare_odd, key, paths + block, base + 1, offsets + block, scale, odd + block);
    }
}

INLINE void draw_group(const RoundKeys *keys, uint64_t key, const uint64_t *paths, const uint64_t *nodes, double *out,
                       const int chains, const int normal) {
    bits first[CHAINS], second[CHAINS];
    uint64_t rare = 0;
    UNROLL for (int c = 0; c < chains; c++)
        first[c] = load_bits(nodes + c * WIDTH) >> 1, second[c] = load_bits(paths + c * WIDTH);
    philox_rounds(keys, first, second, chains);
    UNROLL for (int c = 0; c < chains; c++) {
        bits is_odd = 0 - (load_bits(nodes + c * WIDTH) & 1), words = (second[c] & is_odd) | (first[c] & ~is_odd);
        if (normal) rare |= store_normals(words, 1, out + c * WIDTH) << c * WIDTH;
        else store(out + c * WIDTH, 2 - as_vec((words & MANTISSA) | ONE_BITS));
    }
    finish_rare(rare, key, paths, 0, nodes, 1, out);
}

INLINE void draw(uint64_t key, const uint64_t *paths, const uint64_t *nodes, int64_t count, double *out, const int normal) {
    RoundKeys keys;
    int64_t i = 0;
    expand_key(key, &keys);
    for (; i + GROUP <= count; i += GROUP) draw_group(&keys, key, paths + i, nodes + i, out + i, CHAINS, normal);
    for (; i < count; i += WIDTH) draw_group(&keys, key, paths + i, nodes + i, out + i, 1, normal);
}

static void normals(uint64_t key, const uint64_t *paths, const uint64_t *nodes, int64_t count, double *out) {
    draw(key, paths, nodes, count, out, 1);
}

/* In (0, 1], so that the logarithm is finite. */
static void uniforms(uint64_t key, const uint64_t *paths, const uint64_t *nodes, int64_t count, double *out) {
    draw(key, paths, nodes, count, out, 0);
}

/* Both products are exact, so fusing one of them changes no bit. */
static void halve(const double *parent, const double *shift, double sign, int64_t count, double *out) {
    for (int64_t block = 0; block < count; block += BLOCK_LANES, parent += BLOCK_LANES, shift += BLOCK_LANES, out += BLOCK_LANES) {
        if (sign > 0) { UNROLL for (int i = 0; i < BLOCK_LANES; i += WIDTH) store(out + i, fused(load(parent + i), splat(0.5), load(shift + i))); }
        else { UNROLL for (int i = 0; i < BLOCK_LANES; i += WIDTH) store(out + i, fused(load(parent + i), splat(0.5), -load(shift + i))); }
    }
}
