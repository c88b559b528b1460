/* One vector type and a few operations on it. The including file sets WIDTH, in doubles.
   With WIDTH 1 this is plain C; wider vectors are the GCC and Clang extension. */
#include <math.h>
#include <stdint.h>
#include <string.h>

#include "compiler.h"

#if WIDTH == 1
typedef double vec;
typedef uint64_t bits;
#else
typedef double vec __attribute__((vector_size(8 * WIDTH)));
typedef uint64_t bits __attribute__((vector_size(8 * WIDTH)));
#endif

#define SIGN_BIT UINT64_C(0x8000000000000000)
#define MANTISSA UINT64_C(0x000fffffffffffff)
#define ONE_BITS UINT64_C(0x3ff0000000000000)
#define LOW_HALF UINT64_C(0x00000000ffffffff)

INLINE vec load(const double *from) { vec v; memcpy(&v, from, sizeof v); return v; }
INLINE void store(double *to, vec v) { memcpy(to, &v, sizeof v); }
INLINE bits load_bits(const uint64_t *from) { bits v; memcpy(&v, from, sizeof v); return v; }
INLINE void store_bits(uint64_t *to, bits v) { memcpy(to, &v, sizeof v); }
INLINE double first_lane(vec v) { double x; memcpy(&x, &v, sizeof x); return x; }
INLINE bits as_bits(vec x) { bits v; memcpy(&v, &x, sizeof v); return v; }
INLINE vec as_vec(bits x) { vec v; memcpy(&v, &x, sizeof v); return v; }
INLINE vec splat(double x) { vec zero = {0}; return x - zero; }
INLINE bits splat_bits(uint64_t x) { bits zero = {0}; return x + zero; }

#if WIDTH == 8

typedef __mmask8 mask;
INLINE mask less(vec a, vec b) { return _mm512_cmp_pd_mask(a, b, _CMP_LT_OQ); }
INLINE mask less_equal(vec a, vec b) { return _mm512_cmp_pd_mask(a, b, _CMP_LE_OQ); }
INLINE mask equal(vec a, vec b) { return _mm512_cmp_pd_mask(a, b, _CMP_EQ_OQ); }
INLINE vec pick(mask m, vec yes, vec no) { return _mm512_mask_blend_pd(m, no, yes); }
INLINE vec count_if(mask m, vec total) { return _mm512_mask_add_pd(total, m, total, splat(1)); }
INLINE unsigned lanes_of(mask m) { return m; }
INLINE vec fused(vec a, vec b, vec c) { return _mm512_fmadd_pd(a, b, c); }
INLINE vec root(vec x) { return _mm512_sqrt_pd(x); }
INLINE vec round_down(vec x) { return _mm512_floor_pd(x); }
INLINE bits multiply_halves(bits a, bits b) { return (bits)_mm512_mul_epu32((__m512i)a, (__m512i)b); }
/* A shuffle replaces the shift, because Intel has one port for shifts and the multiplies want it too. */
INLINE bits high_half(bits a) { return (bits)_mm512_shuffle_epi32((__m512i)a, (_MM_PERM_ENUM)0xb1); }
INLINE vec signed_value(bits a) { return _mm512_cvtepi64_pd((__m512i)a); }

#else

typedef bits mask;
#if WIDTH == 1
#define AS_MASK(test) (0 - (mask)(test))
#else
#define AS_MASK(test) ((mask)(test))
#endif
INLINE mask less(vec a, vec b) { return AS_MASK(a < b); }
INLINE mask less_equal(vec a, vec b) { return AS_MASK(a <= b); }
INLINE mask equal(vec a, vec b) { return AS_MASK(a == b); }
INLINE vec count_if(mask m, vec total) { return total + as_vec(m & ONE_BITS); }
INLINE bits high_half(bits a) { return a >> 32; }
/* Converts signed integers. Each half is exact as the mantissa of a large double, and the sum rounds once. */
INLINE vec signed_value(bits a) {
    vec high = as_vec(a >> 32 ^ UINT64_C(0x4530000080000000));
    vec low = as_vec((a & LOW_HALF) | UINT64_C(0x4330000000000000));
    return high - (0x1p84 + 0x1p63 + 0x1p52) + low;
}

