"""A genome-scale flux polytope, E. coli's iJO1366 as the cobra package ships it, against hopsy."""

import multiprocessing
import time

import numpy as np
import torch

import samplers
from samplers.reports.diagnostics import diagnose

from .compiled import least_ess
from .report import publish, timed

CHAINS, DRAWS = 4, 2000
LIMIT = 120  # seconds that hopsy gets for its rounding, and again for its draws


def constraints():
    import cobra

    model = cobra.io.load_model("iJO1366")
    return cobra.util.create_stoichiometric_matrix(model), np.array([reaction.bounds for reaction in model.reactions])


def row(name, points, set_up, seconds):
    moving = points[..., points.std((0, 1)) > 1e-9]
    return [name, set_up, seconds, least_ess(moving), f"{diagnose(moving)[1].max():.3f}"]


def hopsys(A, b, basis, results):
    """It is handed the affine hull and an interior point, and rounds the body itself."""
    import hopsy

    set_up, problem = timed(lambda: hopsy.round(hopsy.Problem(A, b, starting_point=np.zeros(len(basis)))))
    results.put(set_up)
    chains = [hopsy.MarkovChain(problem, hopsy.UniformCoordinateHitAndRunProposal) for _ in range(CHAINS)]
    generators, parts = [hopsy.RandomNumberGenerator(0, at) for at in range(CHAINS)], []
    started = time.perf_counter()
    while time.perf_counter() < started + LIMIT:
        parts.append(hopsy.sample(chains, generators, n_samples=20, thinning=20 * len(basis))[1])
    points = torch.from_numpy(np.concatenate(parts[len(parts) // 10 :], 1) @ basis)
    results.put(row("hopsy", points, set_up, set_up + time.perf_counter() - started))


def rows(S, bounds):
    started = time.perf_counter()
    space = samplers.Polytope(None, None, S, np.zeros(len(S)), bounds)
    result = samplers.sample(None, space, chains=CHAINS, draws=DRAWS, seed=0)
    seconds = time.perf_counter() - started
    yield row("ours", result.points, seconds - result.seconds, seconds)

    (A, b), context = space.faces(), multiprocessing.get_context("spawn")
    results, body = context.SimpleQueue(), (A @ space.basis.T, b - A @ space.center, space.basis)
    peer = context.Process(target=hopsys, args=(*(part.numpy() for part in body), results))
    peer.start()
    peer.join(LIMIT)
    if results.empty():
        yield ["hopsy", f"over {LIMIT}" if peer.is_alive() else "failed", "", "", ""]
    else:
        results.get()
        yield results.get()
    peer.kill()


def main():
    publish(
        "fluxes", ["Sampler", "All but the draws, s", "In all, s", "Lowest ESS", "Highest R-hat"], rows(*constraints())
    )
