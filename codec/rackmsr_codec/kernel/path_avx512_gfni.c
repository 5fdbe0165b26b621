/* AVX-512 with GFNI: multiplication by a constant is one 8 by 8 bit matrix applied to 64 bytes. */
#include "engine.h"

#ifdef __x86_64__
#define TARGET __attribute__((target("avx512f,avx512bw,gfni")))
#define LANES(targets) ((targets) <= 4 ? 4 : 2)

#include "vector512.h"

typedef vector operand, factor;

TARGET static inline operand prepare(vector value) { return value; }
TARGET static inline factor lookup(uint8_t coefficient) {
    return _mm512_set1_epi64((long long)field_bit_matrices[coefficient]);
}
TARGET static inline vector multiply_add(vector sum, factor matrix, operand value) {
    return add(sum, _mm512_gf2p8affine_epi64_epi8(value, matrix, 0));
}

#include "loops.h"

static bool supported(void) { return __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("gfni"); }

const struct path avx512_gfni_path = {"avx512-gfni", GRANULE, NARROW_TILE, supported, run};
#endif
