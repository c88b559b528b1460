/* Sobol's sequence, and the dimension that each node at the top of the Brownian tree takes.

   A component's nodes have places 0, 1, 2 and so on from the top down. The node at place n of component j gets a
   dimension if (n + 1) (j + 1) <= SOBOL_EXTENT, in the order of (n + 1) (j + 1)^2. Low dimensions are the
   most even, and this order keeps them for the first components. It depends neither on the number of components nor
   on the depth of the tree. */
#ifndef EMSDE_SOBOL_H
#define EMSDE_SOBOL_H

#include "primitives.h"

/* 1466 is the number of pairs (n, j) with (n + 1) (j + 1) <= 256. */
enum { SOBOL_EXTENT = 256, SOBOL_DIMENSIONS = 1466, SOBOL_DIGITS = 32 };

/* No component and no stage has this stream. */
#define SCRAMBLING_STREAM (UINT64_C(1) << 63)

/* Directions and points have their binary digits in reverse, with the first one in the lowest bit. */
extern uint32_t emsde_sobol_directions[SOBOL_DIMENSIONS][SOBOL_DIGITS];

void emsde_build_sobol(void);
uint32_t emsde_sobol_point(int dimension, uint32_t index);
/* Returns a node's dimension, or -1 if the node is pseudo-random. */
int emsde_sobol_dimension(const Noise *noise, uint64_t stream, uint64_t node);

#endif
