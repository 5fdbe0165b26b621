/* The list of paths, and the check that a path must pass before it touches data. */
#include <string.h>

#include "engine.h"

extern const struct path avx512_gfni_path, avx2_gfni_path, avx512_path, avx2_path, neon_path, portable_path;

const struct path *const all_paths[] = {
#if defined(__x86_64__)
    &avx512_gfni_path, &avx2_gfni_path, &avx512_path, &avx2_path,
#elif defined(__aarch64__)
    &neon_path,
#endif
    &portable_path, NULL,
};

enum {
    WIDTH = 256, /* every byte value once, and a multiple of every granule */
    SOURCES = 43, /* times MAX_TARGETS, enough for every coefficient */
    OPERATION_WORDS = 128,
};

static bool agrees_on(const struct path *path, enum kind kind, uint32_t targets, bool with_addends) {
    uint32_t words[OPERATION_WORDS], sources = kind == FOURIER ? 3 : SOURCES;
    struct operation *operation = (struct operation *)words;
    *operation = (struct operation){kind, targets, sources, with_addends ? targets : 0};
    for (uint32_t i = 0; i < targets + sources + operation->addends; i++)
        operation->slots[i] = i < targets ? SOURCES + i : i % SOURCES;
    uint8_t *coefficients = (uint8_t *)operation_coefficients(operation);
    for (uint32_t i = 0; i < targets * sources; i++) coefficients[i] = (uint8_t)(i + 2);

    uint8_t inputs[SOURCES + WIDTH], outputs[2][MAX_TARGETS][WIDTH] = {0}, *rows[SOURCES + MAX_TARGETS];
    for (size_t i = 0; i < sizeof inputs; i++) inputs[i] = (uint8_t)(i * 167);
    for (size_t s = 0; s < SOURCES; s++) rows[s] = inputs + s;
    for (int side = 0; side < 2; side++) {
        for (size_t t = 0; t < MAX_TARGETS; t++) rows[SOURCES + t] = outputs[side][t];
        struct tile tile = {rows, WIDTH, rows, 0};
        (side ? path : &portable_path)->run(&(struct program){.operations = 1, .first = operation}, tile);
    }
    return !memcmp(outputs[0], outputs[1], sizeof outputs[0]);
}

/* Runs every loop of the path, and multiplies every byte value by every coefficient. */
bool path_agrees_with_portable(const struct path *path) {
    for (uint32_t targets = 1; targets <= MAX_TARGETS; targets++)
        if (!agrees_on(path, PRODUCT, targets, targets % 2) ||
            !agrees_on(path, SUMMED, targets, !(targets % 2)))
            return false;
    return agrees_on(path, FOURIER, 3, false);
}
