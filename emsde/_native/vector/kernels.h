/* The one source of the vector primitives, compiled by baseline.c, avx2.c and avx512.c. */
#include "simd.h"
#include "elementary.h"
#include "interpreter.h"
#include "distributions.h"
#include "philox.h"
#include "tree.h"

#define PRIMITIVES(name) {name, run, any, nonzero, halve, deepen, move_on, PHILOX}
