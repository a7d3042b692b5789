/* The graph's loops run across channels, and are left to the compiler to vectorise. */
#pragma once

#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__SANITIZE_THREAD__)
#define SM_VECTORISED __attribute__((target_clones("avx2", "default")))
#else
#define SM_VECTORISED
#endif

/* The same, with fused multiply-adds, so that the last bit may differ between machines. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__SANITIZE_THREAD__) && __GNUC__ >= 12
#define SM_FUSED __attribute__((target_clones("arch=x86-64-v3", "default")))
#else
#define SM_FUSED SM_VECTORISED
#endif
