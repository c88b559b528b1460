/* What depends on the machine: its best instruction set, and its clock. */
#include <string.h>
#include <time.h>

#include "primitives.h"
#include "sobol.h"
#include "ziggurat.h"

#if defined(EMSDE_X86)
#include <cpuid.h>
#elif defined(EMSDE_ARM) && defined(__linux__)
#include <sys/auxv.h>
#endif

#define AS_SIGNATURE(name, operands) {#name, operands},
const Signature emsde_signatures[OPCODE_COUNT] = {INSTRUCTIONS(AS_SIGNATURE)};

const Primitives *emsde_choose_primitives(int cap) {
    emsde_build_ziggurat();
    emsde_build_sobol();
#ifdef EMSDE_X86
    int has_avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    int has_avx512 = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq");
    if (cap >= 2 && has_avx2 && has_avx512) return &emsde_avx512;
    if (cap >= 1 && has_avx2) return &emsde_avx2;
#endif
    (void)cap;
    return &emsde_baseline;
}

#ifdef EMSDE_X86
/* Some emulators offer VAES but compute its second block wrongly. */
static int agrees_with_portable(const Ars *version) {
    const uint64_t counters[VECTOR_LANES] = {1, 2, 3, 4, 5, 6, 7, 8};
    uint64_t words[2][2][VECTOR_LANES];
    version->cipher.at_own_pairs(1, counters, counters, VECTOR_LANES, words[0][0], words[0][1]);
    emsde_ars_portable.cipher.at_own_pairs(1, counters, counters, VECTOR_LANES, words[1][0], words[1][1]);
    return !memcmp(words[0], words[1], sizeof words[0]);
}
#endif

int emsde_list_ars(int cap, const Ars *versions[ARS_VERSIONS]) {
    int count = 0;
    emsde_build_aes_tables();
    versions[count++] = &emsde_ars_portable;
#if defined(EMSDE_X86)
    unsigned a, b, c = 0, d;
    __get_cpuid_count(7, 0, &a, &b, &c, &d);
    if (__builtin_cpu_supports("aes")) versions[count++] = &emsde_ars_aesni;
    int has_vaes = count == 2 && __builtin_cpu_supports("avx2") && c & bit_VAES;
    if (cap >= 1 && has_vaes && agrees_with_portable(&emsde_ars_vaes)) versions[count++] = &emsde_ars_vaes;
#elif defined(EMSDE_ARM) && defined(__linux__)
    if (getauxval(AT_HWCAP) & HWCAP_AES) versions[count++] = &emsde_ars_arm;
#elif defined(EMSDE_ARM) && defined(__APPLE__)
    versions[count++] = &emsde_ars_arm;
#endif
    (void)cap;
    return count;
}

double emsde_seconds(void) {
#ifdef _WIN32
    return (double)clock() / CLOCKS_PER_SEC; /* On Windows, clock() gives wall time. */
#else
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec + 1e-9 * (double)now.tv_nsec;
#endif
}
