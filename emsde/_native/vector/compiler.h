/* Hints that each compiler spells in its own way. */
#ifndef EMSDE_COMPILER_H
#define EMSDE_COMPILER_H

#if defined(__GNUC__)
#define INLINE static inline __attribute__((always_inline))
#define NOINLINE static __attribute__((noinline))
#define ALIGNED __attribute__((aligned(64)))
#else
#define INLINE static inline
#define NOINLINE static
#define ALIGNED
#endif

#if defined(__clang__)
#define UNROLL _Pragma("unroll")
/* The request is only a hint, and clang declines it for a loop whose length is known only at run time. */
#pragma clang diagnostic ignored "-Wpass-failed"
#elif defined(__GNUC__)
#define UNROLL _Pragma("GCC unroll 16")
#else
#define UNROLL
#endif

#endif
