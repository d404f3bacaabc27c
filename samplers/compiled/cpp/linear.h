// Products of a row-major matrix with a vector of lanes.
#pragma once
#include "lanes.h"

constexpr int ROWS = 8;  // at once, which keeps the processor's adders busy

// In four parts, since each addition would wait for the last.
template <class T> static inline V weighted_sum(const T* weights, const V* x, int64_t count) {
    V sums[4] = {};
    int64_t j = 0;
    for (; j + 4 <= count; j += 4)
        for (int k = 0; k < 4; k++) sums[k] += weights[j + k] * x[j + k];
    for (; j < count; j++) sums[0] += weights[j] * x[j];
    return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

template <int R> static inline void add_rows(const double* M, int64_t stride, int64_t columns, const V* x, V* out) {
    V sums[R];
    for (int r = 0; r < R; r++) sums[r] = out[r];
    for (int64_t j = 0; j < columns; j++)
        for (int r = 0; r < R; r++) sums[r] += M[r * stride + j] * x[j];
    for (int r = 0; r < R; r++) out[r] = sums[r];
}

template <int R> static inline void add_columns(const double* M, int64_t stride, int64_t columns, const V* w, V* out) {
    V weights[R];
    for (int r = 0; r < R; r++) weights[r] = w[r];
    for (int64_t j = 0; j < columns; j++) {
        V sum = out[j];
        for (int r = 0; r < R; r++) sum += M[r * stride + j] * weights[r];
        out[j] = sum;
    }
}

// out += M x. A `lower` triangular matrix takes half the work.
static void add_product(const double* M, int64_t rows, int64_t columns, const V* x, V* out, bool lower = false) {
    int64_t i = 0;
    if (columns == 1) for (const V only = x[0]; i < rows; i++) out[i] += M[i] * only;
    for (; i + ROWS <= rows; i += ROWS) add_rows<ROWS>(M + i * columns, columns, lower ? i + ROWS : columns, x, out + i);
    for (; i + 2 <= rows; i += 2) add_rows<2>(M + i * columns, columns, columns, x, out + i);
    if (i < rows) out[i] += weighted_sum(M + i * columns, x, columns);
}

// out += M′ w.
static void add_transposed(const double* M, int64_t rows, int64_t columns, const V* w, V* out, bool lower = false) {
    int64_t i = 0;
    if (columns == 1) out[0] += weighted_sum(M, w, rows), i = rows;
    for (; i + ROWS <= rows; i += ROWS) add_columns<ROWS>(M + i * columns, columns, lower ? i + ROWS : columns, w + i, out);
    for (; i < rows; i++) add_columns<1>(M + i * columns, columns, columns, w + i, out);
}

static inline V dot(const Vector& a, const Vector& b) { return weighted_sum(a.data(), b.data(), a.size()); }

static inline void add_scaled(Vector& out, V factor, const Vector& x) {
    for (size_t i = 0; i < out.size(); i++) out[i] += factor * x[i];
}

static inline void copy_where(Mask taken, const Vector& from, Vector& to) {
    for (size_t i = 0; i < to.size(); i++) to[i] = pick(taken, from[i], to[i]);
}

static inline void clear(Vector& x) { std::memset(x.data(), 0, x.size() * sizeof(V)); }

static inline bool are_finite(const V* x, int64_t count) {
    Mask finite = V{} == 0;
    for (int64_t j = 0; j < count; j++) finite &= is_finite(x[j]);
    return !any(~finite);
}

// out += M x, where 0 · NaN and 0 · ∞ count as 0.
static void add_product_of_nonzeros(const double* M, int64_t rows, int64_t columns, const V* x, V* out) {
    for (int64_t i = 0; i < rows; i++)
        for (int64_t j = 0; j < columns; j++)
            if (M[i * columns + j] != 0) out[i] += M[i * columns + j] * x[j];
}
