/* Vectors of single-precision numbers. One has SINGLES lanes, which fill PARTS vectors of doubles.
   Every set fuses here, so that all give the same fast noise. */

#if WIDTH == 1
enum { PARTS = 1 };
typedef float singles;
typedef uint32_t halves;
typedef int32_t signed_halves;
#define TO_SINGLES(integers) ((singles)(integers))
#else
enum { PARTS = 2 };
typedef float singles __attribute__((vector_size(8 * WIDTH)));
typedef uint32_t halves __attribute__((vector_size(8 * WIDTH)));
typedef int32_t signed_halves __attribute__((vector_size(8 * WIDTH)));
#define TO_SINGLES(integers) __builtin_convertvector(integers, singles)
#endif
enum { SINGLES = PARTS * WIDTH };

INLINE halves as_halves(singles x) { halves v; memcpy(&v, &x, sizeof v); return v; }
INLINE singles as_singles(halves x) { singles v; memcpy(&v, &x, sizeof v); return v; }
INLINE halves load_halves(const void *from) { halves v; memcpy(&v, from, sizeof v); return v; }
INLINE void store_halves(void *to, halves v) { memcpy(to, &v, sizeof v); }
INLINE singles splat_single(float x) { singles zero = {0}; return x - zero; }

/* `split_words` reads SINGLES words, and gives their high and their low halves. `any_below` compares signed numbers. */
#if WIDTH == 8

INLINE void split_words(const uint64_t *words, halves *high, halves *low) {
    const halves evens = {0, 2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24, 26, 28, 30};
    __m512i a = (__m512i)load_bits(words), b = (__m512i)load_bits(words + WIDTH);
    *low = (halves)_mm512_permutex2var_epi32(a, (__m512i)evens, b);
    *high = (halves)_mm512_permutex2var_epi32(a, (__m512i)(evens + 1), b);
}
INLINE void store_widened(double *to, singles x) {
    store(to, _mm512_cvtps_pd(_mm512_castps512_ps256(x)));
    store(to + WIDTH, _mm512_cvtps_pd(_mm512_extractf32x8_ps(x, 1)));
}
INLINE singles fused_singles(singles a, singles b, singles c) { return _mm512_fmadd_ps(a, b, c); }
INLINE singles root_of_singles(singles x) { return _mm512_sqrt_ps(x); }
INLINE int any_below(halves x, int32_t bound) { return _mm512_cmplt_epi32_mask((__m512i)x, _mm512_set1_epi32(bound)); }

#elif WIDTH == 4

INLINE void split_words(const uint64_t *words, halves *high, halves *low) {
    const float *from = (const float *)words;
    __m256 a = _mm256_loadu2_m128(from + 8, from), b = _mm256_loadu2_m128(from + 12, from + 4);
    *low = (halves)_mm256_shuffle_ps(a, b, 0x88), *high = (halves)_mm256_shuffle_ps(a, b, 0xdd);
}
INLINE void store_widened(double *to, singles x) {
    store(to, _mm256_cvtps_pd(_mm256_castps256_ps128(x)));
    store(to + WIDTH, _mm256_cvtps_pd(_mm256_extractf128_ps(x, 1)));
}
INLINE singles fused_singles(singles a, singles b, singles c) { return _mm256_fmadd_ps(a, b, c); }
INLINE singles root_of_singles(singles x) { return _mm256_sqrt_ps(x); }
INLINE int any_below(halves x, int32_t bound) { return _mm256_movemask_ps((__m256)((signed_halves)x < bound)); }

#elif WIDTH == 2

typedef double widened __attribute__((vector_size(32)));
INLINE void split_words(const uint64_t *words, halves *high, halves *low) {
    for (int i = 0; i < SINGLES; i++) (*high)[i] = (uint32_t)(words[i] >> 32), (*low)[i] = (uint32_t)words[i];
}
INLINE void store_widened(double *to, singles x) {
    for (int i = 0; i < SINGLES; i++) to[i] = x[i];
}
/* The product is exact in double precision. Rounding the sum twice changes about one result in 2^29. */
INLINE singles fused_singles(singles a, singles b, singles c) {
#ifdef __FP_FAST_FMAF
    for (int i = 0; i < SINGLES; i++) c[i] = __builtin_fmaf(a[i], b[i], c[i]);
    return c;
#else
    widened product = __builtin_convertvector(a, widened) * __builtin_convertvector(b, widened);
    return __builtin_convertvector(product + __builtin_convertvector(c, widened), singles);
#endif
}
INLINE singles root_of_singles(singles x) { return (singles){sqrtf(x[0]), sqrtf(x[1]), sqrtf(x[2]), sqrtf(x[3])}; }
INLINE int any_below(halves x, int32_t bound) { return any_bits((bits)((signed_halves)x < bound)); }

#else

INLINE void split_words(const uint64_t *words, halves *high, halves *low) {
    *high = (uint32_t)(*words >> 32), *low = (uint32_t)*words;
}
INLINE void store_widened(double *to, singles x) { *to = x; }
INLINE singles fused_singles(singles a, singles b, singles c) { return (float)((double)a * b + c); }
INLINE singles root_of_singles(singles x) { return sqrtf(x); }
INLINE int any_below(halves x, int32_t bound) { return (signed_halves)x < bound; }

#endif

#define SINGLE_SERIES(x, terms) single_polynomial(x, terms, sizeof terms / sizeof *terms)

INLINE singles single_polynomial(singles x, const float *terms, int count) {
    singles sum = splat_single(terms[count - 1]);
    UNROLL for (int i = count - 2; i >= 0; i--) sum = fused_singles(sum, x, splat_single(terms[i]));
    return sum;
}

/* -2 log(x / 2^shift) for x > 0. The polynomial is a minimax fit on [sqrt(1/2), sqrt(2)], and is good to 2e-7. */
INLINE singles minus_two_log(singles x, int shift) {
    static const float terms[] = {-1.99999984f,  1.00000689f, -0.666712158f, 0.499431205f,
                                  -0.397684712f, 0.34424853f, -0.326762896f, 0.207574268f};
    const uint32_t root_of_half = 0x3f3504f3;
    halves above = as_halves(x) - (root_of_half + ((uint32_t)shift << 23));
    singles excess = as_singles((above & 0x7fffff) + root_of_half) - 1.0f;
    singles of_exponent = TO_SINGLES((signed_halves)above >> 23) * -1.38629436f;
    return fused_singles(excess, SINGLE_SERIES(excess, terms), of_exponent);
}
