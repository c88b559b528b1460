/* Normals from scrambled Sobol points. sobol.h says which nodes get them. */
#include "sobol.h"

/* The normal quantile at (1 + y) / 2. As in Giles's method, it is y times a polynomial in w = -log(1 - y^2), or in the
   root of w for the tails. The two are Chebyshev fits, and are good to 1e-13. */
INLINE vec normal_quantile(vec y, vec w) {
    static const double centre[] = {
        2.338620710026593, 0.33963495870117993, -0.008532899177267704, -0.0010475115697944517,
        0.0002640820495433806, -1.9632852176897087e-05, -1.9310650340308037e-06, 5.988887831763691e-07,
        -4.1111734315631163e-08, -5.8157828698644744e-09, 1.4866496933450912e-09, -7.670562594520385e-11,
        -1.835294109783545e-11, 3.749492493767794e-12, -1.1463928571362794e-13, -6.066557313526343e-14,
        9.306424556212116e-15, 2.9934336912741234e-16, -1.822974541472764e-16, 3.535493215238542e-18,
        1.5454626448752532e-18};
    static const double tails[] = {
        5.7872778660122925, 1.428324977263676, 0.0010079806813526342, -0.0008596919795785394,
        0.0003000631323526701, -9.110326261905005e-05, 3.1084916042943976e-05, -1.4421813251970625e-05,
        8.211724846600292e-06, -4.540790931057361e-06, 2.1092241592058656e-06, -7.294823526900144e-07,
        1.2989107159510518e-07, 3.71461830481742e-08, -4.112863542629751e-08, 1.829754022631293e-08,
        -5.049512336287444e-09, 8.825612332311419e-11, 8.640333237314054e-10, -3.812162204865548e-10,
        1.4708868349796282e-11, 2.706245438045918e-11, -4.705990254995569e-12, -1.177649849306822e-13};
    /* The polynomial is cut into three, whose sums the processor can work on at the same time. */
    vec u = w - 3.125, u_squared = u * u, u_seventh = u_squared * u_squared * (u_squared * u);
    vec factor = fused(fused(polynomial(u, centre + 14, 7), u_seventh, polynomial(u, centre + 7, 7)), u_seventh,
                       polynomial(u, centre, 7));
    mask is_central = less(w, splat(6.25));
    if (lanes_of(is_central) != ALL_LANES) factor = pick(is_central, factor, SERIES(root(w) - 4.25, tails));
    return y * factor;
}

/* Reverses the low 32 bits, and clears the others. */
INLINE bits reversed(bits x) {
    static const uint64_t masks[] = {0x55555555, 0x33333333, 0x0f0f0f0f, 0x00ff00ff, 0x0000ffff};
    UNROLL for (int k = 0; k < 5; k++) x = (x >> (1 << k) & masks[k]) | (x & masks[k]) << (1 << k);
    return x;
}

/* Owen's scrambling by a hash, after Laine and Karras, Burley and Vegdahl. The point's digits are in reverse, so sums
   and products let each digit depend on those before it alone. Returns 52 digits in their proper order. */
INLINE bits scrambled_digits(bits x, bits first_key, bits second_key) {
    x ^= multiply_halves(x, splat_bits(0x3d20adea));
    x = multiply_halves(x + first_key, first_key >> 32 | 1);
    x ^= multiply_halves(x, splat_bits(0x05526c56));
    x += second_key;
    x ^= multiply_halves(x, splat_bits(0x53a22864));
    return reversed(x) << 20 | (multiply_halves(x ^ second_key >> 32, splat_bits(0x9e3779b1)) >> 12 & 0xfffff);
}

/* Scrambling an index's own digits keeps every aligned block of a power of two together, and so keeps it even. */
INLINE bits shuffled(bits index, const Noise *noise) {
    uint64_t key = stream_key(noise, SCRAMBLING_STREAM);
    return scrambled_digits(reversed(index), splat_bits(key), splat_bits(key * key >> 16)) >> 20;
}

/* Replaces indices by the points of one dimension. Neighbouring paths differ in few digits, so only those are summed. */
INLINE void to_points(int dimension, int count, uint64_t *indices) {
    uint64_t first = indices[0], first_point = emsde_sobol_point(dimension, (uint32_t)first), differing = 0;
    for (int i = 0; i < count; i++) differing |= indices[i] ^ first;
    for (int i = 0; i < count; i += WIDTH) {
        bits index = load_bits(indices + i) ^ first, point = splat_bits(first_point);
        for (int digit = 0; differing >> digit; digit++, index >>= 1)
            point ^= (0 - (index & 1)) & emsde_sobol_directions[dimension][digit];
        store_bits(indices + i, point);
    }
}

INLINE vec quasi_normal(bits point, bits first_key, bits second_key) {
    vec y = 2 * as_vec(scrambled_digits(point, first_key, second_key) | ONE_BITS) - 3 + 0x1p-52;
    return normal_quantile(y, 0 - vector_log((1 - y) * (1 + y)));
}

/* `scrambled_digits` on twice the lanes. It gives the first 32 digits. */
INLINE halves scrambled_halves(const uint64_t *points, const uint64_t *first_keys, const uint64_t *second_keys) {
    static const uint32_t masks[] = {0x55555555, 0x33333333, 0x0f0f0f0f, 0x00ff00ff};
    halves x, unused, factor, first_key, second_key;
    split_words(points, &unused, &x), split_words(first_keys, &factor, &first_key);
    split_words(second_keys, &unused, &second_key);
    x ^= x * 0x3d20adeau;
    x = (x + first_key) * (factor | 1);
    x ^= x * 0x05526c56u;
    x += second_key;
    x ^= x * 0x53a22864u;
    UNROLL for (int k = 0; k < 4; k++) x = (x >> (1 << k) & masks[k]) | (x & masks[k]) << (1 << k);
    return x >> 16 | x << 16;
}

