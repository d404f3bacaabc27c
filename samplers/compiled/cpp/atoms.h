// The values and slopes of the atoms of `graphs/atoms.py` and `graphs/curves.py`.
#pragma once
#include "lanes.h"

// In the order of `CODES` in `program.py`.
enum Code {
    CONSTANT, DIAGONAL, DENSE, SPARSE, MUL, WHERE,
    SUM_LARGEST, LOGSUMEXP, NORM, P_NORM,
    RELU, COMPARISON, POW, HINGE, EXP, LOG, XLOGX, SOFTPLUS, SIGMOID, TANH, ERF, ATAN, GELU, GELU_TANH, SILU, MISH,
    SIN, COS, SINH, COSH, ELU, HUBER, LGAMMA, LOG_NDTR, EXPM1, LOG1P, ERFC, DIGAMMA, PROBABILITY, CLAMPED_LOG, BARRIER
};

struct Tangent { V value, slope; };

static inline V logistic(V u) { return 1 / (1 + exponential(-u)); }

static inline V raised(V u, double p) {
    if (p == 0.5 || p == -0.5) return p > 0 ? root(u) : 1 / root(u);
    if (p != std::floor(p) || std::abs(p) > 64) return each(u, [p](double a) { return std::pow(a, p); });
    V product = all(1);
    for (int n = std::abs(p); n; n /= 2, u *= u) product = n % 2 ? product * u : product;
    return p < 0 ? 1 / product : product;
}

static inline Tangent power(V u, double p) { return {raised(u, p), p * raised(u, p - 1)}; }

static inline Tangent softplus(V u) {
    V tail = exponential(-magnitude(u)), sum = 1 + tail, inverse = 1 / sum;
    V rounded_off = (tail - (sum - 1)) * inverse;  // which makes this log1p
    return {larger(u, V{}) + logarithm(sum) + rounded_off, pick(u > 0, all(1), tail) * inverse};
}

// tanh |u| = −m / (2 + m), for m = exp(−2|u|) − 1.
static inline Tangent hyperbolic_tangent(V u) {
    V m = exponential_less_one(-2 * magnitude(u)), size = -m / (2 + m);
    return {pick(u < 0, -size, size), 1 - size * size};
}

// As torch's, these two keep a NaN.
static inline V positive_part(V u) { return pick(u < 0, V{}, u); }
static inline V negative_part(V u) { return pick(u > 0, V{}, u); }

// ψ(a) = ψ(a + 1) − 1/a, up to where the asymptotic series holds.
static inline double digamma(double a) {
    double sum = 0;
    for (; a >= 0 && a < 12; a++) sum -= 1 / a;
    const double s = 1 / (a * a);
    return sum + std::log(a) - 0.5 / a - s * (1.0 / 12 - s * (1.0 / 120 - s * (1.0 / 252 - s * (1.0 / 240 - s / 132))));
}

// ψ′(a) = ψ′(a + 1) + 1/a², likewise.
static inline double trigamma(double a) {
    double sum = 0;
    for (; a > 0 && a < 12; a++) sum += 1 / (a * a);
    const double s = 1 / (a * a);
    return sum + s / 2 + (1 + s * (1.0 / 6 - s * (1.0 / 30 - s * (1.0 / 42 - s * (1.0 / 30 - s * 5 / 66))))) / a;
}

static inline double log_gamma(double a) {
    if (a < 1e-300) return -std::log(a);
    if (a < 100) return std::log(std::tgamma(a));  // std::lgamma writes a global, which threads would share
    return (a - 0.5) * std::log(a) - a + std::log(2 * M_PI) / 2 + (1.0 / 12 - 1 / (360 * a * a)) / a;
}

// log Φ. Far to the left erfc underflows, and its asymptotic series takes over.
static inline double log_ndtr(double a) {
    if (a > 0) return std::log1p(-std::erfc(a * M_SQRT1_2) / 2);
    if (a > -35) return std::log(std::erfc(-a * M_SQRT1_2) / 2);
    const double s = 1 / (a * a);
    return -a * a / 2 - std::log(-a) - std::log(2 * M_PI) / 2 + std::log1p(-s * (1 - s * (3 - s * (15 - 105 * s))));
}

static inline Tangent gated(V u, V gate, V gate_slope) { return {u * gate, gate + u * gate_slope}; }

