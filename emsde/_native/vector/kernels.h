/* The one source of the vector primitives, compiled by baseline.c, avx2.c and avx512.c. */
#include "simd.h"
#include "elementary.h"
#include "interpreter.h"
#include "random.h"

#define PRIMITIVES(name) {name, run, any, philox, normal_pairs, normals, uniforms, halve}
