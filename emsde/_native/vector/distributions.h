/* Turns the random words of any cipher into normals and exponentials. */
#include "ziggurat.h"

/* Words are drawn for this many lanes at a time. */
enum { BATCH_LANES = 2 * BLOCK_LANES };

INLINE uint64_t stream_key(const Noise *noise, uint64_t stream) {
    return noise->key + stream * UINT64_C(0x9E3779B97F4A7C15);
}

INLINE int whole_vectors(int64_t count, int most) { return count < most ? (int)(count + WIDTH - 1) & -WIDTH : most; }

/* Returns a bit for each lane whose word was accepted. The table is read one number at a time, because on many
   processors a gather instruction takes several times as long. */
INLINE uint64_t try_vectors(const uint64_t *words, const int count, double *out) {
    ALIGNED uint64_t layers[BLOCK_LANES];
    uint64_t accepted = 0;
    for (int i = 0; i < count; i += WIDTH) {
        UNROLL for (int k = i; k < i + WIDTH; k++) layers[k] = as_scalar(emsde_layers[words[k] % LAYERS]);
    }
    UNROLL for (int i = 0; i < count; i += WIDTH) {
        bits layer = load_bits(layers + i);
        vec x = signed_value(load_bits(words + i)) * as_vec(layer);
        store(out + i, x);
        accepted |= (uint64_t)lanes_of(less(absolute(x), as_vec(layer << 32))) << i;
    }
    return accepted;
}

/* Makes up to a block of normals. Returns a bit for each of the few that `emsde_rare_normal` must finish. */
NOINLINE uint64_t try_normals(const uint64_t *words, int count, double *out) {
    if (count == BLOCK_LANES) return ~try_vectors(words, BLOCK_LANES, out);
    return ~try_vectors(words, count, out) & ~(UINT64_MAX << count);
}

static void normal_pairs(const Noise *noise, uint64_t stream, const uint64_t *paths, const uint64_t *prepared,
                         uint64_t node, int64_t count, double *rows, int64_t stride) {
    ALIGNED uint64_t words[2][BATCH_LANES];
    uint64_t key = stream_key(noise, stream);
    for (int64_t first = 0; first < count; first += BATCH_LANES) {
        int size = whole_vectors(count - first, BATCH_LANES);
        noise->cipher->at_one_pair(key, paths + first, prepared + PREPARED_WORDS * first, node >> 1, size, words[0],
                                   words[1]);
        for (int half = 0; half < 2; half++) {
            for (int block = 0; block < size; block += BLOCK_LANES) {
                double *out = rows + half * stride + first + block;
                for (uint64_t left = try_normals(words[half] + block, BLOCK_LANES, out); left; left &= left - 1) {
                    int i = trailing_zeros(left);
                    out[i] = emsde_rare_normal(words[half][block + i], noise->cipher->redraw, key,
                                               paths[first + block + i], node + half);
                }
            }
        }
    }
}

INLINE bits by_parity(bits nodes, bits even, bits odd) {
    bits is_odd = 0 - (nodes & 1);
    return (odd & is_odd) | (even & ~is_odd);
}

/* The word of each lane's own node. */
INLINE void draw_words(const Noise *noise, uint64_t key, const uint64_t *paths, const uint64_t *nodes, int count,
                       uint64_t *words) {
    ALIGNED uint64_t odd[BLOCK_LANES];
    noise->cipher->at_own_pairs(key, paths, nodes, count, words, odd);
    for (int i = 0; i < count; i += WIDTH)
        store_bits(words + i, by_parity(load_bits(nodes + i), load_bits(words + i), load_bits(odd + i)));
}

static void normals(const Noise *noise, uint64_t stream, const uint64_t *paths, const uint64_t *nodes, int64_t count,
                    double *out) {
    ALIGNED uint64_t words[BLOCK_LANES];
    uint64_t key = stream_key(noise, stream);
    for (; count > 0; count -= BLOCK_LANES, paths += BLOCK_LANES, nodes += BLOCK_LANES, out += BLOCK_LANES) {
        int size = whole_vectors(count, BLOCK_LANES);
        draw_words(noise, key, paths, nodes, size, words);
        for (uint64_t left = try_normals(words, size, out); left; left &= left - 1) {
            int i = trailing_zeros(left);
            out[i] = emsde_rare_normal(words[i], noise->cipher->redraw, key, paths[i], nodes[i]);
        }
    }
}

static void normals_of_path(const Noise *noise, uint64_t stream, uint64_t path, const uint64_t *nodes, int64_t count,
                            double *out) {
    enum { PAIRS = BLOCK_LANES / 2 };
    ALIGNED uint64_t paths[PAIRS], even[PAIRS], odd[PAIRS], words[BLOCK_LANES];
    uint64_t key = stream_key(noise, stream);
    for (int i = 0; i < PAIRS; i += WIDTH) store_bits(paths + i, splat_bits(path));
    for (; count > 0; count -= PAIRS, nodes += PAIRS, out += BLOCK_LANES) {
        int size = whole_vectors(count, PAIRS);
        noise->cipher->at_own_pairs(key, paths, nodes, size, even, odd);
        for (int i = 0; i < size; i += WIDTH) store_in_turn(words + 2 * i, load_bits(even + i), load_bits(odd + i));
        for (uint64_t left = try_normals(words, 2 * size, out); left; left &= left - 1) {
            int i = trailing_zeros(left);
            out[i] = emsde_rare_normal(words[i], noise->cipher->redraw, key, path, nodes[i / 2] + i % 2);
        }
    }
}

/* An exponential is minus the logarithm of a uniform on (0, 1]. */
static void exponentials(const Noise *noise, uint64_t stream, const uint64_t *paths, const uint64_t *nodes,
                         int64_t count, double *out) {
    ALIGNED uint64_t words[BLOCK_LANES];
    for (; count > 0; count -= BLOCK_LANES, paths += BLOCK_LANES, nodes += BLOCK_LANES, out += BLOCK_LANES) {
        int size = whole_vectors(count, BLOCK_LANES);
        draw_words(noise, stream_key(noise, stream), paths, nodes, size, words);
        for (int i = 0; i < size; i += WIDTH)
            store(out + i, 0 - log_of_normal_number(2 - as_vec((load_bits(words + i) & MANTISSA) | ONE_BITS)));
    }
}

#define ZIGGURAT {1, 0, normal_pairs, normals, normals_of_path, exponentials}

static void prepare_paths(const Noise *noise, uint64_t stream, const uint64_t *paths, int64_t count,
                          uint64_t *prepared) {
    if (noise->cipher->prepare) noise->cipher->prepare(stream_key(noise, stream), paths, count, prepared);
}
