"""A genome-scale flux polytope, E. coli's iJO1366 as the cobra package ships it, against hopsy with its rounding."""

import multiprocessing
import time

import numpy as np

import samplers
from samplers.reports.diagnostics import diagnose

from .report import publish

LIMIT = 420  # seconds, set-up included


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
        return ["ours", f"over {LIMIT}", "", "", ""]
    return row("ours", result.points, seconds - result.seconds, seconds)


def hopsy_rounding(S, bounds):
    import hopsy

    eye = np.eye(len(bounds))
    problem = hopsy.Problem(np.r_[eye, -eye], np.r_[bounds[:, 1], -bounds[:, 0]])
    hopsy.round(hopsy.add_equality_constraints(problem, S, np.zeros(len(S))))


def theirs(S, bounds):
    started = time.perf_counter()
    process = multiprocessing.get_context("spawn").Process(target=hopsy_rounding, args=(S, bounds))
    process.start()
    process.join(LIMIT)
    code = process.exitcode
    process.kill()
    set_up = f"over {LIMIT}" if code is None else "failed" if code else time.perf_counter() - started
    return ["hopsy, its rounding alone", set_up, "", "", ""]


def main():
    given = constraints()
    header = ["Sampler", "Set-up, s", "In all, s", "Lowest ESS", "Highest R-hat"]
    publish("fluxes", header, (side(*given) for side in (ours, theirs)))
