/* noise="aes": ARS-7 of Salmon, Moraes, Dror and Shaw, which is seven rounds of AES with a simple key schedule.
   A block holds the path and the node pair, and gives a word for each node of the pair.

   The including file defines the type `blocks`, which holds BLOCKS of them, and these operations on it:
       load_blocks, store_blocks   to and from 2 BLOCKS words
       repeated(low, high)         the same two words in each block
       low_words(a, b)             in each block, the low word of a and that of b; `high_words` likewise
       halved                      each word shifted right by one bit
       encrypt(keys, rounds, state, count) */
#include <string.h>

/* AES takes several cycles for each round, so this many independent states are encrypted together. */
enum { STATES = 8, GROUP_LANES = STATES * BLOCKS };

/* Each round adds the fractional parts of the golden ratio and of sqrt 3 to the key's two words. */
INLINE void expand_key(uint64_t low, uint64_t high, int rounds, blocks *keys) {
    UNROLL for (int round = 0; round <= rounds; round++)
        keys[round] = repeated(low + round * UINT64_C(0x9E3779B97F4A7C15), high + round * UINT64_C(0xBB67AE8584CAA73B));
}

/* The second half of the key is another function of the same 64 bits. */
INLINE uint64_t high_key(uint64_t key) { return key * UINT64_C(0xD1342543DE82EF95); }

static void ars_block(int rounds, const uint64_t key[2], const uint64_t counter[2], uint64_t words[2]) {
    blocks keys[ARS_MOST_ROUNDS + 1], state = repeated(counter[0], counter[1]);
    uint64_t all[2 * BLOCKS];
    expand_key(key[0], key[1], ARS_MOST_ROUNDS, keys);
    encrypt(keys, rounds, &state, 1);
    store_blocks(all, state);
    memcpy(words, all, 2 * sizeof *words);
}

static void ars_redraw(uint64_t key, uint64_t node, uint64_t path, uint64_t words[2]) {
    const uint64_t keys[] = {key, high_key(key)}, counter[] = {path, node};
    ars_block(ARS_ROUNDS, keys, counter, words);
}

/* Encrypts `count` states. Without `nodes`, every lane is at `node_pair`. */
INLINE void draw_group(const blocks *keys, const uint64_t *paths, const uint64_t *nodes, blocks node_pair,
                       const int count, uint64_t *even, uint64_t *odd) {
    blocks state[STATES];
    UNROLL for (int k = 0; k < count; k += 2) {
        blocks path = load_blocks(paths + k * BLOCKS), pair = nodes ? halved(load_blocks(nodes + k * BLOCKS)) : node_pair;
        state[k] = low_words(path, pair), state[k + 1] = high_words(path, pair);
    }
    encrypt(keys, ARS_ROUNDS, state, count);
    UNROLL for (int k = 0; k < count; k += 2) {
        store_blocks(even + k * BLOCKS, low_words(state[k], state[k + 1]));
        store_blocks(odd + k * BLOCKS, high_words(state[k], state[k + 1]));
    }
}

static void ars_at_one_pair(uint64_t key, const uint64_t *paths, const uint64_t *prepared, uint64_t node_pair,
                            int count, uint64_t *even, uint64_t *odd) {
    blocks keys[ARS_ROUNDS + 1];
    (void)prepared;
    expand_key(key, high_key(key), ARS_ROUNDS, keys);
    for (int i = 0; i < count; i += GROUP_LANES)
        draw_group(keys, paths + i, NULL, repeated(node_pair, node_pair), STATES, even + i, odd + i);
}

static void ars_at_own_pairs(uint64_t key, const uint64_t *paths, const uint64_t *nodes, int count, uint64_t *even,
                             uint64_t *odd) {
    blocks keys[ARS_ROUNDS + 1], unused = repeated(0, 0);
    int i = 0;
    expand_key(key, high_key(key), ARS_ROUNDS, keys);
    for (; i + GROUP_LANES <= count; i += GROUP_LANES)
        draw_group(keys, paths + i, nodes + i, unused, STATES, even + i, odd + i);
    for (; i < count; i += 2 * BLOCKS) draw_group(keys, paths + i, nodes + i, unused, 2, even + i, odd + i);
}

#define ARS(name) {name, ars_block, {NULL, ars_at_one_pair, ars_at_own_pairs, ars_redraw}}
