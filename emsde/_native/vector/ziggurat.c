/* The ziggurat's table, and its rare slow case. All instruction sets share both. */
#include "ziggurat.h"

#include <math.h>
#include <string.h>

/* The tail begins here. The value is chosen so that the last layer just clears the top of the density. */
#define TAIL_START 4.21701

uint64_t emsde_layers[LAYERS];
static double floors[LAYERS + 1];

static uint64_t to_bits(double x) { uint64_t u; memcpy(&u, &x, sizeof u); return u; }
static double from_bits(uint64_t u) { double x; memcpy(&x, &u, sizeof x); return x; }
static double widened(double x) { return from_bits((to_bits(x) | UINT32_MAX) + 1); }
static double width_at(double height) { return height < 1 ? sqrt(-2 * log(height)) : 0; }
static double above_zero(uint64_t word) { return (double)((word >> 11) + 1) * 0x1p-53; }

/* A layer may be a little wider than it must. Its height follows from its width, so all areas are equal. */
void emsde_build_ziggurat(void) {
    double area = 0;
    for (int i = 0; i < LAYERS; i++) {
        double least = widened(i ? width_at(floors[i]) : TAIL_START + 1 / TAIL_START);
        double inner = i ? width_at(floors[i] + area / least) : TAIL_START;
        emsde_layers[i] = to_bits(least * 0x1p-63) | to_bits(inner) >> 32;
        double width = from_bits(emsde_layers[i]) * 0x1p63;
        if (i == 0) area = width * exp(-TAIL_START * TAIL_START / 2);
        floors[i + 1] = floors[i] + area / width;
    }
}

double emsde_rare_normal(uint64_t word, Redraw redraw, uint64_t key, uint64_t path, uint64_t node) {
    for (;; key++) {
        uint64_t layer = word % LAYERS, fresh[2];
        double unit = from_bits(emsde_layers[layer]), x = fabs((double)(int64_t)word) * unit;
        double sign = 1 - 2 * (double)(word >> 63);
        if (x < from_bits(emsde_layers[layer] << 32)) return sign * x;
        /* The counter's top bit is clear in every first draw, so these words are new. */
        redraw(key, node | UINT64_C(1) << 63, path, fresh);
        if (layer > 0) {
            double height = floors[layer] + above_zero(fresh[0]) * (floors[layer + 1] - floors[layer]);
            if (height < exp(-x * x / 2)) return sign * x;
        } else {
            if (x < TAIL_START) return sign * x;
            /* The rest of the base layer stands for an exponential tail of the same area. */
            double rest = unit * 0x1p63 - TAIL_START, excess = -rest * log(above_zero(fresh[0]));
            if (x - TAIL_START < rest * exp(excess * (1 / rest - TAIL_START - excess / 2)))
                return sign * (TAIL_START + excess);
        }
        word = fresh[1];
    }
}
