/* Philox's constants, and the ziggurat that turns 64 of its bits into a normal: the top bits pick
   a layer, the next one is the sign, and the low 52 place a point along the layer. */
#ifndef EMSDE_ZIGGURAT_H
#define EMSDE_ZIGGURAT_H

#include <stdint.h>

#define PHILOX_M0 UINT64_C(0xD2511F53)
#define PHILOX_M1 UINT64_C(0xCD9E8D57)
#define PHILOX_W0 UINT32_C(0x9E3779B9)
#define PHILOX_W1 UINT32_C(0xBB67AE85)
enum { PHILOX_ROUNDS = 10, LAYER_BITS = 11, LAYERS = 1 << LAYER_BITS };

/* One load gives both numbers of a layer, each as the upper half of a double: its width (high
   half), and how far it lies wholly under the density (low half). */
extern uint64_t emsde_layers[LAYERS];

void emsde_build_ziggurat(void);
/* The normal for a word that fell beyond the part of its layer that is wholly under the density. */
double emsde_rare_normal(uint64_t key, uint64_t path, uint64_t node, uint64_t word);

#endif
