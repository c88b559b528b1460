/* The fast noise's normals, by Box and Muller's map in single precision. The word of the cipher's node i gives those of
   the tree's nodes 2i and 2i + 1: its high half sets their radius, and its low half their angle. */

/* A radius comes from 31 bits. Below 2^this those are too coarse, so the rest of the exponential is drawn again. */
enum { COARSE_BITS = 11 };

/* The angle covers half a turn, and the radius's spare bit gives the cosine its sign. The fits are good to 5e-8. */
INLINE void on_circle(singles radius, halves high, halves low, double *first, double *second) {
    static const float sine[] = {1.57079632f, -0.645963761f, 0.0796899269f, -0.0046741575f, 0.000151678532f};
    static const float cosine[] = {0.999999953f, -1.23369821f, 0.253650745f, -0.0208106275f, 0.000858190619f};
    singles angle = TO_SINGLES((signed_halves)low) * 0x1p-31f, square = angle * angle;
    store_widened(first, angle * SINGLE_SERIES(square, sine) * radius);
    store_widened(second, as_singles(as_halves(SINGLE_SERIES(square, cosine) * radius) ^ high << 31));
}

/* Says whether `finish_tails` has any work. It reads and writes up to a multiple of SINGLES. */
INLINE int box_muller(const uint64_t *words, const int count, double *first, double *second) {
    ALIGNED float radii[BLOCK_LANES];
    int has_tail = 0;
    halves high, low;
    /* The roots take long, so all are started before any is needed. */
    for (int i = 0; i < count; i += SINGLES) {
        split_words(words + i, &high, &low);
        has_tail |= any_below(high >> 1, 1 << COARSE_BITS);
        singles radius = root_of_singles(minus_two_log(TO_SINGLES((signed_halves)(high >> 1)) + 0.5f, 31));
        store_halves(radii + i, as_halves(radius));
    }
    for (int i = 0; i < count; i += SINGLES) {
        split_words(words + i, &high, &low);
        on_circle(as_singles(load_halves(radii + i)), high, low, first + i, second + i);
    }
    return has_tail;
}

/* An exponential has no memory, so beyond the coarse radius it starts afresh, as often as need be. */
NOINLINE void finish_tail(uint64_t word, uint64_t key, uint64_t path, uint64_t node, double *first, double *second) {
    double exponential = 0, firsts[SINGLES], seconds[SINGLES];
    uint64_t fresh[2] = {word};
    for (; !(fresh[0] >> (33 + COARSE_BITS)); key++) {
        exponential += (31 - COARSE_BITS) * (LN2_HIGH + LN2_LOW);
        /* The counter's top bit is clear in every first draw, so these words are new. */
        philox_redraw(key, node | UINT64_C(1) << 63, path, fresh);
    }
    if (exponential == 0) return;
    exponential -= first_lane(vector_log(splat((double)(fresh[0] >> 11) * 0x1p-53)));
    const halves zero = {0};
    on_circle(splat_single((float)sqrt(2 * exponential)), zero + (uint32_t)(word >> 32), zero + (uint32_t)word, firsts,
              seconds);
    *first = firsts[0], *second = seconds[0];
}

/* Makes a pair of normals from each of up to a block of words. Each array's step is 0 or 1. */
INLINE void fast_pairs(const uint64_t *words, const int count, uint64_t key, const uint64_t *paths, int path_step,
                       const uint64_t *nodes, int node_step, double *first, double *second) {
    if (!box_muller(words, count, first, second)) return;
    for (int i = 0; i < count; i++)
        finish_tail(words[i], key, paths[i * path_step], nodes[i * node_step], first + i, second + i);
}

