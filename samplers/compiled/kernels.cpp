// The steps of `kernels/hmc.py`, `reflective.py` and `hit_and_run.py`, many at a time.
#include "potential.h"

enum Kind { HMC, REFLECTIVE, HIT_AND_RUN, COORDINATES };

struct Run {
    double *position, *value, *gradient, *acceptance, *legs, *divergent, *points;
    const double *A, *b, *cosines;  // a polytope's faces, with rows of length 1; `cosines` may be null
    int64_t kind, chains, steps, stride, leaps, faces, most_legs, seed;
    double size, timid, wall_kick, divergence;
};

static inline double dot(const double* a, const double* b, int64_t n) {
    V sums = V{}, x, y;
    int64_t i = 0;
    for (; i + W <= n; i += W) std::memcpy(&x, a + i, sizeof x), std::memcpy(&y, b + i, sizeof y), sums += x * y;
    double total = 0;
    for (int k = 0; k < W; k++) total += sums[k];
    for (; i < n; i++) total += a[i] * b[i];
    return total;
}

class Chains {
    const Run& run;
    const int64_t d;
    std::vector<V> q, p, g, slack, rate, row;
    std::vector<double> place, velocity;

    V squares(const std::vector<V>& a, const std::vector<V>& b) {
        V total = V{};
        for (int64_t i = 0; i < d; i++) total += a[i] * b[i];
        return total;
    }

    V accept(V proposed, V log_ratio, bool slopes) {
        V chance = pick(log_ratio == log_ratio, exponential(smaller(log_ratio, V{})), V{});
        Mask taken = random.uniform() < chance;
        value = pick(taken, proposed, value);
        for (int64_t i = 0; i < d; i++) position[i] = pick(taken, q[i], position[i]);
        for (int64_t i = 0; i < d && slopes; i++) gradient[i] = pick(taken, g[i], gradient[i]);
        return chance;
    }

    // One chain's straight legs, mirrored at each face. Each chain stops when it is done, so none waits for another.
    double fly(int lane, double left) {
        const int64_t m = run.faces, blocks = slack.size();
        double *slacks = (double*)slack.data(), *rates = (double*)rate.data();
        for (int64_t i = 0; i < d; i++) place[i] = q[i][lane], velocity[i] = p[i][lane];
        std::fill(slack.begin(), slack.end(), all(1)), std::fill(rate.begin(), rate.end(), V{});
        for (int64_t f = 0; f < m; f++) {
            slacks[f] = std::max(run.b[f] - dot(run.A + f * d, place.data(), d), 1e-150);
            rates[f] = dot(run.A + f * d, velocity.data(), d);
        }
        double flown = 0, kick = 0, count = 1;
        for (int64_t i = 0; i < d; i++) place[i] += left * velocity[i];
        for (; count <= run.most_legs; count++) {
            V near = all(1), fast = V{}, nearest = V{};  // the largest rate / slack, with no division
            for (int64_t k = 0; k < blocks; k++) {
                V s = slack[k] = larger(slack[k] - flown * rate[k], all(1e-150)), r = rate[k] -= kick * row[k];
                Mask sooner = r * near > fast * s;
                near = pick(sooner, s, near), fast = pick(sooner, r, fast), nearest = pick(sooner, all(k), nearest);
            }
            int best = 0;
            for (int k = 1; k < W; k++) best = fast[k] * near[best] > fast[best] * near[k] ? k : best;
            if (!(fast[best] * left > near[best])) break;
            const int64_t face = int64_t(nearest[best]) * W + best;
            const double* normal = run.A + face * d;
            flown = near[best] / fast[best], left -= flown, kick = 2 * fast[best];
            for (int64_t i = 0; i < d; i++) velocity[i] -= kick * normal[i], place[i] -= kick * left * normal[i];
            if (run.cosines) std::memcpy(row.data(), run.cosines + face * m, m * sizeof(double));
            else for (int64_t f = 0; f < m; f++) ((double*)row.data())[f] = dot(run.A + f * d, normal, d);
        }
        for (int64_t i = 0; i < d; i++) q[i][lane] = place[i], p[i][lane] = velocity[i];
        return count;
    }

public:
    Potential potential;
    Random random;
    std::vector<V> position, gradient;
    V value, legs, divergent;

