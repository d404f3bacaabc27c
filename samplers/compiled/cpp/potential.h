// Runs a traced potential, forward and back, on a vector of chains. `program.py` writes the instructions.
#pragma once
#include "atoms.h"
#include "linear.h"

// `width` is a map's columns, or the entries of each argument for one result. All else but `size` is an offset.
struct Instruction { int64_t code, target, size, width, source, second, third, slopes, indices, data; };

// The frame: inputs = origin + axes · position, or without axes, origin + scales ∘ (I + U′ diag(gains) U) position.
struct Target {
    const Instruction* instructions;
    const int64_t* indices;
    const double *data, *constants, *weights, *origin, *axes, *scales, *directions, *gains;
    int64_t length, point_length, slots, slope_slots, constant_count, parameter_rows;
    int64_t energy, base, walls, wall_count, point, point_size, is_flat;
    int64_t inputs, dimension, rank, is_triangular;
    double beta, barrier;
};

// The chain rule. An entry that nothing reads passes nothing back, whatever its slope.
static inline V chained(V adjoint, V slope) { return pick(adjoint == 0, V{}, adjoint * slope); }

class Potential {
    const Target& t;
    Vector values, adjoints, slopes, pulled, along;

    void forward(int64_t first, int64_t last, const double* constants) {
        for (const Instruction* op = t.instructions + first; op < t.instructions + last; op++) {
            V *out = &values[op->target], *slope = &slopes[op->slopes];
            const V *in = &values[op->source], *second = &values[op->second], *third = &values[op->third];
            const double* data = t.data + op->data;
            const int64_t n = op->size, width = op->width, *starts = t.indices + op->indices;
            switch (op->code) {
                case CONSTANT: for (int64_t i = 0; i < n; i++) out[i] = all(constants[op->data + i]); break;
                // A zero in a map means that the entry is not read. It may be NaN or infinite, if a `where` drops it.
                case DIAGONAL: for (int64_t i = 0; i < n; i++) out[i] += data[i] * in[i]; break;  // it has no zeros
                case DENSE:
                    if (are_finite(in, width)) add_product(data, n, width, in, out);
                    else add_product_of_nonzeros(data, n, width, in, out);
                    break;
                case SPARSE:
                    for (int64_t i = 0; i < n; i++) {
                        V sum = out[i];
                        for (int64_t k = starts[i]; k < starts[i + 1]; k++) sum += data[k] * in[starts[n + 1 + k]];
                        out[i] = sum;
                    }
                    break;
                case MUL: for (int64_t i = 0; i < n; i++) out[i] = in[i] * second[i]; break;
                case WHERE: for (int64_t i = 0; i < n; i++) out[i] = pick(in[i] > 0.5, second[i], third[i]); break;
                case SUM_LARGEST: case LOGSUMEXP: case NORM: case P_NORM:
                    for (int64_t i = 0; i < n; i++) out[i] = reduction(op->code, data[0], in + i * width, slope + i * width, width);
                    break;
                default: elementwise(op->code, data, n, in, out, slope);
            }
        }
    }

    void backward() {
        for (const Instruction* op = t.instructions + t.length; op-- > t.instructions;) {
            V *in = &adjoints[op->source], *second = &adjoints[op->second], *third = &adjoints[op->third];
            const V *w = &adjoints[op->target], *slope = &slopes[op->slopes];
            const double* data = t.data + op->data;
            const int64_t n = op->size, width = op->width, *starts = t.indices + op->indices;
            switch (op->code) {
                case CONSTANT: break;
                case DIAGONAL: for (int64_t i = 0; i < n; i++) in[i] += data[i] * w[i]; break;
                case DENSE: add_transposed(data, n, width, w, in); break;
                case SPARSE:
                    for (int64_t i = 0; i < n; i++)
                        for (int64_t k = starts[i]; k < starts[i + 1]; k++) in[starts[n + 1 + k]] += data[k] * w[i];
                    break;
                case MUL:
                    for (int64_t i = 0; i < n; i++) {
                        in[i] += chained(w[i], values[op->second + i]);
                        second[i] += chained(w[i], values[op->source + i]);
                    }
                    break;
                case WHERE:
                    for (int64_t i = 0; i < n; i++) {
                        Mask holds = values[op->source + i] > 0.5;
                        second[i] += pick(holds, w[i], V{}), third[i] += pick(holds, V{}, w[i]);
                    }
                    break;
                default:
                    if (width == 1) for (int64_t i = 0; i < n; i++) in[i] += chained(w[i], slope[i]);
                    else for (int64_t i = 0; i < n; i++)
                        for (int64_t j = i * width; j < (i + 1) * width; j++) in[j] += chained(w[i], slope[j]);
            }
        }
    }