static void fast_groups(const Noise *noise, uint64_t stream, const uint64_t *paths, const uint64_t *prepared,
                        uint64_t node, int64_t count, double *rows, int64_t stride) {
    ALIGNED uint64_t words[2][BLOCK_LANES];
    uint64_t key = stream_key(noise, stream), nodes[2] = {node >> 1, (node >> 1) + 1};
    RoundKeys keys;
    expand_key(key, &keys);
    for (int64_t first = 0; first < count; first += BLOCK_LANES, rows += BLOCK_LANES) {
        philox_pair(&keys, FAST_ROUNDS, key, prepared + PREPARED_WORDS * first, node >> 2, BLOCK_LANES, words[0],
                    words[1]);
        for (int half = 0; half < 2; half++)
            fast_pairs(words[half], BLOCK_LANES, key, paths + first, 1, nodes + half, 0, rows + 2 * half * stride,
                       rows + (2 * half + 1) * stride);
    }
}

static void fast_normals(const Noise *noise, uint64_t stream, const uint64_t *paths, const uint64_t *nodes,
                         int64_t count, double *out) {
    ALIGNED uint64_t words[BLOCK_LANES], halved[BLOCK_LANES];
    ALIGNED double pairs[2][BLOCK_LANES];
    uint64_t key = stream_key(noise, stream);
    for (; count > 0; count -= BLOCK_LANES, paths += BLOCK_LANES, nodes += BLOCK_LANES, out += BLOCK_LANES) {
        int size = whole_vectors(count, BLOCK_LANES);
        for (int i = 0; i < size; i += WIDTH) store_bits(halved + i, load_bits(nodes + i) >> 1);
        draw_words(noise, key, paths, halved, size, words);
        if (size < BLOCK_LANES) store_bits(words + size, splat_bits(UINT64_MAX));
        fast_pairs(words, size, key, paths, 1, halved, 1, pairs[0], pairs[1]);
        for (int i = 0; i < size; i += WIDTH)
            store(out + i, as_vec(by_parity(load_bits(nodes + i), as_bits(load(pairs[0] + i)), as_bits(load(pairs[1] + i)))));
    }
}

static void fast_normals_of_path(const Noise *noise, uint64_t stream, uint64_t path, const uint64_t *nodes,
                                 int64_t count, double *out) {
    enum { GROUPS = BLOCK_LANES / 2 };
    ALIGNED uint64_t paths[GROUPS], halved[GROUPS], even[GROUPS], odd[GROUPS], words[BLOCK_LANES], own[BLOCK_LANES];
    ALIGNED double pairs[2][BLOCK_LANES];
    uint64_t key = stream_key(noise, stream);
    for (int i = 0; i < GROUPS; i += WIDTH) store_bits(paths + i, splat_bits(path));
    for (; count > 0; count -= GROUPS, nodes += GROUPS, out += 4 * GROUPS) {
        int size = whole_vectors(count, GROUPS);
        for (int i = 0; i < size; i += WIDTH) store_bits(halved + i, load_bits(nodes + i) >> 1);
        noise->cipher->at_own_pairs(key, paths, halved, size, even, odd);
        for (int i = 0; i < size; i += WIDTH) {
            store_in_turn(words + 2 * i, load_bits(even + i), load_bits(odd + i));
            store_in_turn(own + 2 * i, load_bits(halved + i), load_bits(halved + i) + 1);
        }
        fast_pairs(words, 2 * size, key, &path, 0, own, 1, pairs[0], pairs[1]);
        for (int i = 0; i < 2 * size; i += WIDTH)
            store_in_turn(out + 2 * i, as_bits(load(pairs[0] + i)), as_bits(load(pairs[1] + i)));
    }
}

/* A normal's word is that of half its node. So an exponential of the same stream needs another key. */
static void fast_exponentials(const Noise *noise, uint64_t stream, const uint64_t *paths, const uint64_t *nodes,
                              int64_t count, double *out) {
    exponentials(noise, stream + (UINT64_C(1) << 62), paths, nodes, count, out);
}

#define BOX_MULLER {2, 1, fast_groups, fast_normals, fast_normals_of_path, fast_exponentials}