INLINE halves to_nearer_end(halves digits) { return digits ^ (halves)((signed_halves)digits >> 31); }
INLINE singles both_tails(halves digits) { return (TO_SINGLES((signed_halves)to_nearer_end(digits)) + 0.5f) * 0x1p-31f; }

/* The same normals as `quasi_normal`, in single precision. The fits are minimax, in 2 w and in its root, and good to 3e-7. */
INLINE void fast_quasi_normals(const uint64_t *points, const uint64_t *first_keys, const uint64_t *second_keys,
                               int count, double *out) {
    static const float centre[] = {
        2.12331357f, 0.17440133f, -0.00147704274f, -0.000221626269f, 1.93218877e-05f, -1.94312282e-07f,
        -7.79775853e-08f, 3.79768717e-09f, 1.57635371e-10f};
    static const float tails[] = {
        3.96373487f, 1.00108256f, 0.00718032442f, -0.00416655671f, 0.00225417083f, -0.000994861037f,
        0.000197510993f, 2.76843433e-05f};
    ALIGNED double normals[BLOCK_LANES];
    ALIGNED uint32_t all_digits[BLOCK_LANES];
    ALIGNED float all_v[BLOCK_LANES];
    int has_tail = 0;
    for (int i = 0; i < count; i += SINGLES)
        store_halves(all_digits + i, scrambled_halves(points + i, first_keys + i, second_keys + i));
    for (int i = 0; i < count; i += SINGLES) {
        singles tail = both_tails(load_halves(all_digits + i));
        store_halves(all_v + i, as_halves(minus_two_log(tail * (2.0f - tail), 0)));
    }
    for (int i = 0; i < count; i += SINGLES) {
        halves digits = load_halves(all_digits + i);
        singles tail = both_tails(digits), v = as_singles(load_halves(all_v + i));
        singles factor = SINGLE_SERIES(v - 5.0f, centre);
        halves beyond = as_halves(10.0f - v), is_far = (halves)((signed_halves)beyond >> 31);
        if (any_below(beyond, 0))
            factor = as_singles((as_halves(SINGLE_SERIES(root_of_singles(v) - 4.2f, tails)) & is_far)
                                | (as_halves(factor) & ~is_far));
        store_widened(normals + i, as_singles(as_halves((tail - 1.0f) * factor) ^ (digits & 0x80000000u)));
        has_tail |= any_below(to_nearer_end(digits), 1 << COARSE_BITS);
    }
    for (int i = 0; i < count; i += WIDTH) store(out + i, load(normals + i));
    for (int i = 0; has_tail && i < count; i++) {
        if (all_digits[i] + (1u << COARSE_BITS) < 2u << COARSE_BITS)
            out[i] = first_lane(quasi_normal(splat_bits(points[i]), splat_bits(first_keys[i]), splat_bits(second_keys[i])));
    }
}

static void quasi_normals(const Noise *noise, const uint64_t *paths, const int *dimensions, int dimension_step,
                          int64_t count, double *out) {
    ALIGNED uint64_t points[BLOCK_LANES], scrambles[BLOCK_LANES], nodes[BLOCK_LANES], keys[2][BLOCK_LANES];
    ALIGNED double logarithms[BLOCK_LANES];
    const int shift = noise->replicate_bits;
    for (int64_t first = 0; first < count; first += BLOCK_LANES) {
        int size = whole_vectors(count - first, BLOCK_LANES);
        /* A block mostly has the same scrambles as the one before, and then their keys are known. */
        bits is_new = splat_bits(first == 0 || dimension_step);
        for (int i = 0; i < size; i += WIDTH) {
            bits path = load_bits(paths + first + i), scramble = path & ~(LOW_HALF << shift);
            if (first) is_new |= scramble ^ load_bits(scrambles + i);
            bits index = path >> shift & LOW_HALF;
            store_bits(points + i, noise->is_shuffled ? shuffled(index, noise) : index);
            store_bits(scrambles + i, scramble);
            store_bits(nodes + i, splat_bits(2 * (uint64_t)*dimensions));
        }
        if (dimension_step == 0) to_points(*dimensions, size, points);
        for (int i = 0; dimension_step && i < size && first + i < count; i++) {
            nodes[i] = 2 * (uint64_t)dimensions[first + i];
            points[i] = emsde_sobol_point(dimensions[first + i], (uint32_t)points[i]);
        }
        if (any_bits(is_new))
            noise->cipher->at_own_pairs(stream_key(noise, SCRAMBLING_STREAM), scrambles, nodes, size, keys[0], keys[1]);
        if (noise->laws->is_single) {
            if (size % SINGLES) {
                const bits zero = splat_bits(0);
                store_bits(points + size, zero), store_bits(keys[0] + size, zero), store_bits(keys[1] + size, zero);
            }
            fast_quasi_normals(points, keys[0], keys[1], size, out + first);
            continue;
        }
        /* This is `quasi_normal` in three passes, each short enough for the processor to overlap its turns. */
        for (int i = 0; i < size; i += WIDTH) {
            bits digits = scrambled_digits(load_bits(points + i), load_bits(keys[0] + i), load_bits(keys[1] + i));
            store(out + first + i, 2 * as_vec(digits | ONE_BITS) - 3 + 0x1p-52);
        }
        for (int i = 0; i < size; i += WIDTH) {
            vec y = load(out + first + i);
            store(logarithms + i, 0 - vector_log((1 - y) * (1 + y)));
        }
        for (int i = 0; i < size; i += WIDTH)
            store(out + first + i, normal_quantile(load(out + first + i), load(logarithms + i)));
    }
}