    void stretch(V* x) {  // by I + U′ diag(gains) U, which is symmetric
        clear(along), add_product(t.directions, t.rank, t.dimension, x, along.data());
        for (int64_t r = 0; r < t.rank; r++) along[r] *= t.gains[r];
        add_transposed(t.directions, t.rank, t.dimension, along.data(), x);
    }

    void lift(const Vector& position) {
        if (t.axes) {
            for (int64_t i = 0; i < t.inputs; i++) values[i] = all(t.origin[i]);
            return add_product(t.axes, t.inputs, t.dimension, position.data(), values.data(), t.is_triangular);
        }
        std::copy(position.begin(), position.end(), values.begin()), stretch(values.data());
        for (int64_t i = 0; i < t.inputs; i++) values[i] = t.origin[i] + t.scales[i] * values[i];
    }

    void pull_back(const V* of_inputs, Vector& gradient) {
        if (t.axes) return clear(gradient), add_transposed(t.axes, t.inputs, t.dimension, of_inputs, gradient.data(), t.is_triangular);
        for (int64_t i = 0; i < t.inputs; i++) gradient[i] = t.scales[i] * of_inputs[i];
        stretch(gradient.data());
    }

    // −barrier · Σ log slack. The slacks are multiplied in fours, since logarithms are expensive.
    V barrier(bool differentiates) {
        V total = V{};
        for (int64_t i = t.walls, end = t.walls + t.wall_count; i < end; i += 4) {
            V product = all(1);
            const int64_t last = std::min(i + 4, end);
            for (int64_t j = i; j < last; j++) product *= -values[j];
            Mask is_normal = (product > 1e-200) & (product < 1e200);
            V logs = logarithm(product);
            if (any(~is_normal)) {
                V apart = V{};
                for (int64_t j = i; j < last; j++) apart += logarithm(-values[j]);
                logs = pick(is_normal, logs, apart);
            }
            total -= t.barrier * logs;
            for (int64_t j = i; j < last && differentiates; j++) adjoints[j] = -t.barrier / values[j];
        }
        return total;
    }

public:
    Mask undefined = {};  // whether the energy has been NaN at a point of the set

    explicit Potential(const Target& target)
        : t(target), values(t.slots), adjoints(t.slots), slopes(t.slope_slots), pulled(t.inputs), along(t.rank) {}

    // Infinite outside the set, where the gradient is zero.
    V at(const Vector& position, Vector* gradient) {
        lift(position);
        V total = V{}, energy = V{};
        Mask inside = V{} == 0;
        const bool differentiates = gradient && !t.is_flat;
        for (int64_t j = 0; j < t.parameter_rows; j++) {
            forward(0, t.length, t.constants + j * t.constant_count);
            energy += t.weights[j] * values[t.energy];
            if (differentiates) clear(adjoints), adjoints[t.energy] = all(t.beta * t.weights[j]);
            if (j == 0) {
                for (int64_t i = t.walls; i < t.walls + t.wall_count; i++) inside &= values[i] < 0;
                total = values[t.base] + (t.barrier ? barrier(differentiates) : V{}), adjoints[t.base] = all(1);
            }
            if (differentiates) backward();
            for (int64_t i = 0; i < t.inputs && differentiates && t.parameter_rows > 1; i++)
                pulled[i] = j ? pulled[i] + adjoints[i] : adjoints[i];
        }
        undefined |= t.wall_count ? inside & ~(energy > -INFINITY) : is_finite(total) & (energy != energy);
        if (t.beta) total += t.beta * energy;
        inside &= is_finite(total);
        if (differentiates) {
            pull_back(t.parameter_rows > 1 ? pulled.data() : adjoints.data(), *gradient);
            for (V& slope : *gradient) slope = pick(inside & is_finite(slope), slope, V{});
        } else if (gradient) clear(*gradient);
        return pick(inside, total, all(INFINITY));
    }

    const V* points(const Vector& position) {
        lift(position), forward(t.length, t.length + t.point_length, t.constants);
        return &values[t.point];
    }
};
