"""A genome-scale flux polytope, E. coli's iJO1366 as the cobra package ships it."""

import time

import numpy as np

import samplers
from samplers.reports.diagnostics import diagnose

from .report import publish

LIMIT = 240  # seconds, set-up included


def constraints():
    import cobra

    model = cobra.io.load_model("iJO1366")
    return cobra.util.create_stoichiometric_matrix(model), np.array([reaction.bounds for reaction in model.reactions])


def row(name, points, set_up, seconds):
    moving = points.std((0, 1)) > 1e-9
    ess, r_hat = diagnose(points[..., moving])
    return [name, set_up, seconds, float(ess.min()), f"{r_hat.max():.2f}"]


def ours(S, bounds):
    started = time.perf_counter()
    space = samplers.Polytope(None, None, S, np.zeros(len(S)), bounds)
    left = LIMIT - (time.perf_counter() - started)
    result = samplers.sample(None, space, chains=16, draws=2000, seed=0, compile=True, max_seconds=left)
    seconds = time.perf_counter() - started
    if result.points.shape[1] < 8:
        return [result.kernel, f"over {LIMIT}", "", "", ""]
    return row(result.kernel, result.points, seconds - result.seconds, seconds)


def main():
    header = ["Kernel", "Set-up, s", "In all, s", "Lowest ESS", "Highest R-hat"]
    publish("fluxes", header, [ours(*constraints())])
