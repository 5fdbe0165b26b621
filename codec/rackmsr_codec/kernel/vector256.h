/* What the x86 paths with 256-bit registers have in common. */
#include <immintrin.h>

typedef __m256i vector;

TARGET static inline vector load(const uint8_t *from) { return _mm256_loadu_si256((const void *)from); }
TARGET static inline void store(uint8_t *to, vector value) { _mm256_storeu_si256((void *)to, value); }
TARGET static inline vector zero(void) { return _mm256_setzero_si256(); }
TARGET static inline vector add(vector a, vector b) { return _mm256_xor_si256(a, b); }
