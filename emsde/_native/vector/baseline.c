/* The vector primitives, compiled for any CPU. */
#include "primitives.h"

#if defined(__GNUC__) && !defined(EMSDE_PORTABLE)
#define WIDTH 2
#else
#define WIDTH 1
#endif
#include "kernels.h"

const Primitives emsde_baseline = PRIMITIVES("baseline");
