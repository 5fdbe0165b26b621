/* Checks a program once, then runs it over buffers a tile of columns at a time. */
#include "engine.h"

#include <stdlib.h>
#include <string.h>

enum {
    HEADER_WORDS = 4,
    MAX_COUNT = 1 << 22, /* of rows or sources: far above any real program, far below overflow */
    SCRATCH_BYTES = 1024 * 1024,
    /* A row prefetched much earlier than this would leave the cache again before its use. */
    PREFETCH_LEAD_ROWS = 64,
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

/* NULL if the program is safe to run, else why not. It borrows `words`. */
const char *program_parse(struct program *program, const uint32_t *words, size_t count) {
    *program = (struct program){0};
    if (count < HEADER_WORDS || count - HEADER_WORDS < (uint64_t)words[0] + words[1])
        return "it is cut short";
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

    const struct operation *operation = program->first;
    for (uint32_t left = program->operations; left; left--, operation = operation_next(operation)) {
        const char *fault = check_operation(program, operation, words + count);
        if (fault) return fault;
    }
    return (const uint32_t *)operation == words + count ? NULL : "words follow its last operation";
}

/* Rows narrower than a granule are copied to `staging`, where the path may run past their ends. */
static void run_narrow(const struct program *program, const struct path *path, uint8_t **rows,
                       uint8_t *const *buffers, uint8_t *staging, size_t width) {
    memset(staging, 0, program->input_rows * path->granule);
    for (size_t slot = 0; slot < program->input_rows + program->output_rows; slot++) {
        if (slot < program->input_rows) memcpy(staging + slot * path->granule, rows[slot], width);
        rows[slot] = staging + slot * path->granule;
    }
    path->run(program, (struct tile){rows, path->granule, rows, 0});
    size_t slot = program->input_rows;
    for (size_t buffer = program->inputs; buffer < program->inputs + program->outputs; buffer++)
        for (size_t row = 0; row < program->buffer_rows[buffer]; row++)
            memcpy(buffers[buffer] + row * width, rows[slot++], width);
}

/* Lists the buffers' rows by their first use, and returns how many are used. `seen` starts false. */
static size_t order_by_use(const struct program *program, uint32_t *order, bool *seen) {
    size_t count = 0;
    const struct operation *operation = program->first;
    for (uint32_t left = program->operations; left; left--, operation = operation_next(operation))
        for (size_t i = 0; i < operation->targets + operation->sources + operation->addends; i++) {
            uint32_t slot = operation->slots[i];
            if (slot >= program->input_rows + program->output_rows || seen[slot]) continue;
            seen[slot] = true;
            order[count++] = slot;
        }
    return count;
}

/* Spreads the prefetching of at most this many rows evenly over the products. */
static uint64_t prefetch_pace(const struct program *program, uint64_t rows) {
    uint64_t sources = 0;
    const struct operation *operation = program->first;
    for (uint32_t left = program->operations; left; left--, operation = operation_next(operation))
        if (operation->kind != FOURIER) sources += operation->sources;
    return sources > rows ? rows * FULL_PACE / sources : FULL_PACE;
}

static bool run_wide(const struct program *program, const struct path *path, uint8_t **rows,
                     size_t tile_columns, size_t width) {
    size_t buffer_rows = program->input_rows + program->output_rows;
    uint8_t **upcoming = calloc(buffer_rows + 1, sizeof *upcoming + sizeof(uint32_t) + sizeof(bool));
    if (!upcoming) return false;
    uint32_t *order = (uint32_t *)(upcoming + buffer_rows);
    size_t used = order_by_use(program, order, (bool *)(order + buffer_rows));
    size_t lead = smaller(used, PREFETCH_LEAD_ROWS);
    uint64_t pace = prefetch_pace(program, used);

    for (size_t left = width; left;) {
        size_t step = smaller(left, tile_columns) / path->granule * path->granule;
        /* The end of one tile prefetches the start of the next, if that is whole. */
        size_t next = left >= 2 * step ? step : 0;
        for (size_t i = lead; i < used; i++) upcoming[i - lead] = rows[order[i]];
        for (size_t i = 0; i < lead; i++) upcoming[used - lead + i] = rows[order[i]] + next;
        path->run(program, (struct tile){rows, step, upcoming, pace});
        left -= step;
        /* A ragged end steps back to fill a granule, and so computes some columns twice. */
        if (left && left < path->granule) {
            step -= path->granule - left;
            left = path->granule;
        }
        for (size_t slot = 0; slot < buffer_rows; slot++) rows[slot] += step;
    }
    free(upcoming);
    return true;
}

/* Each buffer holds rows of `width` bytes, and no output overlaps another. False if memory ran out. */
bool program_run(const struct program *program, const struct path *path, uint8_t *const *buffers,
                 size_t width) {
    if (!width) return true;
    size_t buffer_rows = program->input_rows + program->output_rows, own_rows = 1 + program->scratch_rows;
    bool narrow = width < path->granule;
    size_t tile_columns = path->tile_columns;
    while (tile_columns > NARROW_TILE && tile_columns * own_rows > SCRATCH_BYTES) tile_columns /= 2;
    if (narrow) tile_columns = path->granule;

    /* The extra line keeps one column of all the scratch rows from falling into one cache set. */
    size_t stride = tile_columns + CACHE_LINE, staging_bytes = narrow ? buffer_rows * path->granule : 0;
    size_t slots = buffer_rows + own_rows;
    uint8_t **rows = malloc(slots * sizeof *rows + CACHE_LINE + own_rows * stride + staging_bytes);
    if (!rows) return false;
    uint8_t *scratch = (uint8_t *)(rows + slots);
    scratch += -(uintptr_t)scratch % CACHE_LINE;

    size_t slot = 0;
    for (size_t buffer = 0; buffer < program->inputs + program->outputs; buffer++)
        for (size_t row = 0; row < program->buffer_rows[buffer]; row++)
            rows[slot++] = buffers[buffer] + row * width;
    for (size_t row = 0; row < own_rows; row++) rows[slot++] = scratch + row * stride;
    memset(scratch, 0, tile_columns);

    bool done = true;
    if (narrow)
        run_narrow(program, path, rows, buffers, scratch + own_rows * stride, width);
    else
        done = run_wide(program, path, rows, tile_columns, width);
    free(rows);
    return done;
}
