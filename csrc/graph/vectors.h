/* The graph's loops run across channels, and are left to the compiler to vectorise. */
#pragma once

#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__SANITIZE_THREAD__)
#define SM_VECTORISED __attribute__((target_clones("avx2", "default")))
#else
#define SM_VECTORISED
#endif