// `p` holds the two slopes of a kink, or an exponent.
static void elementwise(int64_t code, const double* p, int64_t n, const V* in, V* values, V* slopes) {
    constexpr double A = 1.5957691216057308, B = 0.044715 * A;  // GELU by tanh is u · sigmoid(A u + B u³)
    constexpr double EPSILON = 0x1p-52;
    const double first = p[0], second = p[1];
    auto map = [=](auto curve) {
        for (int64_t i = 0; i < n; i++) {
            Tangent found = curve(in[i]);
            values[i] = found.value, slopes[i] = found.slope;
        }
    };
#define CURVE(...) return map([=](V u) -> Tangent { __VA_ARGS__; })
#define SCALAR(f, u) each(u, [](double a) { return std::f(a); })
    switch (code) {
        case RELU: CURVE(V slope = pick(u > 0, all(second), all(first)); return {pick((slope == 0) & (u == u), V{}, slope * u), slope});
        case COMPARISON: CURVE(return {one_if(u > 0), V{}});
        case POW:
            if (first == 2) CURVE(return {u * u, 2 * u});
            CURVE(return power(u, first));
        case HINGE: CURVE(return power(positive_part(u), first));
        case EXP: CURVE(V e = exponential(u); return {e, e});
        case LOG: CURVE(return {logarithm(u), 1 / u});
        case XLOGX: CURVE(V l = logarithm(u); return {pick(u == 0, V{}, u * l), l + 1});
        case SOFTPLUS: CURVE(return softplus(u));
        case SIGMOID: CURVE(V s = logistic(u); return {s, s * (1 - s)});
        case TANH: CURVE(return hyperbolic_tangent(u));
        case ERF: CURVE(return {SCALAR(erf, u), M_2_SQRTPI * exponential(-u * u)});
        case ATAN: CURVE(return {SCALAR(atan, u), 1 / (1 + u * u)});
        case GELU: CURVE(return gated(u, SCALAR(erfc, -u * M_SQRT1_2) / 2, exponential(-u * u / 2) * (M_2_SQRTPI * M_SQRT1_2 / 2)));
        case GELU_TANH: CURVE(V s = logistic(u * (A + B * u * u)); return gated(u, s, s * (1 - s) * (A + 3 * B * u * u)));
        case SILU: CURVE(V s = logistic(u); return gated(u, s, s * (1 - s)));
        case MISH: CURVE(Tangent s = softplus(u), t = hyperbolic_tangent(s.value); return gated(u, t.value, t.slope * s.slope));
        case SIN: CURVE(return {SCALAR(sin, u), SCALAR(cos, u)});
        case COS: CURVE(return {SCALAR(cos, u), -SCALAR(sin, u)});
        case SINH: CURVE(return {SCALAR(sinh, u), SCALAR(cosh, u)});
        case COSH: CURVE(return {SCALAR(cosh, u), SCALAR(sinh, u)});
        case LGAMMA: CURVE(return {each(u, log_gamma), each(u, digamma)});
        case LOG_NDTR: CURVE(V l = each(u, log_ndtr); return {l, exponential(-u * u / 2 - l) * (M_2_SQRTPI * M_SQRT1_2 / 2)});
        case ELU: CURVE(V m = exponential_less_one(negative_part(u)); return {positive_part(u) + m, m + 1});
        case EXPM1: CURVE(return {exponential_less_one(u), exponential(u)});
        case LOG1P: CURVE(return {logarithm_of_one_plus(u), 1 / (1 + u)});
        case ERFC: CURVE(return {SCALAR(erfc, u), -M_2_SQRTPI * exponential(-u * u)});
        case DIGAMMA: CURVE(return {each(u, digamma), each(u, trigamma)});
        case PROBABILITY: CURVE(V p = smaller(larger(u, all(EPSILON)), all(1 - EPSILON)); return {p, one_if(p == u)});
        case CLAMPED_LOG: CURVE(V p = pick(u < EPSILON, all(EPSILON), u); return {logarithm(p), one_if(p == u) / p});
        case BARRIER: CURVE(return {pick(u > 0, V{}, all(INFINITY)), V{}});
        case HUBER: CURVE(V s = smaller(larger(u, all(-1)), all(1)); return {s * (u - s / 2), s});
    }
#undef CURVE
#undef SCALAR
}

// The sum of the `count` largest. Entries that tie for the last place share its slope.
static V sum_largest(const V* u, V* slope, int64_t width, int64_t count) {
    V cut = u[0], total = V{}, above = V{}, ties = V{};
    for (int64_t j = 1; j < width; j++) cut = larger(cut, u[j]);
    double* sorted = (double*)slope;
    for (int k = 0; k < W && count > 1; k++) {
        for (int64_t j = 0; j < width; j++) sorted[j] = u[j][k] == u[j][k] ? -u[j][k] : INFINITY;
        std::nth_element(sorted, sorted + count - 1, sorted + width);
        cut[k] = -sorted[count - 1];
    }
    for (int64_t j = 0; j < width; j++)
        total += pick(u[j] <= cut, V{}, u[j]), above += one_if(u[j] > cut), ties += one_if(u[j] == cut);
    V rest = double(count) - above, share = rest / ties;
    for (int64_t j = 0; j < width; j++) slope[j] = pick(u[j] == cut, share, one_if(u[j] > cut));
    return total + rest * cut;
}

// `p` is a norm's exponent, or how many of the largest are summed.
static V reduction(int64_t code, double p, const V* u, V* slope, int64_t width) {
    if (code == SUM_LARGEST) return sum_largest(u, slope, width, p);
    V top = u[0], total = V{}, value, divisor;
    for (int64_t j = 1; j < width && code != NORM; j++) top = larger(top, u[j]);
    if (code == LOGSUMEXP) {
        top = pick(is_finite(top), top, V{});
        for (int64_t j = 0; j < width; j++) total += slope[j] = exponential(u[j] - top);
        value = top + logarithm(total), divisor = total;
    } else if (code == NORM) {
        for (int64_t j = 0; j < width; j++) slope[j] = u[j], total += u[j] * u[j];
        value = root(total);
        if (any((value < 1e-150) | (value > 1e150))) {  // the squares may have underflowed or overflowed
            V scale = pick(value < 1e-150, all(0x1p600), pick(value > 1e150, all(0x1p-600), all(1)));
            total = V{};
            for (int64_t j = 0; j < width; j++) total += (u[j] * scale) * (u[j] * scale);
            value = root(total) / scale;
        }
        divisor = value;
    } else {
        top = larger(top, all(1e-300));
        for (int64_t j = 0; j < width; j++) {
            V share = positive_part(u[j]) / top;
            slope[j] = raised(share, p - 1), total += slope[j] * share;
        }
        value = top * raised(total, 1 / p), divisor = raised(total, 1 - 1 / p);
    }
    V scale = 1 / larger(divisor, all(1e-300));
    for (int64_t j = 0; j < width; j++) slope[j] *= scale;
    return value;
}
