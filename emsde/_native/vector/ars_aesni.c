/* ARS on AES-NI, with one block in each register. */
#include "compiler.h"
#include "primitives.h"

#ifdef EMSDE_X86
#include <immintrin.h>
#include <string.h>

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("aes"))), apply_to = function)
#else
#pragma GCC target("aes")
#endif

enum { BLOCKS = 1 };
typedef __m128i blocks;

INLINE blocks repeated(uint64_t low, uint64_t high) { return (blocks){low, high}; }
INLINE blocks load_blocks(const uint64_t *from) { return _mm_loadu_si128((const blocks *)from); }
INLINE void store_blocks(uint64_t *to, blocks a) { _mm_storeu_si128((blocks *)to, a); }
INLINE blocks low_words(blocks a, blocks b) { return _mm_unpacklo_epi64(a, b); }
INLINE blocks high_words(blocks a, blocks b) { return _mm_unpackhi_epi64(a, b); }
INLINE blocks halved(blocks a) { return _mm_srli_epi64(a, 1); }

INLINE void encrypt(const blocks *keys, const int rounds, blocks *state, const int count) {
    UNROLL for (int k = 0; k < count; k++) state[k] ^= keys[0];
    UNROLL for (int round = 1; round < rounds; round++) {
        UNROLL for (int k = 0; k < count; k++) state[k] = _mm_aesenc_si128(state[k], keys[round]);
    }
    UNROLL for (int k = 0; k < count; k++) state[k] = _mm_aesenclast_si128(state[k], keys[rounds]);
}

#include "ars.h"

#ifdef __clang__
#pragma clang attribute pop
#endif

const Ars emsde_ars_aesni = ARS("aesni");
#endif
