/* The vector primitives, compiled for AVX2 with FMA. */
#include "primitives.h"

#ifdef EMSDE_X86
#include <immintrin.h>
#include <math.h>
#include <string.h>

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#else
#pragma GCC target("avx2,fma")
#endif

#define WIDTH 4
#include "kernels.h"

#ifdef __clang__
#pragma clang attribute pop
#endif

const Primitives emsde_avx2 = PRIMITIVES("avx2");
#endif
