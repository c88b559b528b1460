/* ARS on the AES instructions of 64-bit ARM. */
#include "compiler.h"
#include "primitives.h"

#ifdef EMSDE_ARM
#include <arm_neon.h>

enum { BLOCKS = 1 };
typedef uint64x2_t blocks;

INLINE blocks repeated(uint64_t low, uint64_t high) { return (blocks){low, high}; }
INLINE blocks load_blocks(const uint64_t *from) { return vld1q_u64(from); }
INLINE void store_blocks(uint64_t *to, blocks a) { vst1q_u64(to, a); }
INLINE blocks low_words(blocks a, blocks b) { return vzip1q_u64(a, b); }
INLINE blocks high_words(blocks a, blocks b) { return vzip2q_u64(a, b); }
INLINE blocks halved(blocks a) { return a >> 1; }

/* ARM's instruction adds a key before its round, and not after it. Assembly is used because older compilers offer
   the intrinsics only to a whole build for processors that have them. */
INLINE void encrypt(const blocks *keys, const int rounds, blocks *state, const int count) {
    UNROLL for (int round = 0; round < rounds - 1; round++) {
        UNROLL for (int k = 0; k < count; k++)
            __asm__(".arch_extension aes\naese %0.16b, %1.16b\naesmc %0.16b, %0.16b" : "+w"(state[k]) : "w"(keys[round]));
    }
    UNROLL for (int k = 0; k < count; k++) {
        __asm__(".arch_extension aes\naese %0.16b, %1.16b" : "+w"(state[k]) : "w"(keys[rounds - 1]));
        state[k] ^= keys[rounds];
    }
}

#include "ars.h"

const Ars emsde_ars_arm = ARS("arm");
#endif
