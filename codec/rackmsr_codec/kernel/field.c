/* GF(2^8) with the polynomial 0x11D: the tables that the paths multiply by, and row reduction. */
#include "engine.h"

uint8_t field_products[256][256];
_Alignas(CACHE_LINE) uint8_t field_nibbles[256][32];
uint64_t field_bit_matrices[256];
static uint8_t inverses[256];

void field_init(void) {
    for (int c = 0; c < 256; c++) {
        uint8_t *times_c = field_products[c];
        for (int x = 1; x < 256; x++) {
            int half = times_c[x / 2];
            times_c[x] = (uint8_t)((half << 1) ^ (half & 0x80 ? 0x11D : 0) ^ (x & 1 ? c : 0));
            if (times_c[x] == 1) inverses[c] = (uint8_t)x;
        }
        for (int x = 0; x < 16; x++) {
            field_nibbles[c][x] = times_c[x];
            field_nibbles[c][16 + x] = times_c[x << 4];
        }
        /* Byte 7 - i of the matrix marks the input bits whose parity is output bit i. */
        for (int out = 0; out < 8; out++)
            for (int in = 0; in < 8; in++)
                field_bit_matrices[c] |= (uint64_t)(times_c[1 << in] >> out & 1) << (8 * (7 - out) + in);
    }
}

static void add_multiple(uint8_t *row, const uint8_t *other, uint8_t factor, size_t from, size_t to) {
    if (!factor) return;
    const uint8_t *times = field_products[factor];
    for (size_t column = from; column < to; column++) row[column] ^= times[other[column]];
}

/* Turn [A | B] into [? | A^-1 B] in place, A being square. False if A is singular. */
bool field_reduce(uint8_t *matrix, size_t rows, size_t columns) {
    for (size_t step = 0; step < rows; step++) {
        uint8_t *pivot = matrix + step * columns;
        for (size_t below = step + 1; below < rows && !pivot[step]; below++)
            if (matrix[below * columns + step])
                add_multiple(pivot, matrix + below * columns, 1, step, columns);
        if (!pivot[step]) return false;
        const uint8_t *scale = field_products[inverses[pivot[step]]];
        for (size_t column = step; column < columns; column++) pivot[column] = scale[pivot[column]];
        for (size_t below = step + 1; below < rows; below++)
            add_multiple(matrix + below * columns, pivot, matrix[below * columns + step], step, columns);
    }
    for (size_t step = rows; step-- > 0;)
        for (size_t above = 0; above < step; above++)
            add_multiple(matrix + above * columns, matrix + step * columns, matrix[above * columns + step],
                         rows, columns);
    return true;
}
