// Several chains in one vector, with the functions and the random numbers that they need.
#include <cmath>
#include <cstdint>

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

static inline V all(double x) { return V{} + x; }
static inline V pick(Mask m, V a, V b) { return (V)((m & (Mask)a) | (~m & (Mask)b)); }
static inline V larger(V a, V b) { return pick(a > b, a, b); }
static inline V smaller(V a, V b) { return pick(a < b, a, b); }
static inline V magnitude(V x) { return (V)((Mask)x & INT64_MAX); }
static inline V one_if(Mask m) { return (V)(m & (Mask)all(1)); }
static inline Mask is_finite(V x) { return magnitude(x) < INFINITY; }

template <class F> static inline V each(V x, F f) {
    for (int k = 0; k < W; k++) x[k] = f(x[k]);
    return x;
}

static inline V root(V x) { return each(x, [](double a) { return std::sqrt(a); }); }

// The C library's own take one number at a time. These two are series, good to a rounding or two.
static inline V exponential(V x) {
    const double shift = 0x1.8p52;
    V near = smaller(larger(x, all(-708)), all(709)), whole = near * M_LOG2E + shift, k = whole - shift;
    V r = near - k * 0x1.62e42feep-1 - k * 0x1.a39ef35793c76p-33, sum = all(1);
    for (int n = 13; n > 0; n--) sum = 1 + sum * (r * (1.0 / n));
    V result = (V)((Bits)sum + ((Bits)whole << 52));
    return pick(x < -708, V{}, pick(x <= 709, result, x + INFINITY));
}

static inline V logarithm(V x) {
    Bits moved = (Bits)x + (0x3ff0000000000000 - 0x3fe6a09e667f3bcd);  // so that the fraction is within √2 of 1
    V k = (V)((moved >> 52) | 0x4330000000000000) - (0x1p52 + 1023);
    V m = (V)((moved & 0xfffffffffffff) + 0x3fe6a09e667f3bcd), s = (m - 1) / (m + 1), sum = V{};
    for (int n = 21; n > 0; n -= 2) sum = sum * (s * s) + 1.0 / n;
    return pick((x > 0) & (x < INFINITY), 2 * s * sum + k * M_LN2, pick(x == 0, all(-INFINITY), pick(x > 0, x, all(NAN))));
}

// Blackman and Vigna's xoshiro256+, a stream for each lane.
struct Random {
    Bits s[4];

    explicit Random(uint64_t seed) {
        for (auto& word : s)
            for (int k = 0; k < W; k++) {
                uint64_t z = seed += 0x9e3779b97f4a7c15;
                z = (z ^ (z >> 30)) * 0xbf58476d1ce4e5b9;
                z = (z ^ (z >> 27)) * 0x94d049bb133111eb;
                word[k] = z ^ (z >> 31);
            }
    }

    V uniform() {  // in (0, 1)
        Bits drawn = s[0] + s[3], t = s[1] << 17;
        s[2] ^= s[0], s[3] ^= s[1], s[1] ^= s[2], s[0] ^= s[3], s[2] ^= t;
        s[3] = (s[3] << 45) | (s[3] >> 19);
        return (V)((drawn >> 12) | 0x3ff0000000000000) - (1 - 0x1p-53);
    }

    void normals(V* out, int64_t count) {  // Box and Muller, on a half turn with a random sign
        for (int64_t i = 0; i < count; i += 2) {
            V radius = root(-2 * logarithm(uniform())), angle = (uniform() - 0.5) * M_PI, sine = all(1);
            for (int n = 20; n > 0; n -= 2) sine = 1 - sine * (angle * angle * (1.0 / (n * (n + 1))));
            sine *= angle;
            out[i] = radius * sine;
            if (i + 1 < count) out[i + 1] = pick(uniform() < 0.5, radius, -radius) * root(larger(1 - sine * sine, V{}));
        }
    }
};
