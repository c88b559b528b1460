# The one source of random numbers. The Brownian tree and the stages ask it for a stream's numbers at
# some paths and nodes, and know nothing of how they are made. Each kind of noise is a Generator in vector/.

# Component j of W is stream j. The streams of the stages follow from here.
cdef uint64_t FIRST_STAGE_STREAM = 1ULL << 32


cdef uint64_t scrambled(uint64_t number) noexcept nogil:
    """SplitMix64's mixing function, which gives unrelated results for neighbouring numbers."""
    number += 0x9E3779B97F4A7C15ULL
    number = (number ^ number >> 30) * 0xBF58476D1CE4E5B9ULL
    number = (number ^ number >> 27) * 0x94D049BB133111EBULL
    return number ^ number >> 31


cdef inline Noise noise_for(uint64_t seed) noexcept nogil:
    return Noise(&simd.philox, scrambled(seed))


cdef inline void draw_normals(
    const Noise *noise, uint64_t stream, const uint64_t *paths, const uint64_t *nodes, int64_t count, double *out
) noexcept nogil:
    noise.generator.normals(noise, stream, paths, nodes, count, out)


cdef inline void draw_exponentials(
    const Noise *noise, uint64_t stream, const uint64_t *paths, const uint64_t *nodes, int64_t count, double *out
) noexcept nogil:
    noise.generator.exponentials(noise, stream, paths, nodes, count, out)


cdef inline void prepare_paths(
    const Noise *noise, uint64_t stream, const uint64_t *paths, int64_t count, uint64_t *prepared
) noexcept nogil:
    noise.generator.prepare(noise, stream, paths, count, prepared)


cdef inline void draw_normal_pairs(
    const Noise *noise, uint64_t stream, const uint64_t *paths, const uint64_t *prepared, uint64_t node,
    int64_t count, double *even, double *odd,
) noexcept nogil:
    noise.generator.normal_pairs(noise, stream, paths, prepared, node, count, even, odd)


def philox(uint64_t key, uint64_t node_pair, uint64_t path):
    """One block of Philox4x32-10 as two 64-bit words, for the tests. vector/philox.h has the order of the counter."""
    cdef uint64_t words[2]
    simd.philox.block(key, node_pair, path, words)
    return words[0], words[1]
