"""Place heaters along a rod against the worst draught, when all that one has is a NumPy simulator and two tests."""

import numpy as np

import rfp_torch as rfp

CELLS, STEPS, TARGET = 48, 300, 0.2
PLACES = np.linspace(0, 1, CELLS)
HEATERS = np.exp(-np.square((PLACES - np.linspace(0.1, 0.9, 4)[:, None]) / 0.08))
DRAUGHTS = np.exp(-np.square((PLACES - np.linspace(0.15, 0.85, 3)[:, None]) / 0.15))


def temperatures(source):
    """The heat equation by explicit steps, with both ends held at 0. It takes a few milliseconds."""
    heat = np.zeros(CELLS)
    for _ in range(STEPS):
        heat[1:-1] += 0.4 * np.diff(heat, 2) + 2e-3 * source[1:-1]
    return heat


def cost(power, draught):
    """The mean shortfall of warmth, which counts for more where the draught chills, plus the fuel.

    The equation is linear, so this is convex in the power and concave in the draught.
    """
    warmth, chill = temperatures(np.asarray(power) @ HEATERS), temperatures(np.asarray(draught) @ DRAUGHTS)
    shortfall = np.logaddexp(0, 20 * (TARGET - warmth)) / 20
    return float(np.mean(shortfall * (1 + 10 * chill)) + 0.02 * np.sum(np.square(np.asarray(power))))


def sets():
    supply = rfp.MembershipOracle(lambda power: (power >= 0).all() and power.sum() <= 2, [0.3] * 4, radius=2)
    weather = rfp.MembershipOracle(lambda wind: (wind >= 0).all() and wind @ wind <= 1, [0.3] * 3, radius=1)
    return supply, weather


if __name__ == "__main__":
    solution = rfp.solve(cost, *sets(), method="cutting_plane", eps=1e-4, seed=0)
    print(solution)
    print(f"{solution.evaluations} runs of the simulator")
