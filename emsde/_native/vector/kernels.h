/* The one source of the vector primitives, compiled by baseline.c, avx2.c and avx512.c. */
#include "simd.h"
#include "elementary.h"
#include "interpreter.h"
#include "random.h"
#include "tree.h"

#define PRIMITIVES(name) \
    {name, run, any, nonzero, philox, mix_paths, normal_pairs, normals, exponentials, halve, deepen, move_on}
