// The types and helpers of a kernel that was translated from PTX to C.
#include <fenv.h>
#include <math.h>

#include "lane.h"

#define HELPER static inline __attribute__((always_inline))
#define PIN(value) __asm__ volatile("" : "+r"(value) : : "memory")

#define INTEGERS(n)        \
    typedef int##n##_t s##n; \
    typedef uint##n##_t u##n;
INTEGERS(8) INTEGERS(16) INTEGERS(32) INTEGERS(64)
typedef __int128 s128;
typedef unsigned __int128 u128;

// A floating-point type, with conversions from and to its bits.
#define FLOATS(n, type)                                                               \
    typedef type f##n;                                                                \
    typedef union { u##n bits; f##n value; } Either##n;                               \
    HELPER f##n as_f##n(u##n bits) { return (Either##n){.bits = bits}.value; }        \
    HELPER u##n bits_f##n(f##n value) { return (Either##n){.value = value}.bits; }
FLOATS(32, float) FLOATS(64, double)
#ifdef __FLT16_MAX__
FLOATS(16, _Float16)
#endif

HELPER f32 flush_subnormal(f32 value) { return fabsf(value) < 0x1p-126f ? copysignf(0, value) : value; }

HELPER long double saturate(long double value, long double low, long double high) {
    return isnan(value) ? 0 : value < low ? low : value > high ? high : value;
}

HELPER u64 insert_bits(u64 field, u64 into, u32 position, u32 length) {
    const u64 mask = (u64)((((u128)1 << length) - 1) << position);
    return (into & ~mask) | (field << position & mask);
}

HELPER u32 permute_bytes(u32 low, u32 high, u32 selectors) {
    u32 result = 0;
    for (int i = 0; i < 4; ++i) {
        const u32 selector = selectors >> 4 * i, byte = ((u64)high << 32 | low) >> 8 * (selector & 7) & 255;
        result |= (selector & 8 ? (byte >> 7) * 255 : byte) << 8 * i;
    }
    return result;
}

HELPER void* checked(u64 address, u64 alignment) {
    if (__builtin_expect(address & (alignment - 1), 0)) fault("misaligned access");
    return (void*)address;
}

// The lane that shfl.sync reads, or -1 if that is out of range. `segments` packs a mask and a bound.
enum { BUTTERFLY, UP, DOWN, INDEXED };
HELPER int shuffle_source(int mode, int lane, int operand, int segments) {
    const int mask = segments >> 8 & 31, first = lane & mask, bound = first | (segments & 31 & ~mask);
    operand &= 31;
    if (mode == UP) return lane - operand >= bound ? lane - operand : -1;
    const int source = mode == BUTTERFLY ? lane ^ operand : mode == DOWN ? lane + operand : first | (operand & ~mask);
    return source <= bound ? source : -1;
}
