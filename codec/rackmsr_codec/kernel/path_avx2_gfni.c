/* AVX2 with GFNI: multiplication by a constant is one 8 by 8 bit matrix applied to 32 bytes. */
#include "engine.h"

#ifdef __x86_64__
#define TARGET __attribute__((target("avx2,gfni")))
#define LANES(targets) ((targets) <= 2 ? 4 : 2)

#include "vector256.h"

typedef vector operand, factor;

TARGET static inline operand prepare(vector value) { return value; }
TARGET static inline factor lookup(uint8_t coefficient) {
    return _mm256_set1_epi64x((long long)field_bit_matrices[coefficient]);
}
TARGET static inline vector multiply_add(vector sum, factor matrix, operand value) {
    return add(sum, _mm256_gf2p8affine_epi64_epi8(value, matrix, 0));
}

#include "loops.h"

static bool supported(void) { return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("gfni"); }

const struct path avx2_gfni_path = {"avx2-gfni", GRANULE, NARROW_TILE, supported, run};
#endif
