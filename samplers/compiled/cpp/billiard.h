// Straight flight that is mirrored at a polytope's faces A q < b, as `_fly` in `kernels/integrators.py`.
//
// A bounce off face f changes every face's rate of approach by a multiple of row f of the table A A′. So a leg costs
// one pass over the faces, and the position and momentum are brought up to date only at the end.
#pragma once
#include <numeric>

#include "linear.h"

// The rows of A have length 1. `cosines` may be null; its rows are padded with zeros to `stride`.
struct Faces {
    const double *A, *b, *cosines;
    int64_t count, stride, most_legs;
};

class Billiard {
    static constexpr int CHUNK = 4;  // vectors, that are tested at once for a face within reach
    static constexpr int FEW_FACES = 128;  // for which that test saves nothing
    static constexpr int64_t TAG = (1 << 22) - 1;  // the last bits of a number, which carry a face's index
    const Faces& faces;
    const int64_t m, d;
    Vector heights, approaches, turns, shifts;  // A q, A p and the bounces' sums: a vector of chains for each face
    Vector slack, rate, row;  // one chain's, as vectors of faces

    // Bring the slacks and rates past the last leg and its bounce. Gives the first face within `left`, or −1.
    int64_t next_face(double flown, double kick, const double* cosines, double left) {
        Mask lane;
        for (int k = 0; k < W; k++) lane[k] = k;
        V urgency = V{};  // the largest rate / slack so far, tagged
        V *s = slack.data(), *r = rate.data();
        double horizon = left, most = 0;
        auto settle = [&] { for (int k = 0; k < W; k++) most = std::max(most, double(urgency[k])); };
        for (int64_t first = 0, end = slack.size(); first < end; first += CHUNK) {
            V room = all(1), cosine;
            for (int64_t k = first; k < first + CHUNK; k++) {
                std::memcpy(&cosine, cosines + k * W, sizeof cosine);
                V near = s[k] = larger(s[k] - flown * r[k], all(1e-150)), fast = r[k] -= kick * cosine;
                room = smaller(room, near - horizon * fast);
            }
            if (m > FEW_FACES && !any(room < 0)) continue;
            for (int64_t k = first; k < first + CHUNK; k++)
                urgency = larger(urgency, (V)(((Mask)(r[k] / s[k]) & ~TAG) | (lane + k * W)));
            if (m > FEW_FACES) settle(), horizon = std::min(horizon, 1 / most);
        }
        settle();
        int64_t tagged;
        std::memcpy(&tagged, &most, sizeof tagged);
        return most * left > 1 ? tagged & TAG : -1;
    }

    const double* cosines_of(int64_t face) {
        if (faces.cosines) return faces.cosines + face * faces.stride;
        double* cosines = (double*)row.data();
        for (int64_t f = 0; f < m; f++) cosines[f] = std::inner_product(faces.A + f * d, faces.A + (f + 1) * d, faces.A + face * d, 0.0);
        return cosines;
    }

    // One chain's legs, for a signed duration. Each chain stops when it is done, so none waits for another.
    int64_t legs_of(int chain, double duration) {
        double *s = (double*)slack.data(), *r = (double*)rate.data();
        const double sign = duration < 0 ? -1 : 1, *cosines = (double*)row.data();
        for (int64_t f = 0; f < m; f++) s[f] = faces.b[f] - heights[f][chain], r[f] = sign * approaches[f][chain];
        double left = sign * duration, flown = 0, kick = 0;
        int64_t legs = 1;
        for (int64_t face; legs <= faces.most_legs && (face = next_face(flown, kick, cosines, left)) >= 0; legs++) {
            flown = std::min(s[face] / r[face], left);
            left -= flown;
            kick = 2 * r[face];
            cosines = cosines_of(face);
            turns[face][chain] -= sign * kick, shifts[face][chain] -= kick * left;
        }
        return legs;
    }

public:
    Billiard(const Faces& faces, int64_t dimension)
        : faces(faces), m(faces.count), d(dimension), heights(m), approaches(m), turns(m), shifts(m),
          slack(faces.stride / W, all(1)), rate(slack.size()), row(slack.size()) {}

    // Gives the number of legs, which is over `most_legs` if the flight was given up.
    V fly(Vector& q, Vector& p, V duration) {
        V legs = V{};
        clear(heights), clear(approaches), clear(turns), clear(shifts);
        add_product(faces.A, m, d, q.data(), heights.data()), add_product(faces.A, m, d, p.data(), approaches.data());
        for (int k = 0; k < W; k++) legs[k] = duration[k] ? legs_of(k, duration[k]) : 0;
        add_scaled(q, duration, p);
        add_transposed(faces.A, m, d, shifts.data(), q.data()), add_transposed(faces.A, m, d, turns.data(), p.data());
        return legs;
    }
};
