/* The Brownian tree's arithmetic, on vectors of lanes. brownian.pxi describes the tree. */

/* Halving is exact, so fusing it changes no bit. */
static void halve(const double *parent, const double *normal, double scale, int64_t count, double *out) {
    for (int64_t block = 0; block < count; block += BLOCK_LANES) {
        UNROLL for (int i = 0; i < BLOCK_LANES; i += WIDTH)
            store(out + block + i, fused(load(parent + block + i), splat(0.5), scale * load(normal + block + i)));
    }
}

#define INDEX_MASK ((UINT64_C(1) << RANK_SHIFT) - 1)

/* An integer below 2^52 is the mantissa of 2^52 plus itself, which converts it without a conversion instruction. */
INLINE vec to_number(bits integer) { return as_vec(integer | as_bits(splat(0x1p52))) - 0x1p52; }
INLINE bits to_integer(vec number) { return as_bits(number + 0x1p52) & MANTISSA; }
INLINE vec clamp(vec x, vec low, vec high) { return pick(less(x, low), low, pick(less(high, x), high, x)); }

/* Takes each lane down to the first part of its interval that is short enough for its density.
   A density of NaN has the largest exponent, and so asks for the shortest step. */
static void deepen(const Walk *shared) {
    const Walk walk = *shared;
    for (int64_t i = 0; i < walk.lanes; i += WIDTH) {
        bits node = load_bits(walk.nodes + i), old_rank = node >> RANK_SHIFT;
        vec needed = to_number(as_bits(absolute(load(walk.density + i) * walk.step)) >> 52) - 1022;
        vec present = to_number(old_rank) - (double)walk.coarse_rank;
        vec halvings = clamp(needed, pick(less(present, splat(0)), splat(0), present), splat((double)walk.halvings));
        bits splits = to_integer(halvings - present), is_top = (old_rank - 1) >> 63;
        bits index = (node & INDEX_MASK) << ((splits - is_top) & 63);
        vec fraction = as_vec(ONE_BITS - (to_integer(halvings) << 52)), position = (to_number(index) + 1) * fraction;
        store_bits(walk.ancestors + i, node);
        store_bits(walk.nodes + i, (old_rank + splits) << RANK_SHIFT | index);
        store_bits((uint64_t *)walk.splits + i, splits);
        store_bits((uint64_t *)walk.tops + i, load_bits((uint64_t *)walk.tops + i) + splits);
        store(walk.lengths + i, fraction * walk.step);
        vec end = walk.start + position * walk.step;
        store(walk.ends + i, pick(equal(position, splat(walk.steps)), splat(walk.end), end));
    }
}

/* Moves each lane to the longest interval that begins where its last one ended. Says whether any
   may have reached the end. */
static int move_on(const Walk *shared) {
    const Walk walk = *shared;
    unsigned at_end = 0;
    for (int64_t i = 0; i < walk.lanes; i += WIDTH) {
        bits node = load_bits(walk.nodes + i), depth = ((node >> RANK_SHIFT) - 1) & 63, next = (node & INDEX_MASK) + 1;
        bits capped = next | splat_bits(1) << depth;
        bits climb = ((as_bits(signed_value(capped & (0 - capped))) >> 52) - 1023) & 63;
        bits below_top = (climb - depth) >> 63;
        store_bits(walk.nodes + i, (depth - climb + below_top) << RANK_SHIFT | next >> climb);
        store_bits((uint64_t *)walk.tops + i, load_bits((uint64_t *)walk.tops + i) - 1);
        at_end |= lanes_of(equal(load(walk.ends + i), splat(walk.end)));
    }
    return at_end != 0;
}