#if WIDTH == 4
INLINE vec pick(mask m, vec yes, vec no) { return _mm256_blendv_pd(no, yes, as_vec(m)); }
INLINE unsigned lanes_of(mask m) { return (unsigned)_mm256_movemask_pd(as_vec(m)); }
INLINE vec fused(vec a, vec b, vec c) { return _mm256_fmadd_pd(a, b, c); }
INLINE vec root(vec x) { return _mm256_sqrt_pd(x); }
INLINE vec round_down(vec x) { return _mm256_floor_pd(x); }
INLINE bits multiply_halves(bits a, bits b) { return (bits)_mm256_mul_epu32((__m256i)a, (__m256i)b); }
#else
#define NO_FUSED_MULTIPLY 1
INLINE vec pick(mask m, vec yes, vec no) { return as_vec((m & as_bits(yes)) | (~m & as_bits(no))); }
INLINE vec fused(vec a, vec b, vec c) { return a * b + c; }
#if WIDTH == 2 && defined(__SSE2__)
#include <emmintrin.h>
INLINE bits multiply_halves(bits a, bits b) { return (bits)_mm_mul_epu32((__m128i)a, (__m128i)b); }
#else
INLINE bits multiply_halves(bits a, bits b) { return (a & LOW_HALF) * (b & LOW_HALF); }
#endif
#if WIDTH == 2
INLINE unsigned lanes_of(mask m) { return (unsigned)((m[0] & 1) | (m[1] & 2)); }
INLINE vec root(vec x) { return (vec){sqrt(x[0]), sqrt(x[1])}; }
INLINE vec round_down(vec x) { return (vec){floor(x[0]), floor(x[1])}; }
#else
INLINE unsigned lanes_of(mask m) { return (unsigned)(m & 1); }
INLINE vec root(vec x) { return sqrt(x); }
INLINE vec round_down(vec x) { return floor(x); }
#endif
#endif

#endif

enum { ALL_LANES = (1 << WIDTH) - 1 };

/* Keeps a number in a general register, where the compiler would otherwise shuffle it into a vector. */
INLINE uint64_t as_scalar(uint64_t number) {
#if defined(__GNUC__)
    __asm__("" : "+r"(number));
#endif
    return number;
}

/* Stores a[0], b[0], a[1], b[1] and so on. */
INLINE void store_in_turn(void *to, bits a, bits b) {
#if WIDTH == 8
    const __m512i low = {0, 8, 1, 9, 2, 10, 3, 11}, high = {4, 12, 5, 13, 6, 14, 7, 15};
    __m512i first = _mm512_permutex2var_epi64((__m512i)a, low, (__m512i)b);
    __m512i second = _mm512_permutex2var_epi64((__m512i)a, high, (__m512i)b);
#elif WIDTH == 4
    bits first = {a[0], b[0], a[1], b[1]}, second = {a[2], b[2], a[3], b[3]};
#elif WIDTH == 2
    bits first = {a[0], b[0]}, second = {a[1], b[1]};
#else
    bits first = a, second = b;
#endif
    memcpy(to, &first, sizeof first), memcpy((char *)to + sizeof first, &second, sizeof second);
}

/* Stores the lanes whose bits are set, then rubbish up to WIDTH entries. */
INLINE void store_chosen(uint64_t *to, unsigned set, bits values) {
#if WIDTH == 8
    _mm512_storeu_si512(to, _mm512_maskz_compress_epi64((mask)set, (__m512i)values));
#elif WIDTH == 4
    /* For each set, the halves to take, as one hexadecimal digit each from the right. */
    static const uint32_t orders[16] = {0, 0x10, 0x32, 0x3210, 0x54, 0x5410, 0x5432, 0x543210,
                                        0x76, 0x7610, 0x7632, 0x763210, 0x7654, 0x765410, 0x765432, 0x76543210};
    __m256i order = _mm256_srlv_epi32(_mm256_set1_epi32((int)orders[set]), _mm256_setr_epi32(0, 4, 8, 12, 16, 20, 24, 28));
    store_bits(to, (bits)_mm256_permutevar8x32_epi32((__m256i)values, order));
#elif WIDTH == 2
    to[0] = values[0], to[set & 1] = values[1];
#else
    (void)set, *to = values;
#endif
}

INLINE int count_lanes(unsigned set) {
#if WIDTH > 2
    return __builtin_popcount(set);
#else
    return (int)((set & 1) + (set >> 1));
#endif
}

INLINE int any_bits(bits a) {
    uint64_t words[WIDTH], found = 0;
    store_bits(words, a);
    for (int i = 0; i < WIDTH; i++) found |= words[i];
    return found != 0;
}

INLINE bits lane_numbers(void) {
    static const uint64_t numbers[] = {0, 1, 2, 3, 4, 5, 6, 7};
    return load_bits(numbers);
}

INLINE vec absolute(vec x) { return as_vec(as_bits(x) & ~SIGN_BIT); }
INLINE vec with_sign(vec magnitude, bits sign) { return as_vec(as_bits(magnitude) ^ (sign & SIGN_BIT)); }
INLINE vec truth(mask m) { return pick(m, splat(1), splat(0)); }
/* As in NumPy, a NaN on either side wins. */
INLINE vec minimum(vec a, vec b) { return pick(equal(a, a), pick(less(a, b), a, b), a); }
INLINE vec maximum(vec a, vec b) { return pick(equal(a, a), pick(less(b, a), a, b), a); }
