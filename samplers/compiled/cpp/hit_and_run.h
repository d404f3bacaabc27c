// The sweep of `kernels/hit_and_run.py`. A proposal outside the set is rejected, which costs less here than a chord.
#pragma once
#include "chains.h"

static Info hit_and_run_step(Chains& chains) {
    const Run& run = chains.run;
    Vector &q = chains.proposal.position, &direction = chains.momentum;
    V accepted = V{};
    for (int64_t move = 0; move < run.leaps; move++) {
        V shift = (chains.random.uniform() - 0.5) * (2 * run.size);
        q = chains.state.position;
        if (run.kind == COORDINATES) q[move % chains.dimension] += shift;
        else chains.random.normals(direction), add_scaled(q, shift / root(dot(direction, direction)), direction);
        chains.proposal.value = chains.potential.at(q, nullptr);
        accepted += chains.metropolis(chains.state.value - chains.proposal.value, false);
    }
    chains.evaluations += double(run.leaps);
    return {accepted / double(run.leaps), V{}, V{}};
}
