/* Turns random 64-bit words into normals and exponentials, for any generator. */
#include "ziggurat.h"

/* Up to a block of normals from their words. Lane i is at the node `base`, plus nodes[i] if `nodes` is given.
   The few lanes whose first word is rejected get more words from `redraw`. */
INLINE void to_normals(const uint64_t *words, const int count, Redraw redraw, uint64_t key, const uint64_t *paths,
                       uint64_t base, const uint64_t *nodes, double *out) {
    uint64_t accepted = count < BLOCK_LANES ? UINT64_MAX << count : 0;
    UNROLL for (int i = 0; i < count; i += WIDTH) {
        bits word = load_bits(words + i), layer = gather(emsde_layers, word & (LAYERS - 1));
        vec x = signed_value(word) * as_vec(layer);
        store(out + i, x);
        accepted |= (uint64_t)lanes_of(less(absolute(x), as_vec(layer << 32))) << i;
    }
    for (uint64_t rejected = ~accepted; rejected; rejected &= rejected - 1) {
        int i = trailing_zeros(rejected);
        out[i] = emsde_rare_normal(words[i], redraw, key, paths[i], base + (nodes ? nodes[i] : 0));
    }
}

/* The same for any whole number of vectors up to a block, where every lane has its own node. */
INLINE void to_scattered_normals(const uint64_t *words, int count, Redraw redraw, uint64_t key, const uint64_t *paths,
                                 const uint64_t *nodes, double *out) {
    if (count == BLOCK_LANES) to_normals(words, BLOCK_LANES, redraw, key, paths, 0, nodes, out);
    else
        for (int i = 0; i < count; i += WIDTH)
            to_normals(words + i, WIDTH, redraw, key, paths + i, 0, nodes + i, out + i);
}

/* An exponential is minus the logarithm of a uniform on (0, 1]. */
INLINE void to_exponentials(const uint64_t *words, int count, double *out) {
    for (int i = 0; i < count; i += WIDTH)
        store(out + i, 0 - vector_log(2 - as_vec((load_bits(words + i) & MANTISSA) | ONE_BITS)));
}
