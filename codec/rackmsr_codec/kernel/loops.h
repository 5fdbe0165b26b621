/* The loops of one path. A path's file defines the following and then includes this one.
 *
 *   TARGET                  the attribute that enables its instructions
 *   LANES(targets)          vectors of each row to hold in registers: 1, 2 or 4, the most for 1 target
 *   vector                  with load, store, zero and add
 *   operand                 a vector made ready to be multiplied, by prepare
 *   factor                  a coefficient made ready, by lookup
 *   multiply_add(sum, factor, operand)
 */

#define GRANULE (LANES(1) * sizeof(vector))
#define SECOND_LEVEL_CACHE 2 /* as the locality of __builtin_prefetch */
#define SPECIALIZED TARGET static inline __attribute__((always_inline))
#define EACH(index, count) _Pragma("GCC unroll 8") for (size_t index = 0; index < (count); index++)

/* `targets` and `summed` are constants at every call, so the sums live in registers.
 *
 * Products keep the arithmetic units busy and the memory idle, and the processor cannot foresee a walk over
 * so many rows. So beside each of their first `fetches` sources they prefetch one of the `upcoming` rows. */
SPECIALIZED void product(const struct operation *operation, struct tile tile, size_t fetches, size_t targets,
                         bool summed) {
    const size_t lanes = LANES(targets), sources = operation->sources;
    const uint32_t *source_slots = operation->slots + targets;
    const uint32_t *addend_slots = operation->addends ? source_slots + sources : NULL;
    const uint8_t *first_coefficient = operation_coefficients(operation);

    for (size_t at = 0; at < tile.columns; at += lanes * sizeof(vector)) {
        vector sums[MAX_TARGETS][LANES(1)];
        if (addend_slots) {
            EACH(t, targets) EACH(v, lanes)
                sums[t][v] = load(tile.rows[addend_slots[t]] + at + v * sizeof(vector));
        } else {
            EACH(t, targets) EACH(v, lanes) sums[t][v] = zero();
        }
        const uint8_t *coefficients = first_coefficient;
        for (size_t s = 0; s < sources; s++, coefficients += targets) {
            const uint8_t *source = tile.rows[source_slots[s]] + at;
            if (s < fetches) {
                EACH(line, (lanes * sizeof(vector) + CACHE_LINE - 1) / CACHE_LINE)
                    __builtin_prefetch(tile.upcoming[s] + at + line * CACHE_LINE, 0, SECOND_LEVEL_CACHE);
            }
            operand operands[LANES(1)];
            EACH(v, lanes) {
                vector value = load(source + v * sizeof(vector));
                if (summed) sums[0][v] = add(sums[0][v], value);
                operands[v] = prepare(value);
            }
            EACH(t, targets) {
                if (summed && t == 0) continue;
                factor coefficient = lookup(coefficients[t]);
                EACH(v, lanes) sums[t][v] = multiply_add(sums[t][v], coefficient, operands[v]);
            }
        }
        EACH(t, targets) {
            uint8_t *target = tile.rows[operation->slots[t]] + at;
            EACH(v, lanes) store(target + v * sizeof(vector), sums[t][v]);
        }
    }
}

/* theta^2 = theta + 1, so one multiplication serves all three targets. */
SPECIALIZED void fourier(const struct operation *operation, struct tile tile) {
    const factor theta = lookup(*operation_coefficients(operation));
    uint8_t *rows[6];
    EACH(i, 6) rows[i] = tile.rows[operation->slots[i]];
    for (size_t at = 0; at < tile.columns; at += sizeof(vector)) {
        vector a = load(rows[3] + at), b = load(rows[4] + at), c = load(rows[5] + at);
        vector pair = add(b, c), common = multiply_add(a, theta, prepare(pair));
        store(rows[0] + at, add(a, pair));
        store(rows[1] + at, add(common, c));
        store(rows[2] + at, add(common, b));
    }
}

#define PRODUCT_OF(targets)                                                              \
    case targets:                                                                        \
        if (operation->kind == SUMMED) product(operation, tile, fetches, targets, true); \
        else product(operation, tile, fetches, targets, false);                          \
        break

TARGET static void run(const struct program *program, struct tile tile) {
    const struct operation *operation = program->first;
    uint64_t due = 0;
    for (uint32_t left = program->operations; left; left--, operation = operation_next(operation)) {
        if (operation->kind == FOURIER) {
            fourier(operation, tile);
        } else {
            due = due % FULL_PACE + tile.pace * operation->sources;
            size_t fetches = due / FULL_PACE;
            switch (operation->targets) {
                PRODUCT_OF(1);
                PRODUCT_OF(2);
                PRODUCT_OF(3);
                PRODUCT_OF(4);
                PRODUCT_OF(5);
                PRODUCT_OF(6);
            }
            tile.upcoming += fetches;
        }
    }
}
