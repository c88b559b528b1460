/* The Brownian tree's arithmetic, on vectors of lanes. noise/grid.pxi describes the tree. */

/* Halving is exact, so fusing it changes no bit. The left half may take the parent's place. */
static void halve(const double *parent, const double *normal, double scale, int64_t count, double *left, double *right) {
    for (int64_t block = 0; block < count; block += BLOCK_LANES) {
        UNROLL for (int64_t i = block; i < block + BLOCK_LANES; i += WIDTH) {
            vec whole = load(parent + i), shift = scale * load(normal + i);
            store(left + i, fused(whole, splat(0.5), shift)), store(right + i, fused(whole, splat(0.5), -shift));
        }
    }
}

/* Splits consecutive intervals of one path into parent / 2 +- scale * normal, and writes the halves in time order. */
static void split_in_turn(const double *parents, const double *normals, double scale, int64_t count, double *halves) {
    for (int64_t i = 0; i < count; i += WIDTH) {
        vec half = 0.5 * load(parents + i), shift = scale * load(normals + i);
        store_in_turn(halves + 2 * i, as_bits(half + shift), as_bits(half - shift));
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

/* Appends the chosen lanes of a vector of splits to the list. Only the first `count` lanes are real. */
INLINE int64_t append_splits(const Splits *list, int64_t listed, int64_t count, bits path, bits node, bits request) {
    unsigned set = lanes_of(less(splat(0), to_number(request & SPLITS_LEFT)));
    if (count < WIDTH) set &= (1u << count) - 1;
    store_chosen(list->paths + listed, set, path);
    store_chosen(list->nodes + listed, set, node);
    store_chosen(list->requests + listed, set, request);
    return listed + count_lanes(set);
}

/* Lists the splits that `deepen` has asked for, and returns their number. Each round lists the next split of the
   lanes that were in the round before. */
static int64_t list_splits(const Walk *shared, const uint64_t *paths, const Splits *shared_list) {
    const Walk walk = *shared;
    const Splits list = *shared_list;
    int64_t listed = 0;
    for (int64_t i = 0; i < walk.lanes; i += WIDTH) {
        bits splits = load_bits((uint64_t *)walk.splits + i), place = load_bits((uint64_t *)walk.tops + i) - splits;
        listed = append_splits(&list, listed, walk.lanes - i, load_bits(paths + i), load_bits(walk.ancestors + i),
                               (place << PLACE_SHIFT) + splits);
    }
    for (int64_t start = 0, end = listed; start < end; start = end, end = listed) {
        for (int64_t i = start; i < end; i += WIDTH) {
            bits node = load_bits(list.nodes + i), is_below_top = (((node >> RANK_SHIFT) - 1) >> 63) - 1;
            bits child = node + (UINT64_C(1) << RANK_SHIFT) + (node & INDEX_MASK & is_below_top);
            listed = append_splits(&list, listed, end - i, load_bits(list.paths + i), child,
                                   load_bits(list.requests + i) + SPLITS_LEFT);
        }
    }
    return listed;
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
