/* NEON: each nibble of 16 bytes picks its product from a 16-entry table. */
#include "engine.h"

#ifdef __aarch64__
#include <arm_neon.h>

#define TARGET
#define LANES(targets) ((targets) <= 4 ? 4 : 2)

typedef uint8x16_t vector;
typedef struct { vector low, high; } operand, factor;

static inline vector load(const uint8_t *from) { return vld1q_u8(from); }
static inline void store(uint8_t *to, vector value) { vst1q_u8(to, value); }
static inline vector zero(void) { return vdupq_n_u8(0); }
static inline vector add(vector a, vector b) { return veorq_u8(a, b); }
static inline operand prepare(vector value) {
    return (operand){vandq_u8(value, vdupq_n_u8(0x0F)), vshrq_n_u8(value, 4)};
}
static inline factor lookup(uint8_t coefficient) {
    return (factor){load(field_nibbles[coefficient]), load(field_nibbles[coefficient] + 16)};
}
static inline vector multiply_add(vector sum, factor tables, operand nibbles) {
    return add(sum, add(vqtbl1q_u8(tables.low, nibbles.low), vqtbl1q_u8(tables.high, nibbles.high)));
}

#include "loops.h"

static bool supported(void) { return true; } /* every 64-bit Arm processor has NEON */

const struct path neon_path = {"neon", GRANULE, WIDE_TILE, supported, run};
#endif
