// Blackman and Vigna's xoshiro256+. Each step of each chain has a stream of its own, so the draws do not depend on how
// the chains are shared among lanes and threads, or the steps among calls.
#pragma once
#include "lanes.h"

class Random {
    Bits s[4];

    static Bits splitmix(Bits z) {
        z = (z ^ (z >> 30)) * 0xbf58476d1ce4e5b9;
        z = (z ^ (z >> 27)) * 0x94d049bb133111eb;
        return z ^ (z >> 31);
    }

public:
    void start(uint64_t seed, Bits chains, uint64_t step) {
        constexpr uint64_t GOLDEN = 0x9e3779b97f4a7c15;
        Bits z = splitmix(splitmix(seed + chains * GOLDEN) + step * GOLDEN);
        for (Bits& word : s) word = splitmix(z += GOLDEN);
    }

    V uniform() {  // in (0, 1)
        Bits drawn = s[0] + s[3], t = s[1] << 17;
        s[2] ^= s[0], s[3] ^= s[1], s[1] ^= s[2], s[0] ^= s[3], s[2] ^= t;
        s[3] = (s[3] << 45) | (s[3] >> 19);
        return (V)((drawn >> 12) | 0x3ff0000000000000) - (1 - 0x1p-53);
    }

    // Box and Muller's pairs, on a half turn with a random sign.
    void normals(Vector& out) {
        constexpr double SINE[] = {-1. / 121645100408832000, 1. / 355687428096000, -1. / 1307674368000, 1. / 6227020800,
                                   -1. / 39916800, 1. / 362880, -1. / 5040, 1. / 120, -1. / 6, 1};
        for (size_t i = 0; i < out.size(); i += 2) {
            V radius = root(-2 * logarithm(uniform())), angle = (uniform() - 0.5) * M_PI;
            V sine = angle * polynomial(angle * angle, SINE), cosine = root(larger(1 - sine * sine, V{}));
            out[i] = radius * sine;
            if (i + 1 < out.size()) out[i + 1] = pick(uniform() < 0.5, radius, -radius) * cosine;
        }
    }
};
