// A vector V holds one number for each of W chains. No lane ever depends on another.
#pragma once
#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <vector>

// No wider than the processor's own, or GCC would compare the lanes one by one.
#if defined(__AVX512F__)
constexpr int W = 8;
#elif defined(__AVX2__)
constexpr int W = 4;
#else
constexpr int W = 2;
#endif
typedef double V __attribute__((vector_size(8 * W)));
typedef int64_t Mask __attribute__((vector_size(8 * W)));
typedef uint64_t Bits __attribute__((vector_size(8 * W)));
typedef std::vector<V> Vector;

static inline V all(double x) { return x - V{}; }
static inline V pick(Mask m, V a, V b) { return m ? a : b; }
static inline V larger(V a, V b) { return a > b ? a : b; }
static inline V smaller(V a, V b) { return a < b ? a : b; }
static inline V magnitude(V x) { return (V)((Mask)x & INT64_MAX); }
static inline V one_if(Mask m) { return (V)(m & (Mask)all(1)); }
static inline Mask is_finite(V x) { return magnitude(x) < INFINITY; }

static inline bool any(Mask m) {
    int64_t found = 0;
    for (int k = 0; k < W; k++) found |= m[k];
    return found;
}

template <class F> static inline V each(V x, F f) {
    for (int k = 0; k < W; k++) x[k] = f(x[k]);
    return x;
}

static inline V root(V x) { return each(x, [](double a) { return std::sqrt(a); }); }

template <int N> static inline V polynomial(V x, const double (&highest_first)[N]) {
    V sum = all(highest_first[0]);
    for (int n = 1; n < N; n++) sum = sum * x + highest_first[n];
    return sum;
}

// The C library's own take one number at a time. These two are series, good to a rounding or two.
// exp(k log 2 + r) = 2^k exp(r), with |r| ≤ log 2 / 2. The C library takes over where 2^k is not a normal number.
static inline V exponential(V x) {
    constexpr double TAYLOR[] = {1. / 479001600, 1. / 39916800, 1. / 3628800, 1. / 362880, 1. / 40320, 1. / 5040,
                                 1. / 720, 1. / 120, 1. / 24, 1. / 6, 1. / 2, 1, 1};
    constexpr double ROUNDING = 0x1.8p52;  // adding this leaves a whole number in the last bits
    V near = smaller(larger(x, all(-708)), all(709)), whole = near * M_LOG2E + ROUNDING, k = whole - ROUNDING;
    V r = near - k * 0x1.62e42feep-1 - k * 0x1.a39ef35793c76p-33;
    V result = (V)((Bits)polynomial(r, TAYLOR) + ((Bits)whole << 52));
    Mask is_extreme = near != x;
    return any(is_extreme) ? pick(is_extreme, each(x, [](double a) { return std::exp(a); }), result) : result;
}

// log(2^k m) = k log 2 + 2 atanh((m − 1) / (m + 1)), with m within √2 of 1.
static inline V logarithm(V x) {
    constexpr double ATANH[] = {2. / 19, 2. / 17, 2. / 15, 2. / 13, 2. / 11, 2. / 9, 2. / 7, 2. / 5, 2. / 3, 2};
    Bits moved = (Bits)x + (0x3ff0000000000000 - 0x3fe6a09e667f3bcd);
    V k = (V)((moved >> 52) | 0x4330000000000000) - (0x1p52 + 1023);
    V m = (V)((moved & 0xfffffffffffff) + 0x3fe6a09e667f3bcd), s = (m - 1) / (m + 1);
    V result = s * polynomial(s * s, ATANH) + k * M_LN2;
    Mask is_normal = (x >= 0x1p-1022) & (x < INFINITY);
    return any(~is_normal) ? pick(is_normal, result, each(x, [](double a) { return std::log(a); })) : result;
}

// log(1 + x). The second term is what forming 1 + x rounded off.
static inline V logarithm_of_one_plus(V x) {
    V sum = 1 + x, rounded_off = (x - (sum - 1)) / sum;
    return logarithm(sum) + pick(is_finite(rounded_off), rounded_off, V{});
}

// exp(x) − 1, by its series where the difference would cancel.
static inline V exponential_less_one(V x) {
    constexpr double TAYLOR[] = {1. / 6227020800, 1. / 479001600, 1. / 39916800, 1. / 3628800, 1. / 362880, 1. / 40320,
                                 1. / 5040, 1. / 720, 1. / 120, 1. / 24, 1. / 6, 1. / 2, 1};
    return pick(magnitude(x) < 0.35, x * polynomial(x, TAYLOR), exponential(x) - 1);
}
