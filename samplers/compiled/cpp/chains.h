// What the kernels share: a vector of chains, the leapfrog's drift, and the Metropolis test.
#pragma once
#include "billiard.h"
#include "potential.h"
#include "random.h"

enum Kind { HMC, NUTS, HIT_AND_RUN, COORDINATES };

// `leaps` counts a step's leapfrog steps, doublings or moves, and `size` is their length. No chain starts after `seconds`.
struct Run {
    double *position, *value, *gradient, *acceptance, *depth, *evaluations, *divergent, *points;
    int64_t kind, chains, first_step, steps, stride, leaps, seed, threads;
    double size, timid, wall_kick, divergence, seconds;
};

struct State {
    Vector position, gradient;
    V value;

    explicit State(int64_t dimension) : position(dimension), gradient(dimension), value() {}

    void take(Mask taken, const State& other, bool with_gradient = true) {
        value = pick(taken, other.value, value), copy_where(taken, other.position, position);
        if (with_gradient) copy_where(taken, other.gradient, gradient);
    }
};

struct Info { V acceptance, divergent, depth; };

struct Chains {
    const Run& run;
    const Faces& faces;
    const int64_t dimension;
    Potential potential;
    Billiard billiard;
    Random random;
    State state, proposal;
    Vector momentum;
    Mask used;  // the lanes that hold a chain
    V evaluations;

    Chains(const Target& target, const Faces& faces, const Run& run)
        : run(run), faces(faces), dimension(target.dimension), potential(target), billiard(faces, dimension),
          state(dimension), proposal(dimension), momentum(dimension) {}

    // Gives the number of straight legs.
    V drift(Vector& position, Vector& velocity, V step) {
        if (faces.count) return billiard.fly(position, velocity, pick(used, step, V{}));
        return add_scaled(position, step, velocity), V{};
    }

    static V chance(V log_ratio) { return pick(log_ratio == log_ratio, exponential(smaller(log_ratio, V{})), V{}); }

    V metropolis(V log_ratio, bool with_gradient) {
        V probability = chance(log_ratio);
        state.take(random.uniform() < probability, proposal, with_gradient);
        return probability;
    }
};
