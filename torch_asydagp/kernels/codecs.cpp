// The twin of the reference in `codecs.py`, which describes the formats. Both give the same bytes and values.
#include <cmath>
#include <type_traits>

#include "loops.h"

namespace {

constexpr int BLOCK = 64;
constexpr int TOGETHER = 8;  // Finding a step is a long chain of operations, so several blocks are under way at once.
constexpr uint16_t ABSURD = 0x7180;  // 2^100 in bfloat16.

template <class To, class From> INLINED To as(From value) { return load<To>(&value); }

INLINED uint16_t narrowed(float value) {  // To bfloat16: to nearest, ties to even.
    uint32_t bits = as<uint32_t>(value);
    return value != value ? 0x7fc0 : (bits + 0x7fff + (bits >> 16 & 1)) >> 16;
}

INLINED float widened(uint16_t bits) { return as<float>(uint32_t(bits) << 16); }

constexpr Index block_bytes(int bits) { return BLOCK * bits / 8 + (bits < 16 ? 2 : 0); }

// Write the block's differences, and return its step. Compared as integers, magnitudes keep their order and NaN is on
// top.
template <class T, int BITS> INLINED uint16_t measure_block(const T *values, const T *conveyed, T *differences) {
    using Bits = std::conditional_t<sizeof(T) == 4, int32_t, int64_t>;
    constexpr Bits magnitude = std::make_unsigned_t<Bits>(-1) >> 1;
    for (int i = 0; i < BLOCK; i += 64 / sizeof(T)) {  // Memory would else stand idle while the blocks are coded.
        __builtin_prefetch(values + i + TOGETHER * BLOCK);
        __builtin_prefetch(conveyed + i + TOGETHER * BLOCK);
    }
    Bits up = 0, down = 0;
#pragma omp simd reduction(max : up, down)
    for (int i = 0; i < BLOCK; i++) {
        const Bits own = as<Bits>(differences[i] = values[i] - conveyed[i]), negated = own ^ ~magnitude;
        up = own > up ? own : up;
        down = negated > down ? negated : down;
    }
    // All ones if the longer side is down. A branch on that would be mispredicted every other time.
    const Bits is_down = (up - down) >> (8 * sizeof(T) - 1), swap = (up ^ down) & is_down;
    const T size = std::max(as<T>(up ^ swap) * T(2.0 / ((1 << BITS) + 1)), as<T>(down ^ swap) * T(2.0 / ((1 << BITS) - 1)));
    return narrowed(size) | (is_down & 0x8000);
}

template <class T, int BITS>
INLINED void encode_block(const T *differences, uint16_t coded_step, T *conveyed, uint8_t *out) {
    constexpr int levels = 1 << BITS, plane = BLOCK * BITS / 8;
    const T step = widened(coded_step), inverse = std::copysign(1 / std::max(std::abs(step), T(1e-37)), step);
    int32_t codes[BLOCK];
#pragma omp simd
    for (int i = 0; i < BLOCK; i++) {
        T level = differences[i] * inverse + T(levels - 1) / 2;
        level = level > 0 ? level : 0;
        codes[i] = std::min<int32_t>(level, levels - 1);
        conveyed[i] += (codes[i] - T(levels / 2 - 1)) * step;
    }
    store(out, coded_step);
#pragma omp simd
    for (int i = 0; i < plane; i++) {
        int32_t byte = 0;
#pragma GCC unroll 4
        for (int place = 0; place < 8 / BITS; place++) byte |= codes[place * plane + i] << place * BITS;
        out[2 + i] = byte;
    }
}

template <class T, int BITS> INLINED void decode_block(const uint8_t *coded, T *held) {
    constexpr int levels = 1 << BITS, plane = BLOCK * BITS / 8;
    const T step = widened(load<uint16_t>(coded));
#pragma omp simd simdlen(plane)
    for (int i = 0; i < plane; i++) {
        const int32_t byte = coded[2 + i];
#pragma GCC unroll 4
        for (int place = 0; place < 8 / BITS; place++)
            held[place * plane + i] += ((byte >> place * BITS & (levels - 1)) - T(levels / 2 - 1)) * step;
    }
}

template <class T, int BITS> VECTORISED void encode_blocks(const T *values, T *conveyed, Index count, uint8_t *out) {
    T differences[TOGETHER][BLOCK];
    uint16_t steps[TOGETHER];
    const Index blocks = count / BLOCK, at = blocks * BLOCK;
    for (Index measured = 0; measured < blocks + TOGETHER; measured++) {
        const Index coded = measured - TOGETHER, k = measured % TOGETHER, from = measured * BLOCK;
        if (coded >= 0)
            encode_block<T, BITS>(differences[k], steps[k], conveyed + coded * BLOCK, out + coded * block_bytes(BITS));
        if (measured < blocks) steps[k] = measure_block<T, BITS>(values + from, conveyed + from, differences[k]);
    }
    out += blocks * block_bytes(BITS);
    if (at == count) return;
    T last[BLOCK] = {}, last_conveyed[BLOCK] = {};
    std::copy(values + at, values + count, last);
    std::copy(conveyed + at, conveyed + count, last_conveyed);
    encode_block<T, BITS>(differences[0], measure_block<T, BITS>(last, last_conveyed, differences[0]), last_conveyed,
                          out);
    std::copy_n(last_conveyed, count - at, conveyed + at);
}

template <class T, int BITS> VECTORISED void decode_blocks(const uint8_t *coded, T *held, Index count) {
    Index at = 0;
    for (; at + BLOCK <= count; at += BLOCK, coded += block_bytes(BITS)) decode_block<T, BITS>(coded, held + at);
    if (at == count) return;
    T last[BLOCK] = {};
    std::copy(held + at, held + count, last);
    decode_block<T, BITS>(coded, last);
    std::copy_n(last, count - at, held + at);
}

template <class T> VECTORISED void encode_halves(const T *values, T *conveyed, Index count, uint8_t *out) {
#pragma omp simd
    for (Index i = 0; i < count; i++) {
        const uint16_t half = narrowed(values[i] - conveyed[i]);
        store(out + 2 * i, half);
        conveyed[i] += widened(half);
    }
}

template <class T> VECTORISED void decode_halves(const uint8_t *coded, T *held, Index count) {
#pragma omp simd
    for (Index i = 0; i < count; i++) held[i] += widened(load<uint16_t>(coded + 2 * i));
}

template <class T> void encode(int bits, bool is_first, const T *values, T *conveyed, Index count, uint8_t *out) {
    if (bits > 16) {
        memcpy(out, values, count * sizeof(T));
        if (conveyed) memcpy(conveyed, out, count * sizeof(T));
        return;
    }
    if (is_first) std::fill_n(conveyed, count, T(0));
    if (bits == 16) encode_halves(values, conveyed, count, out);
    if (bits == 8) encode_blocks<T, 8>(values, conveyed, count, out);
    if (bits == 4) encode_blocks<T, 4>(values, conveyed, count, out);
    if (bits == 2) encode_blocks<T, 2>(values, conveyed, count, out);
}

template <class T> void decode(int bits, bool is_first, const uint8_t *coded, T *held, Index count) {
    if (bits > 16)
        memcpy(held, coded, count * sizeof(T));
    else if (is_first)
        std::fill_n(held, count, T(0));
    if (bits == 16) decode_halves(coded, held, count);
    if (bits == 8) decode_blocks<T, 8>(coded, held, count);
    if (bits == 4) decode_blocks<T, 4>(coded, held, count);
    if (bits == 2) decode_blocks<T, 2>(coded, held, count);
}

// Whether no number's magnitude reaches `limit`, by their bits. They stand `stride` bytes apart.
template <class Bits, Index stride = sizeof(Bits)>
INLINED bool are_under(const uint8_t *coded, Index size, Bits limit) {
    Bits top = 0;
    for (Index at = 0; at < size / stride; at++)
        top = std::max<Bits>(top, load<Bits>(coded + at * stride) & Bits(-1) >> 1);
    return top < limit;
}

VECTORISED bool is_sound(const uint8_t *coded, Index size, int bits) {
    if (bits == 64) return are_under(coded, size, as<uint64_t>(double(widened(ABSURD))));
    if (bits == 32) return are_under(coded, size, as<uint32_t>(widened(ABSURD)));
    if (bits == 16) return are_under(coded, size, ABSURD);
    if (bits == 8) return are_under<uint16_t, block_bytes(8)>(coded, size, ABSURD);
    if (bits == 4) return are_under<uint16_t, block_bytes(4)>(coded, size, ABSURD);
    return are_under<uint16_t, block_bytes(2)>(coded, size, ABSURD);
}

template <class Work> void in_chunks(Index count, int threads, Work work) {
#pragma omp parallel for schedule(static) num_threads(threads) if (count >= WORTH_THREADS)
    for (Index at = 0; at < count; at += CHUNK) work(at, std::min(CHUNK, count - at));
}

}  // namespace

EXPORTED void encode_values(int width, int bits, int is_first, const void *values, void *conveyed, Index count,
                            uint8_t *out, int threads) {
    in_chunks(count, threads, [=](Index at, Index size) {
        uint8_t *to = out + at / BLOCK * block_bytes(bits);
        if (width == 4)
            encode(bits, is_first, (const float *)values + at, conveyed ? (float *)conveyed + at : nullptr, size, to);
        else
            encode(bits, is_first, (const double *)values + at, conveyed ? (double *)conveyed + at : nullptr, size, to);
    });
}

EXPORTED void decode_values(int width, int bits, int is_first, const uint8_t *coded, void *held, Index count,
                            int threads) {
    in_chunks(count, threads, [=](Index at, Index size) {
        const uint8_t *from = coded + at / BLOCK * block_bytes(bits);
        if (width == 4)
            decode(bits, is_first, from, (float *)held + at, size);
        else
            decode(bits, is_first, from, (double *)held + at, size);
    });
}

EXPORTED int are_sound(const uint8_t *coded, Index size, int bits) { return is_sound(coded, size, bits); }
