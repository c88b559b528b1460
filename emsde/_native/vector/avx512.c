/* The vector primitives, compiled for AVX-512. */
#include "primitives.h"

#ifdef EMSDE_X86
#include <immintrin.h>
#include <math.h>
#include <string.h>

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx512f,avx512dq,avx2,fma,bmi,bmi2,popcnt"))), apply_to = function)
#else
#pragma GCC target("avx512f,avx512dq,avx2,fma,bmi,bmi2,popcnt")
#endif

#define WIDTH 8
#include "kernels.h"

#ifdef __clang__
#pragma clang attribute pop
#endif

const Primitives emsde_avx512 = PRIMITIVES("avx512");
#endif
