/* The one source of the vector primitives, compiled by baseline.c, avx2.c and avx512.c. */
#include "simd.h"
#include "elementary.h"
#include "interpreter.h"
#include "distributions.h"
#include "philox.h"
#include "singles.h"
#include "fast_normals.h"
#include "quasi_normals.h"
#include "tree.h"

#define PRIMITIVES(name) { \
    name, run, apply_to_row, look_up, any, nonzero, halve, split_in_turn, deepen, list_splits, move_on, \
    prepare_paths, quasi_normals, ZIGGURAT, BOX_MULLER, PHILOX, FAST_PHILOX}
