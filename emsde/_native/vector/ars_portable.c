/* ARS in plain C, for processors without AES instructions. A table does a round's substitution and mixing together. */
#include "compiler.h"
#include "primitives.h"

enum { BLOCKS = 1 };
typedef struct { uint64_t low, high; } blocks;

static uint8_t substitution[256];
static uint32_t mixing[256];

INLINE uint32_t rotated(uint32_t column, int bytes) { return bytes ? column << 8 * bytes | column >> (32 - 8 * bytes) : column; }
/* Multiplication by 2 in the field of AES. */
INLINE uint8_t doubled(uint8_t x) { return (uint8_t)(x << 1 ^ (x >> 7) * 0x1b); }

/* A byte's substitute is an affine function of its inverse in the field. The powers of 3 give all the inverses. */
void emsde_build_aes_tables(void) {
    uint8_t powers[255] = {1};
    for (int i = 1; i < 255; i++) powers[i] = powers[i - 1] ^ doubled(powers[i - 1]);
    substitution[0] = 0x63;
    for (int i = 0; i < 255; i++) {
        unsigned inverse = powers[(255 - i) % 255];
        unsigned spread = inverse ^ inverse << 1 ^ inverse << 2 ^ inverse << 3 ^ inverse << 4;
        substitution[powers[i]] = (uint8_t)(spread ^ spread >> 8 ^ 0x63);
    }
    for (int x = 0; x < 256; x++) {
        uint32_t once = substitution[x], twice = doubled(substitution[x]);
        mixing[x] = twice | once << 8 | once << 16 | (once ^ twice) << 24;
    }
}

INLINE blocks repeated(uint64_t low, uint64_t high) { blocks block = {low, high}; return block; }
INLINE blocks load_blocks(const uint64_t *from) { return repeated(from[0], from[1]); }
INLINE void store_blocks(uint64_t *to, blocks a) { to[0] = a.low, to[1] = a.high; }
INLINE blocks low_words(blocks a, blocks b) { return repeated(a.low, b.low); }
INLINE blocks high_words(blocks a, blocks b) { return repeated(a.high, b.high); }
INLINE blocks halved(blocks a) { return repeated(a.low >> 1, a.high >> 1); }

/* Row r of a new column comes from the column r places further on. The last round does not mix. */
INLINE blocks aes_round(blocks a, blocks key, const int is_last) {
    const uint32_t old[4] = {(uint32_t)a.low, (uint32_t)(a.low >> 32), (uint32_t)a.high, (uint32_t)(a.high >> 32)};
    uint64_t columns[4] = {0};
    UNROLL for (int column = 0; column < 4; column++) {
        UNROLL for (int row = 0; row < 4; row++) {
            uint8_t byte = (uint8_t)(old[(column + row) % 4] >> 8 * row);
            columns[column] ^= rotated(is_last ? substitution[byte] : mixing[byte], row);
        }
    }
    return repeated((columns[0] | columns[1] << 32) ^ key.low, (columns[2] | columns[3] << 32) ^ key.high);
}

static void encrypt(const blocks *keys, int rounds, blocks *state, int count) {
    for (int k = 0; k < count; k++) {
        blocks block = repeated(state[k].low ^ keys[0].low, state[k].high ^ keys[0].high);
        for (int round = 1; round < rounds; round++) block = aes_round(block, keys[round], 0);
        state[k] = aes_round(block, keys[rounds], 1);
    }
}

#include "ars.h"

const Ars emsde_ars_portable = ARS("portable");
