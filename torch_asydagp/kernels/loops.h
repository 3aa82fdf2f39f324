// What the compiled loops share. They use neither Python's API nor torch's, so one build serves every version of both.
#pragma once
#include <algorithm>
#include <cstdint>
#include <cstring>

#define EXPORTED extern "C" __attribute__((visibility("default")))
#define INLINED inline __attribute__((always_inline))

// The loader picks the clone that the CPU can run. Other targets have their vector instructions by default.
#if !defined(__x86_64__) || !defined(__GLIBC__) || defined(__clang__)
#define VECTORISED
#elif __GNUC__ >= 12
#define VECTORISED __attribute__((target_clones("arch=x86-64-v4", "avx2", "default")))
#else
#define VECTORISED __attribute__((target_clones("avx2", "default")))
#endif

// One statement for N values, of which none depends on another.
#define EACH _Pragma("omp simd") for (int i = 0; i < N; i++)

using Index = int64_t;

constexpr Index CHUNK = 1 << 14;          // The values that a thread takes at a time.
constexpr Index WORTH_THREADS = 1 << 18;  // Fewer values take less time than waking a thread does.

// These ask for no alignment.
template <class V> INLINED V load(const void *from) {
    V value;
    memcpy(&value, from, sizeof value);
    return value;
}

template <class V> INLINED void store(void *to, V value) { memcpy(to, &value, sizeof value); }
