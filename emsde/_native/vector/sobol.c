/* The tables of Sobol's sequence. All instruction sets share them. */
#include "sobol.h"

#include <stdlib.h>

#include "joe_kuo.h"

uint32_t emsde_sobol_directions[SOBOL_DIMENSIONS][SOBOL_DIGITS];
/* The dimensions of component j, by place, begin at dimensions[starts[j]]. */
static int16_t starts[SOBOL_EXTENT], dimensions[SOBOL_DIMENSIONS];

/* Fills one dimension's directions from its polynomial and first numbers. Returns the data of the next dimension. */
static const uint16_t *build_directions(const uint16_t *data, uint32_t *directions) {
    int polynomial = *data++, degree = 0;
    while (polynomial >> (degree + 1)) degree++;
    for (int k = 0; k < degree; k++) {
        directions[k] = 0;
        for (int bit = 0; bit <= k; bit++) directions[k] |= (uint32_t)(data[k] >> bit & 1) << (k - bit);
    }
    for (int k = degree; k < SOBOL_DIGITS; k++) {
        directions[k] = directions[k - degree] << degree;
        for (int back = 1; back <= degree; back++)
            directions[k] ^= directions[k - back] * (uint32_t)(polynomial >> (degree - back) & 1);
    }
    return data + degree;
}

static int compare(const void *a, const void *b) {
    return (*(const uint64_t *)a > *(const uint64_t *)b) - (*(const uint64_t *)a < *(const uint64_t *)b);
}

void emsde_build_sobol(void) {
    const uint16_t *data = JOE_KUO;
    for (int k = 0; k < SOBOL_DIGITS; k++) emsde_sobol_directions[0][k] = UINT32_C(1) << k;
    for (int dimension = 1; dimension < SOBOL_DIMENSIONS; dimension++)
        data = build_directions(data, emsde_sobol_directions[dimension]);

    /* High bits: what the nodes are ordered by. Low 16 bits: the node's place in `dimensions`. */
    uint64_t entries[SOBOL_DIMENSIONS], count = 0;
    for (uint64_t j = 0; j < SOBOL_EXTENT; j++) {
        starts[j] = (int16_t)count;
        for (uint64_t n = 0; n < SOBOL_EXTENT / (j + 1); n++, count++)
            entries[count] = (n + 1) * (j + 1) * (j + 1) << 16 | count;
    }
    qsort(entries, SOBOL_DIMENSIONS, sizeof *entries, compare);
    for (int16_t dimension = 0; dimension < SOBOL_DIMENSIONS; dimension++)
        dimensions[entries[dimension] & 0xffff] = dimension;
}

uint32_t emsde_sobol_point(int dimension, uint32_t index) {
    uint32_t point = 0;
    for (; index; index &= index - 1) point ^= emsde_sobol_directions[dimension][trailing_zeros(index)];
    return point;
}

int emsde_sobol_dimension(const Noise *noise, uint64_t stream, uint64_t node) {
    uint64_t rank = node >> RANK_SHIFT, place = node & ((UINT64_C(1) << RANK_SHIFT) - 1);
    if (!noise->is_quasi || stream >= SOBOL_EXTENT || rank > 8) return -1;
    if (rank > 0) place += (uint64_t)noise->top_places << (rank - 1);
    return place < SOBOL_EXTENT / (stream + 1) ? dimensions[starts[stream] + place] : -1;
}