    Chains(const Target& target, const Run& run)
        : run(run), d(target.dimension), q(d), p(d), g(d), slack((run.faces + W - 1) / W), rate(slack.size()),
          row(slack.size()), place(d), velocity(d), potential(target), random(run.seed), position(d), gradient(d) {}

    V trajectory() {
        V share = random.uniform(), timid = smaller(share / run.timid, all(1));
        V step = (share + 0.5) * timid * timid * run.size, wall = run.wall_kick + 2 * step * std::sqrt(d), end = value;
        random.normals(p.data(), d), q = position, legs = V{};
        V start = value + squares(p, p) / 2;
        for (int64_t i = 0; i < d; i++) p[i] -= step / 2 * gradient[i];
        for (int64_t leap = 1; leap <= run.leaps; leap++) {
            if (run.kind == HMC) for (int64_t i = 0; i < d; i++) q[i] += step * p[i];
            else for (int k = 0; k < W; k++) legs[k] = std::max(double(legs[k]), fly(k, step[k]));
            end = potential.at(q.data(), g.data());
            V push = leap < run.leaps ? step : step / 2, size = squares(g, g);
            if (run.kind == HMC && leap < run.leaps) push = pick(size * step * step > wall * wall, 2 * squares(p, g) / size, step);
            for (int64_t i = 0; i < d; i++) p[i] -= push * g[i];
        }
        V error = pick(legs > double(run.most_legs), all(INFINITY), end + squares(p, p) / 2 - start);
        divergent = one_if((error > run.divergence) & is_finite(error));
        return accept(end, -error, true);
    }

    V sweep() {
        V accepted = legs = divergent = V{};
        for (int64_t move = 0; move < run.leaps; move++) {
            V shift = (random.uniform() - 0.5) * (2 * run.size);
            q = position;
            if (run.kind == COORDINATES) q[move % d] += shift;
            else {
                random.normals(p.data(), d), shift /= root(squares(p, p));
                for (int64_t i = 0; i < d; i++) q[i] += shift * p[i];
            }
            V end = potential.at(q.data(), nullptr);
            accepted += accept(end, value - end, false);
        }
        return accepted / double(run.leaps);
    }
};

// Returns the evaluations for each chain, or -1 if the energy was undefined somewhere in the set.
extern "C" int64_t advance(const Target* target, const Run* run) {
    Chains chains(*target, *run);
    const int64_t d = target->dimension, size = target->point_size;
    const bool slopes = run->kind <= REFLECTIVE;
    for (int64_t first = 0; first < run->chains; first += W) {
        const int used = std::min<int64_t>(W, run->chains - first);
        for (int k = 0; k < W; k++)
            for (int64_t i = 0; i < d; i++) chains.position[i][k] = run->position[(first + k % used) * d + i];
        chains.potential.calls = 0, chains.legs = V{};
        chains.value = chains.potential.at(chains.position.data(), slopes ? chains.gradient.data() : nullptr);
        V accepted = V{};
        for (int64_t step = 0; step < run->steps; step++) {
            accepted += slopes ? chains.trajectory() : chains.sweep();
            const V* points = run->points ? chains.potential.points(chains.position.data()) : nullptr;
            for (int k = 0; k < used; k++) {
                run->divergent[(first + k) * run->steps + step] = chains.divergent[k];
                for (int64_t i = 0; i < size && points; i++) run->points[(first + k) * run->stride + step * size + i] = points[i][k];
            }
        }
        for (int k = 0; k < used; k++) {
            const int64_t at = first + k;
            for (int64_t i = 0; i < d; i++)
                run->position[at * d + i] = chains.position[i][k], run->gradient[at * d + i] = chains.gradient[i][k];
            run->value[at] = chains.value[k], run->acceptance[at] = accepted[k], run->legs[at] = chains.legs[k];
            if (chains.potential.undefined[k]) return -1;
        }
    }
    return chains.potential.calls;
}
