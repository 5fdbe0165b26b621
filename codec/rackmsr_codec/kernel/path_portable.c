/* Plain C: a table look-up for each byte, eight bytes to a word. Every other path must agree with it. */
#include <string.h>

#include "engine.h"

#define TARGET
#define LANES(targets) 1

typedef uint64_t vector;
typedef uint64_t operand;
typedef const uint8_t *factor;

static inline vector load(const uint8_t *from) {
    vector value;
    memcpy(&value, from, sizeof value);
    return value;
}
static inline void store(uint8_t *to, vector value) { memcpy(to, &value, sizeof value); }
static inline vector zero(void) { return 0; }
static inline vector add(vector a, vector b) { return a ^ b; }
static inline operand prepare(vector value) { return value; }
static inline factor lookup(uint8_t coefficient) { return field_products[coefficient]; }
static inline vector multiply_add(vector sum, factor times, operand value) {
    for (int shift = 0; shift < 64; shift += 8) sum ^= (vector)times[value >> shift & 0xFF] << shift;
    return sum;
}

#include "loops.h"

static bool supported(void) { return true; }

const struct path portable_path = {"portable", GRANULE, WIDE_TILE, supported, run};
