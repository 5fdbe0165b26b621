/* Included ahead of the GFNI paths, this swaps their one GFNI intrinsic for SIMDe's software model. */
#include <immintrin.h>
#include <simde/x86/gfni.h>

#ifndef MODEL_ERROR
#define MODEL_ERROR 0 /* XORed into every product, to play a faulty processor */
#endif

#define MODEL(bits, value, matrix, constant)                                                  \
    __extension__({                                                                           \
        union { __m##bits##i real; simde__m##bits##i model; } x = {value}, a = {matrix};      \
        x.model = simde_mm##bits##_gf2p8affine_epi64_epi8(x.model, a.model, constant ^ MODEL_ERROR); \
        x.real;                                                                               \
    })

#undef _mm256_gf2p8affine_epi64_epi8
#undef _mm512_gf2p8affine_epi64_epi8
#define _mm256_gf2p8affine_epi64_epi8(value, matrix, constant) MODEL(256, value, matrix, constant)
#define _mm512_gf2p8affine_epi64_epi8(value, matrix, constant) MODEL(512, value, matrix, constant)
