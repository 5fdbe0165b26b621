/* Checks a program once, then runs it over buffers a tile of columns at a time. */
#include "engine.h"

#include <stdlib.h>
#include <string.h>

enum {
    HEADER_WORDS = 4,
    MAX_COUNT = 1 << 22, /* of rows or sources: far above any real program, far below overflow */
    SCRATCH_BYTES = 24 * 1024,
    MIN_TILE = 512,
    MAX_TILE = 4096,
    LEAD_BYTES = 16 * 1024,
};

static size_t smaller(size_t a, size_t b) { return a < b ? a : b; }

static const char *check_operation(const struct program *program, const struct operation *operation,
                                   const uint32_t *end) {
    if ((size_t)(end - (const uint32_t *)operation) < sizeof *operation / 4) return "it is cut short";
    if (operation->kind > FOURIER || operation->targets < 1 || operation->targets > MAX_TARGETS ||
        operation->sources > MAX_COUNT || (operation->addends && operation->addends != operation->targets))
        return "an operation has an impossible shape";
    if (operation->kind == FOURIER && (operation->targets != 3 || operation->sources != 3))
        return "a Fourier transform is not 3 by 3";
    if ((const uint32_t *)operation_next(operation) > end) return "it is cut short";
    size_t zero = program->input_rows + program->output_rows;
    for (size_t i = 0; i < operation->targets + operation->sources + operation->addends; i++) {
        size_t slot = operation->slots[i];
        if (slot > zero + program->scratch_rows) return "an operation names a row that does not exist";
        if (i < operation->targets && (slot < program->input_rows || slot == zero))
            return "an operation writes to a row that is read-only";
    }
    return NULL;
}

static const char *check_operations(struct program *program, const uint32_t *end, bool *seen) {
    const struct operation *operation = program->first;
    size_t prefetches = 0;
    for (uint32_t done = 0; done < program->operations; done++, operation = operation_next(operation)) {
        const char *fault = check_operation(program, operation, end);
        if (fault) return fault;
        prefetches += operation->prefetches;
        for (size_t i = 0; i < operation->targets + operation->sources + operation->addends; i++) {
            uint32_t slot = operation->slots[i];
            if (slot >= program->input_rows + program->output_rows || seen[slot]) continue;
            seen[slot] = true;
            program->fetch_order[program->fetch_count++] = slot;
        }
    }
    if ((const uint32_t *)operation != end) return "words follow its last operation";
    return prefetches > program->fetch_count ? "it prefetches more rows than it uses" : NULL;
}

/* NULL if the program is safe to run, else why not. It borrows `words`; release it either way. */
const char *program_parse(struct program *program, const uint32_t *words, size_t count) {
    *program = (struct program){0};
    if (count < HEADER_WORDS || count - HEADER_WORDS < (uint64_t)words[0] + words[1]) return "it is cut short";
    program->inputs = words[0];
    program->outputs = words[1];
    program->scratch_rows = words[2];
    program->operations = words[3];
    program->buffer_rows = words + HEADER_WORDS;
    program->first = (const struct operation *)(program->buffer_rows + program->inputs + program->outputs);

    uint64_t rows[2] = {0, 0};
    for (size_t i = 0; i < program->inputs + program->outputs; i++)
        rows[i >= program->inputs] += program->buffer_rows[i];
    if (rows[0] + rows[1] + program->scratch_rows > MAX_COUNT) return "it has too many rows";
    program->input_rows = rows[0];
    program->output_rows = rows[1];

    bool *seen = calloc(rows[0] + rows[1] + 1, sizeof *seen);
    program->fetch_order = calloc(rows[0] + rows[1] + 1, sizeof *program->fetch_order);
    const char *fault =
        seen && program->fetch_order ? check_operations(program, words + count, seen) : "memory ran out";
    free(seen);
    return fault;
}

void program_release(struct program *program) { free(program->fetch_order); }

/* Rows narrower than a granule are copied to `staging`, where a path may overrun them. */
static void run_narrow(const struct program *program, const struct path *path, uint8_t **rows,
                       uint8_t **ahead, uint8_t *staging, size_t width) {
    size_t buffer_rows = program->input_rows + program->output_rows;
    memset(staging, 0, program->input_rows * path->granule);
    for (size_t slot = 0; slot < buffer_rows; slot++) {
        ahead[slot] = rows[slot];
        rows[slot] = staging + slot * path->granule;
        if (slot < program->input_rows) memcpy(rows[slot], ahead[slot], width);
    }
    path->run(program, &(struct tile){rows, rows, path->granule});
    for (size_t slot = program->input_rows; slot < buffer_rows; slot++) memcpy(ahead[slot], rows[slot], width);
}

static void run_wide(const struct program *program, const struct path *path, uint8_t **rows, uint8_t **ahead,
                     size_t tile_columns, size_t width) {
    size_t buffer_rows = program->input_rows + program->output_rows;
    size_t lead = smaller(LEAD_BYTES / tile_columns, program->fetch_count);
    for (size_t left = width; left;) {
        size_t columns = smaller(left, tile_columns) / path->granule * path->granule;
        left -= columns;
        /* A ragged end steps back to fill a granule, and so computes some columns twice. */
        size_t step = columns;
        if (left && left < path->granule) {
            step -= path->granule - left;
            left = path->granule;
        }
        for (size_t i = 0, next = lead; i < program->fetch_count; i++, next++)
            ahead[i] = next < program->fetch_count ? rows[program->fetch_order[next]]
                                                   : rows[program->fetch_order[next - program->fetch_count]] + step;
        path->run(program, &(struct tile){rows, ahead, columns});
        for (size_t slot = 0; slot < buffer_rows; slot++) rows[slot] += step;
    }
}

/* Each buffer holds its rows of `width` bytes; no output overlaps another buffer. False if memory ran out. */
bool program_run(const struct program *program, const struct path *path, uint8_t *const *buffers, size_t width) {
    if (!width) return true;
    size_t buffer_rows = program->input_rows + program->output_rows, own_rows = 1 + program->scratch_rows;
    bool narrow = width < path->granule;
    size_t tile_columns = smaller(SCRATCH_BYTES / own_rows, MAX_TILE) / MIN_TILE * MIN_TILE;
    if (!tile_columns) tile_columns = MIN_TILE;
    if (narrow) tile_columns = path->granule;

    size_t pointers = 2 * buffer_rows + own_rows;
    uint8_t **rows = malloc(pointers * sizeof *rows + CACHE_LINE +
                            (own_rows + (narrow ? buffer_rows : 0)) * tile_columns);
    if (!rows) return false;
    uint8_t **ahead = rows + buffer_rows + own_rows;
    uint8_t *scratch = (uint8_t *)(rows + pointers);
    scratch += -(uintptr_t)scratch % CACHE_LINE;

    size_t slot = 0;
    for (size_t buffer = 0; buffer < program->inputs + program->outputs; buffer++)
        for (size_t row = 0; row < program->buffer_rows[buffer]; row++) rows[slot++] = buffers[buffer] + row * width;
    for (size_t row = 0; row < own_rows; row++) rows[slot++] = scratch + row * tile_columns;
    memset(scratch, 0, tile_columns);

    if (narrow)
        run_narrow(program, path, rows, ahead, scratch + own_rows * tile_columns, width);
    else
        run_wide(program, path, rows, ahead, tile_columns, width);
    free(rows);
    return true;
}
