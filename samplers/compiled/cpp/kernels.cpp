// The library's entry points. Chains go in groups of one vector, which threads take in turn.
#include <atomic>
#include <chrono>
#include <thread>

#include "hit_and_run.h"
#include "hmc.h"
#include "nuts.h"

enum Outcome { DONE = 0, UNDEFINED = 1, NO_MEMORY = 2, OUT_OF_TIME = 4 };

// Chains `first` to `first + count`, through all the steps. Spare lanes repeat a chain.
static void advance_group(Chains& chains, NoUTurn& nuts, const Target& target, int64_t first, int count) {
    const Run& run = chains.run;
    const int64_t d = target.dimension, size = target.point_size;
    State& state = chains.state;
    Bits ids;
    for (int k = 0; k < W; k++) {
        ids[k] = first + k % count, chains.used[k] = -(k < count);
        for (int64_t i = 0; i < d; i++) state.position[i][k] = run.position[ids[k] * d + i];
    }
    state.value = chains.potential.at(state.position, run.kind <= NUTS ? &state.gradient : nullptr);
    chains.evaluations = V{};
    Info info = {};
    V accepted = V{};
    for (int64_t step = 0; step < run.steps; step++) {
        chains.random.start(run.seed, ids, run.first_step + step);
        info = run.kind == HMC ? hmc_step(chains) : run.kind == NUTS ? nuts.step() : hit_and_run_step(chains);
        accepted += info.acceptance;
        const V* points = run.points ? chains.potential.points(state.position) : nullptr;
        for (int k = 0; k < count; k++) {
            run.divergent[ids[k] * run.steps + step] = info.divergent[k];
            for (int64_t i = 0; i < size && points; i++) run.points[ids[k] * run.stride + step * size + i] = points[i][k];
        }
    }
    for (int k = 0; k < count; k++) {
        const int64_t at = ids[k];
        for (int64_t i = 0; i < d; i++) run.position[at * d + i] = state.position[i][k], run.gradient[at * d + i] = state.gradient[i][k];
        run.value[at] = state.value[k], run.acceptance[at] = accepted[k];
        run.depth[at] = info.depth[k], run.evaluations[at] = chains.evaluations[k];
    }
}

extern "C" int64_t advance(const Target* target, const Faces* faces, const Run* run) {
    // A billiard flies one chain at a time, so it is worth leaving lanes empty to use every thread.
    const int64_t each = faces->count ? std::min<int64_t>(W, (run->chains + run->threads - 1) / run->threads) : W;
    std::atomic<int64_t> next(0), outcome(DONE);
    const auto started = std::chrono::steady_clock::now();
    auto work = [&] {
        try {
            Chains chains(*target, *faces, *run);
            NoUTurn nuts(chains);
            for (int64_t first; (first = next.fetch_add(each)) < run->chains;) {
                if (std::chrono::duration<double>(std::chrono::steady_clock::now() - started).count() > run->seconds) {
                    outcome |= OUT_OF_TIME;
                    break;
                }
                chains.potential.undefined = Mask{};
                advance_group(chains, nuts, *target, first, std::min(each, run->chains - first));
                if (any(chains.potential.undefined & chains.used)) outcome |= UNDEFINED;
            }
        } catch (const std::bad_alloc&) {
            outcome |= NO_MEMORY;
        }
    };
    std::vector<std::thread> helpers;
    try {
        for (int64_t at = 1; at < run->threads && at * each < run->chains; at++) helpers.emplace_back(work);
    } catch (const std::exception&) {  // the threads that did start take the rest
    }
    work();
    for (std::thread& helper : helpers) helper.join();
    return outcome;
}

// The widest vectors, in numbers, that this processor and its operating system can run.
extern "C" int64_t widest() {
#if defined(__x86_64__)
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq")) return 8;
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return 4;
#endif
    return 2;
}

// Of the sources, so that a build of older ones is never run.
extern "C" int64_t stamp() { return STAMP; }
