# The one source of random numbers. The Brownian tree and the stages ask it for a stream's numbers at
# some paths and nodes, and know nothing of how they are made. The ciphers are in vector/.

# Component j of W is stream j. The streams of the stages follow from here.
cdef uint64_t FIRST_STAGE_STREAM = 1ULL << 32

cdef enum NoiseKind:
    PHILOX, AES, SOBOL, FAST
    REPLICATED_SOBOL  # Paths take turns among independent scrambles, whose spread gives an error bar.
    FAST_SOBOL  # The same, with the fast noise below the points.

cdef enum:
    REPLICATE_BITS = 4

NOISES = ("philox", "aes", "sobol", "fast", "replicated sobol", "fast sobol")
REPLICATES = 1 << REPLICATE_BITS

cdef const Ars *ars_versions[<int>ARS_VERSIONS]
cdef int ars_count = emsde_list_ars(instruction_set_cap(), ars_versions)

AES_VERSIONS = tuple([ars_versions[k].name.decode() for k in range(ars_count)])


cdef uint64_t scrambled(uint64_t number) noexcept nogil:
    """SplitMix64's mixing function, which gives unrelated results for neighbouring numbers."""
    number += 0x9E3779B97F4A7C15ULL
    number = (number ^ number >> 30) * 0xBF58476D1CE4E5B9ULL
    number = (number ^ number >> 27) * 0x94D049BB133111EBULL
    return number ^ number >> 31


cdef Noise noise_for(NoiseKind kind, uint64_t seed, int64_t steps, bint is_shuffled) noexcept nogil:
    cdef bint is_replicated = kind == REPLICATED_SOBOL or kind == FAST_SOBOL
    cdef bint is_quasi = kind == SOBOL or is_replicated
    cdef Noise noise = Noise(&simd.philox, &simd.ziggurat, scrambled(seed), is_quasi, 0, is_shuffled, 1, 1)
    if kind == AES:
        noise.cipher = &ars_versions[ars_count - 1].cipher
    if kind == FAST or kind == FAST_SOBOL:
        noise.cipher, noise.laws = &simd.fast_philox, &simd.box_muller
    if is_replicated:
        noise.replicate_bits = REPLICATE_BITS
    if noise.is_quasi:
        noise.top_intervals = steps >> trailing_zeros(steps)
    while noise.top_places < noise.top_intervals:
        noise.top_places *= 2
    return noise


def sobol_point(int dimension, unsigned index):
    """A point before scrambling, with its 32 binary digits in reverse, for the tests."""
    require(0 <= dimension < SOBOL_DIMENSIONS, "a dimension that is not in the table")
    return emsde_sobol_point(dimension, index)


def cipher_words(str name, uint64_t key, const uint64_t[::1] paths not None, const uint64_t[::1] nodes not None):
    """The even and the odd words of "philox", "fast" or one of AES_VERSIONS, for the tests."""
    cdef const Cipher *cipher = &simd.fast_philox if name == "fast" else &simd.philox
    if name not in ("philox", "fast"):
        cipher = &ars_versions[<int>AES_VERSIONS.index(name)].cipher
    cdef int count = <int>paths.shape[0]
    require(count == nodes.shape[0] > 0 and count % VECTOR_LANES == 0, "counters that do not fill whole vectors")
    cdef uint64_t[::1] words = array("Q", bytes(16 * count))
    cipher.at_own_pairs(key, &paths[0], &nodes[0], count, &words[0], &words[count])
    return words[:count], words[count:]


def philox(uint64_t key, uint64_t node_pair, uint64_t path):
    """One block of Philox4x32-10 as two 64-bit words, for the tests. vector/philox.h has the order of the counter."""
    cdef uint64_t words[2]
    simd.philox.redraw(key, node_pair, path, words)
    return words[0], words[1]


def ars(str version, int rounds, key, counter):
    """One block of ARS, for the tests. The key, the counter and the result are pairs of 64-bit words."""
    cdef uint64_t keys[2]
    cdef uint64_t counters[2]
    cdef uint64_t words[2]
    require(0 < rounds <= ARS_MOST_ROUNDS, "an impossible number of rounds")
    keys, counters = key, counter
    ars_versions[<int>AES_VERSIONS.index(version)].block(rounds, keys, counters, words)
    return words[0], words[1]
