/* The loops that are worth vectorising. Every set gives the same bits. */
#pragma once
#include <stdint.h>

struct sm_kernels {
    const char *name;
    uint32_t (*xor_words)(const uint32_t *words, uint32_t count);
};
