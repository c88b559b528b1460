/* The ziggurat that turns 64 random bits into a normal. The low bits pick one of the layers that cover the density.
   The whole word, read as a signed integer, places a point along that layer. */
#ifndef EMSDE_ZIGGURAT_H
#define EMSDE_ZIGGURAT_H

#include "primitives.h"

enum { LAYERS = 2048 };

/* One load gives both numbers of a layer. As a double, an entry is the layer's width / 2^63. Its low
   half is also the high half of another double: how far the layer lies wholly under the density. */
extern uint64_t emsde_layers[LAYERS];

void emsde_build_ziggurat(void);

/* The normal for a word that fell beyond the part of its layer that is wholly under the density. */
double emsde_rare_normal(uint64_t word, Redraw redraw, uint64_t key, uint64_t path, uint64_t node);

#endif
