// The step of `kernels/hmc.py`, and with faces that of `kernels/reflective.py`.
#pragma once
#include "chains.h"

static Info hmc_step(Chains& chains) {
    const Run& run = chains.run;
    State& end = chains.proposal;
    Vector& p = chains.momentum;
    V share = chains.random.uniform(), timid = smaller(share / run.timid, all(1)), legs = V{};
    V step = (share + 0.5) * timid * timid * run.size, wall = run.wall_kick + 2 * step * std::sqrt(chains.dimension);
    chains.random.normals(p), end.position = chains.state.position;
    V start = chains.state.value + dot(p, p) / 2;
    add_scaled(p, -step / 2, chains.state.gradient);
    for (int64_t leap = 1; leap <= run.leaps; leap++) {
        legs = larger(legs, chains.drift(end.position, p, step));
        end.value = chains.potential.at(end.position, &end.gradient);
        V kick = leap < run.leaps ? step : step / 2;
        if (!chains.faces.count && leap < run.leaps) {  // a kick that would fling the chain away mirrors it instead
            V size = dot(end.gradient, end.gradient);
            Mask is_wall = size * step * step > wall * wall;
            if (any(is_wall)) kick = pick(is_wall, 2 * dot(p, end.gradient) / size, step);
        }
        add_scaled(p, -kick, end.gradient);
    }
    chains.evaluations += double(run.leaps);
    V error = pick(legs > double(chains.faces.most_legs), all(INFINITY), end.value + dot(p, p) / 2 - start);
    return {chains.metropolis(-error, true), one_if((error > run.divergence) & is_finite(error)), legs};
}
