/* ARS on VAES, with two blocks in each register. */
#include "compiler.h"
#include "primitives.h"

#ifdef EMSDE_X86
#include <immintrin.h>
#include <string.h>

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,aes,vaes"))), apply_to = function)
#else
#pragma GCC target("avx2,aes,vaes")
#endif

enum { BLOCKS = 2 };
typedef __m256i blocks;

INLINE blocks repeated(uint64_t low, uint64_t high) { return (blocks){low, high, low, high}; }
INLINE blocks load_blocks(const uint64_t *from) { return _mm256_loadu_si256((const blocks *)from); }
INLINE void store_blocks(uint64_t *to, blocks a) { _mm256_storeu_si256((blocks *)to, a); }
INLINE blocks low_words(blocks a, blocks b) { return _mm256_unpacklo_epi64(a, b); }
INLINE blocks high_words(blocks a, blocks b) { return _mm256_unpackhi_epi64(a, b); }
INLINE blocks halved(blocks a) { return _mm256_srli_epi64(a, 1); }

INLINE void encrypt(const blocks *keys, const int rounds, blocks *state, const int count) {
    UNROLL for (int k = 0; k < count; k++) state[k] ^= keys[0];
    UNROLL for (int round = 1; round < rounds; round++) {
        UNROLL for (int k = 0; k < count; k++) state[k] = _mm256_aesenc_epi128(state[k], keys[round]);
    }
    UNROLL for (int k = 0; k < count; k++) state[k] = _mm256_aesenclast_epi128(state[k], keys[rounds]);
}

#include "ars.h"

#ifdef __clang__
#pragma clang attribute pop
#endif

const Ars emsde_ars_vaes = ARS("vaes");
#endif
