/* Runs one path of the engine without Python, so that it can be cross-compiled, modelled or sanitized.
 *
 * Usage: driver PATH. For each request on standard input (the program's length in words, the width,
 * the program, the inputs) it writes the outputs to standard output.
 */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "engine.h"

static void require(bool condition, const char *complaint) {
    if (condition) return;
    fprintf(stderr, "driver: %s\n", complaint);
    exit(1);
}

static void *receive(size_t size) {
    void *block = malloc(size);
    require(block && fread(block, 1, size, stdin) == size, "the request is cut short");
    return block;
}

static void serve(const struct path *path, size_t length, size_t width) {
    uint32_t *words = receive(length * sizeof *words);
    struct program program;
    const char *fault = program_parse(&program, words, length);
    require(!fault, fault);

    /* A block of exactly the right size for each buffer lets the sanitizer see any overrun. */
    size_t count = program.inputs + program.outputs;
    uint8_t **buffers = malloc(count * sizeof *buffers);
    for (size_t i = 0; i < count; i++)
        buffers[i] = (i < program.inputs ? receive : malloc)(program.buffer_rows[i] * width);
    require(program_run(&program, path, buffers, width), "memory ran out");
    for (size_t i = 0; i < count; i++) {
        if (i >= program.inputs) fwrite(buffers[i], 1, program.buffer_rows[i] * width, stdout);
        free(buffers[i]);
    }
    fflush(stdout);
    free(buffers);
    free(words);
}

int main(int count, char **arguments) {
    require(count == 2, "name one path");
    const struct path *const *path = all_paths;
    while (*path && strcmp((*path)->name, arguments[1])) path++;
    require(*path, "this build has no such path");
    field_init();
    require(path_agrees_with_portable(*path), "the path fails its self-check");
    for (uint32_t header[2]; fread(header, sizeof header, 1, stdin);) serve(*path, header[0], header[1]);
    return 0;
}
