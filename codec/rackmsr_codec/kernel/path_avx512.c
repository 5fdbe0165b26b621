/* AVX-512BW: each nibble of 64 bytes picks its product from a 16-entry table. */
#include "engine.h"

#ifdef __x86_64__
#define TARGET __attribute__((target("avx512f,avx512bw")))
#define LANES(targets) ((targets) <= 4 ? 4 : 2)

#include "vector512.h"

typedef struct { vector low, high; } operand, factor;

TARGET static inline operand prepare(vector value) {
    vector mask = _mm512_set1_epi8(0x0F);
    return (operand){_mm512_and_si512(value, mask), _mm512_and_si512(_mm512_srli_epi64(value, 4), mask)};
}
TARGET static inline factor lookup(uint8_t coefficient) {
    const __m128i *tables = (const __m128i *)field_nibbles[coefficient];
    return (factor){_mm512_broadcast_i32x4(tables[0]), _mm512_broadcast_i32x4(tables[1])};
}
TARGET static inline vector multiply_add(vector sum, factor tables, operand nibbles) {
    vector low = _mm512_shuffle_epi8(tables.low, nibbles.low);
    vector high = _mm512_shuffle_epi8(tables.high, nibbles.high);
    return _mm512_ternarylogic_epi64(sum, low, high, 0x96); /* the XOR of all three */
}

#include "loops.h"

static bool supported(void) { return __builtin_cpu_supports("avx512bw"); }

const struct path avx512_path = {"avx512", GRANULE, WIDE_TILE, supported, run};
#endif
