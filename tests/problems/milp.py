"""Exact best responses to a ReLU network, by a mixed-integer program."""

import math

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp


def milp_response(network, sign, solution, tolerance, seconds=math.inf):
    """A player's least cost on a ReLU network by HiGHS, with a binary for each unit in doubt. None if time runs out."""
    opponent, layers = solution.y_strategy if sign > 0 else solution.x_strategy, network[::2]
    n = opponent.points.shape[1]
    own, other = (slice(0, n), slice(n, None))[::sign]
    limits, binary, rows, cost, offset = [(-1.0, 1.0)] * n, [0] * n, [], {}, 0.0
    for point, weight in zip(opponent.points.numpy(), opponent.weights.tolist()):
        inputs = list(range(n))
        for layer in layers:
            W, b = layer.weight.numpy(), layer.bias.numpy()
            W, b = (W[:, own], b + W[:, other] @ point) if layer is layers[0] else (W, b)
            if layer is layers[-1]:
                cost, offset = cost | dict(zip(inputs, sign * weight * W[0])), offset + sign * weight * b[0]
                break
            ends, outputs = W[..., None] * np.array([limits[at] for at in inputs]), []
            for w, shift, low, high in zip(W, b, ends.min(-1).sum(1) + b, ends.max(-1).sum(1) + b):
                unit, on, drive = len(limits), len(limits) + 1, dict(zip(inputs, -w))
                limits += [(max(low, 0), max(high, 0)), (float(low >= 0), float(high > 0))]
                rows += [(drive | {unit: 1}, shift, np.inf), (drive | {unit: 1, on: -low}, -np.inf, shift - low)]
                rows.append(({unit: 1, on: -high}, -np.inf, 0))
                binary, outputs = [*binary, 0, 1], [*outputs, unit]
            inputs = outputs
    A = sparse.dok_array((len(rows), len(limits)))
    for at, (entries, _, _) in enumerate(rows):
        A[at, list(entries)] = list(entries.values())
    c = np.bincount(list(cost), list(cost.values()), len(limits))
    constraints = LinearConstraint(A.tocsr(), *zip(*(row[1:] for row in rows)))
    options = {"mip_rel_gap": tolerance / max(abs(sign * solution.value - offset), 1e-3), "time_limit": seconds}
    found = milp(c, constraints=constraints, integrality=binary, bounds=Bounds(*zip(*limits)), options=options)
    return found.fun + offset if found.status == 0 else None
