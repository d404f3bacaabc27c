// The step of `kernels/nuts.py`. A chain that has turned stands still, and the doubling ends when all have.
#pragma once
#include "chains.h"

class NoUTurn {
    Chains& chains;
    State near, far, choice;  // `near` is the end that grows next
    Vector near_momentum, far_momentum, total, subtotal;
    std::vector<Vector> first_momenta, totals_before;  // of the open subtree of each height
    V start, accepted, visited;
    Mask divergent;

    static V log_add(V a, V b) {
        V top = larger(a, b);
        return pick(top > -INFINITY, top + logarithm(1 + exponential(-magnitude(a - b))), top);
    }

    static void swap_where(Mask flip, Vector& a, Vector& b) {
        for (size_t i = 0; i < a.size(); i++) {
            V first = a[i];
            a[i] = pick(flip, b[i], first), b[i] = pick(flip, first, b[i]);
        }
    }

    // Whether the momenta summed between two ends point against either.
    static Mask turned(const Vector& sum, const Vector* before, const Vector& first, const Vector& last) {
        V along_first = V{}, along_last = V{};
        for (size_t i = 0; i < sum.size(); i++) {
            V between = (before ? sum[i] - (*before)[i] : sum[i]) - (first[i] + last[i]) / 2;
            along_first += between * first[i], along_last += between * last[i];
        }
        return ~(smaller(along_first, along_last) > 0);
    }

    // Gives the error in the Hamiltonian.
    V leapfrog(V step) {
        add_scaled(near_momentum, -step / 2, near.gradient);
        V legs = chains.drift(near.position, near_momentum, step);
        near.value = chains.potential.at(near.position, &near.gradient);
        add_scaled(near_momentum, -step / 2, near.gradient);
        V error = near.value + dot(near_momentum, near_momentum) / 2 - start;
        return pick((error == error) & (legs <= double(chains.faces.most_legs)), error, all(INFINITY));
    }

    // 2^depth leapfrog steps, with a multinomial `choice` among them. Gives their log weight, and updates `alive`.
    V grow(int depth, V step, Mask& alive) {
        V log_weight = all(-INFINITY);
        clear(subtotal);
        for (int64_t leaf = 0; leaf < int64_t(1) << depth && any(alive); leaf++) {
            V error = leapfrog(pick(alive, step, V{}));
            divergent |= alive & (error > chains.run.divergence) & is_finite(error);
            accepted += pick(alive, Chains::chance(-error), V{}), visited += one_if(alive);
            alive &= error <= chains.run.divergence;
            log_weight = log_add(log_weight, -error);
            choice.take(chains.random.uniform() < exponential(-error - log_weight), near);
            for (int height = 1; height <= depth && leaf % (int64_t(1) << height) == 0; height++)
                first_momenta[height] = near_momentum, totals_before[height] = subtotal;
            add_scaled(subtotal, all(1), near_momentum);
            for (int height = 1; height <= depth && (leaf + 1) % (int64_t(1) << height) == 0; height++)
                alive &= ~turned(subtotal, &totals_before[height], first_momenta[height], near_momentum);
        }
        return log_weight;
    }

public:
    static constexpr int64_t MOST_DOUBLINGS = 40;

    explicit NoUTurn(Chains& chains)
        : chains(chains), near(chains.dimension), far(chains.dimension), choice(chains.dimension),
          near_momentum(chains.dimension), subtotal(chains.dimension),
          first_momenta(MOST_DOUBLINGS), totals_before(MOST_DOUBLINGS) {}

    Info step() {
        chains.random.normals(near_momentum);
        near = far = chains.state, total = far_momentum = near_momentum;
        start = chains.state.value + dot(total, total) / 2, accepted = visited = V{}, divergent = Mask{};
        V step = all(chains.run.size), log_weight = V{}, doublings = V{};
        Mask alive = chains.used;
        for (int depth = 0; depth < std::min(chains.run.leaps, MOST_DOUBLINGS) && any(alive); depth++) {
            Mask flip = chains.random.uniform() < 0.5;
            swap_where(flip, near.position, far.position), swap_where(flip, near.gradient, far.gradient);
            swap_where(flip, near_momentum, far_momentum), step = pick(flip, -step, step);
            doublings += one_if(alive);
            V added = grow(depth, step, alive);
            chains.state.take(alive & (chains.random.uniform() < exponential(added - log_weight)), choice);
            log_weight = log_add(log_weight, added), add_scaled(total, all(1), subtotal);
            alive &= ~turned(total, nullptr, near_momentum, far_momentum);
        }
        chains.evaluations += visited;
        return {accepted / visited, one_if(divergent), doublings + one_if(alive)};
    }
};
