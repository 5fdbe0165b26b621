/* What the x86 paths with 512-bit registers have in common. */
#include <immintrin.h>

typedef __m512i vector;

TARGET static inline vector load(const uint8_t *from) { return _mm512_loadu_si512((const void *)from); }
TARGET static inline void store(uint8_t *to, vector value) { _mm512_storeu_si512((void *)to, value); }
TARGET static inline vector zero(void) { return _mm512_setzero_si512(); }
TARGET static inline vector add(vector a, vector b) { return _mm512_xor_si512(a, b); }
