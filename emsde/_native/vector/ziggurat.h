/* Philox's constants, and the ziggurat that turns 64 of its bits into a normal. The low bits pick a
   layer. The word, read as a signed integer, places a point along that layer. */
#ifndef EMSDE_ZIGGURAT_H
#define EMSDE_ZIGGURAT_H

#include <stdint.h>

#define PHILOX_M0 UINT64_C(0xD2511F53)
#define PHILOX_M1 UINT64_C(0xCD9E8D57)
#define PHILOX_W0 UINT32_C(0x9E3779B9)
#define PHILOX_W1 UINT32_C(0xBB67AE85)
enum { PHILOX_ROUNDS = 10, LAYERS = 2048 };

/* One load gives both numbers of a layer. As a double, an entry is the layer's width / 2^63. Its low
   half is also the high half of another double: how far the layer lies wholly under the density. */
extern uint64_t emsde_layers[LAYERS];

void emsde_build_ziggurat(void);
/* The normal for a word that fell beyond the part of its layer that is wholly under the density. */
double emsde_rare_normal(uint64_t key, uint64_t path, uint64_t node, uint64_t word);

#endif
