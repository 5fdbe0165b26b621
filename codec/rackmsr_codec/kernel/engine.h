/* The engine runs programs of small matrix products over GF(2^8). It knows nothing of Python.
 *
 * A program is an array of 32-bit words in the machine's byte order:
 *
 *   input buffers, output buffers, scratch rows, operations
 *   the number of rows in each buffer, inputs first
 *   for each operation: struct operation, then its coefficients padded to a whole word
 *
 * Operations name rows by slot. The rows of the input buffers come first, then those of the output
 * buffers, then one row of zeros, then the scratch rows.
 */
#ifndef RACKMSR_ENGINE_H
#define RACKMSR_ENGINE_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum { MAX_TARGETS = 6, CACHE_LINE = 64, FULL_PACE = 1 << 16 };

/* Wider tiles push the scratch rows out of cache; narrower ones spend their time between operations. Table
 * look-ups do best with the wide one. With GFNI multiplying is so cheap that the cache matters more. Both
 * are multiples of every granule. */
enum { WIDE_TILE = 1024, NARROW_TILE = 512 };

enum kind {
    PRODUCT, /* target[t] = addend[t] + the sum over s of coefficient[s][t] * source[s] */
    SUMMED,  /* the same, where every coefficient of target 0 is 1 and so needs no multiplication */
    FOURIER, /* target[t] = the sum over s of theta^(s t) * source[s]; 3 by 3, theta its coefficient */
};

struct operation {
    uint32_t kind, targets, sources;
    uint32_t addends; /* 0, or as many as targets */
    uint32_t slots[]; /* targets, sources, addends */
};

struct program {
    uint32_t inputs, outputs, scratch_rows, operations;
    const uint32_t *buffer_rows;
    const struct operation *first;
    size_t input_rows, output_rows;
};

/* The columns that one pass over the operations works on. */
struct tile {
    uint8_t *const *rows;     /* by slot */
    size_t columns;           /* a multiple of the path's granule */
    uint8_t *const *upcoming; /* rows to prefetch, in order */
    uint64_t pace;            /* at FULL_PACE, one of them for each source of a product; at 0, none */
};

/* One way to do the arithmetic. */
struct path {
    const char *name;
    size_t granule;
    size_t tile_columns; /* unless a program has too many scratch rows for it */
    bool (*supported)(void);
    void (*run)(const struct program *, struct tile);
};

/* field.c: call field_init once before anything else. */
extern uint8_t field_products[256][256];
extern uint8_t field_nibbles[256][32];   /* c times each low nibble, then times each high nibble */
extern uint64_t field_bit_matrices[256]; /* multiplication by c, as GF2P8AFFINEQB takes it */
void field_init(void);
bool field_reduce(uint8_t *matrix, size_t rows, size_t columns);

/* engine.c */
const char *program_parse(struct program *, const uint32_t *words, size_t count);
bool program_run(const struct program *, const struct path *, uint8_t *const *buffers, size_t width);

/* paths.c: the paths of this build, fastest first, then NULL. */
extern const struct path *const all_paths[];
bool path_agrees_with_portable(const struct path *);

static inline const uint8_t *operation_coefficients(const struct operation *operation) {
    return (const uint8_t *)(operation->slots + operation->targets + operation->sources +
                             operation->addends);
}

static inline const struct operation *operation_next(const struct operation *operation) {
    size_t count = operation->kind == FOURIER ? 1 : (size_t)operation->targets * operation->sources;
    return (const struct operation *)(operation_coefficients(operation) + (count + 3) / 4 * 4);
}

#endif
