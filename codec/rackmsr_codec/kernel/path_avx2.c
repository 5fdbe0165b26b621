/* AVX2: each nibble of 32 bytes picks its product from a 16-entry table. */
#include "engine.h"

#ifdef __x86_64__
#define TARGET __attribute__((target("avx2")))
#define LANES(targets) ((targets) <= 4 ? 2 : 1)

#include "vector256.h"

typedef struct { vector low, high; } operand, factor;

TARGET static inline operand prepare(vector value) {
    vector mask = _mm256_set1_epi8(0x0F);
    return (operand){_mm256_and_si256(value, mask), _mm256_and_si256(_mm256_srli_epi64(value, 4), mask)};
}
TARGET static inline factor lookup(uint8_t coefficient) {
    const __m128i *tables = (const __m128i *)field_nibbles[coefficient];
    return (factor){_mm256_broadcastsi128_si256(tables[0]), _mm256_broadcastsi128_si256(tables[1])};
}
TARGET static inline vector multiply_add(vector sum, factor tables, operand nibbles) {
    vector low = _mm256_shuffle_epi8(tables.low, nibbles.low);
    vector high = _mm256_shuffle_epi8(tables.high, nibbles.high);
    return add(sum, add(low, high));
}

#include "loops.h"

static bool supported(void) { return __builtin_cpu_supports("avx2"); }

const struct path avx2_path = {"avx2", GRANULE, WIDE_TILE, supported, run};
#endif
