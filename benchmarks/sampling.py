"""The lowest effective sample size a second over the coordinates, against Pyro's NUTS and hopsy."""

import sys
import time

import numpy as np
import pyro
import torch
from pyro.infer import MCMC, NUTS
from scipy.optimize import linprog
from torch.distributions import biject_to, constraints

import samplers
from rfp_torch.formats.ine import read_ine
from samplers.reports.diagnostics import diagnose
from tests.problems import DATA

from .report import publish, timed

CHAINS = (64, 512)


def ours(energy, space):
    """ESS a second and seconds of warm-up, for each number of chains."""
    results = [samplers.sample(energy, space, chains=chains, draws=500, compile=False, seed=0) for chains in CHAINS]
    return results[0].kernel, [(float(result.ess.min()) / result.seconds, result.warmup_seconds) for result in results]


def pyro_nuts(energy, n):
    """Under torch's own stick-breaking map, as a Pyro model with a simplex latent would run."""
    transform, marks = biject_to(constraints.simplex), []

    def potential(params):
        point = transform(params["z"])
        return energy(point) - transform.log_abs_det_jacobian(params["z"], point)

    def hook(kernel, samples, stage, step):
        marks.append(time.perf_counter())

    pyro.set_rng_seed(0)
    start = {"z": torch.zeros(n - 1, dtype=torch.float64)}
    mcmc = MCMC(NUTS(potential_fn=potential), 1000, 300, start, hook_fn=hook, disable_progbar=True)
    mcmc.run()
    ess = diagnose(transform(mcmc.get_samples()["z"])[None])[0].min()
    return float(ess) / (marks[-1] - marks[299]), marks[299] - marks[0]


def hopsy_walk(A, b, least_ess=lambda points: float(diagnose(points)[0].min())):
    """Rounded coordinate hit-and-run, at the best of three thinnings."""
    import hopsy

    def prepare():
        problem = hopsy.round(hopsy.Problem(A, b))
        # Its own centre fails on the Birkhoff polytopes, so one LP finds the same point.
        rows = np.c_[problem.A, np.linalg.norm(problem.A, axis=1)]
        start = linprog(-np.eye(d + 1)[-1], rows, problem.b, bounds=(None, None)).x[:-1]
        chain = hopsy.MarkovChain(problem, hopsy.UniformCoordinateHitAndRunProposal, start)
        hopsy.sample(chain, rng, n_samples=50, thinning=d * d)
        return chain

    d, rng = A.shape[1], hopsy.RandomNumberGenerator(0)
    (warm_up, chain), rates = timed(prepare), []
    for thinning in (d, d * d // 4, d * d):
        seconds, (_, draws) = timed(
            hopsy.sample, chain, rng, n_samples=max(2000, 10**7 // d // thinning), thinning=thinning
        )
        rates.append(least_ess(torch.from_numpy(draws)) / seconds)
    return max(rates), warm_up


def row(name, kernel, figures, peer, theirs):
    cells = [cell for rate, warm_up in figures for cell in (rate, warm_up, rate / theirs[0])]
    return [name, kernel, peer, *theirs, *cells]


def rows():
    for d in (10, 50):
        weights = torch.linspace(0, 3 * d, d + 1, dtype=torch.float64)
        energies = {
            "Dirichlet(3)": lambda z: -2 * z.log().sum(-1),
            "tilted quadratic": lambda z, w=weights: z @ w + len(w) ** 2 * z.square().sum(-1) / 2,
        }
        for name, energy in energies.items():
            yield row(f"{name}, d = {d}", *ours(energy, samplers.Simplex(d + 1)), "Pyro", pyro_nuts(energy, d + 1))
    for d in (10, 50):
        A, b = np.r_[-np.eye(d), np.ones((1, d))], np.eye(d + 1)[-1]
        theirs = hopsy_walk(A, b)
        yield row(f"uniform `Simplex`, d = {d}", *ours(None, samplers.Simplex(d + 1)), "hopsy", theirs)
        yield row("the same as a `Polytope`", *ours(None, samplers.Polytope(A, b)), "hopsy", theirs)
    for name in ("birk10", "polytope_e_coli"):
        path = DATA / "polytopes" / f"{name}.ine"
        if not path.exists():
            print(f"{path} is absent, so it is left out", file=sys.stderr)
            continue
        A, b, _, _ = read_ine(path)
        yield row(f"uniform `{name}`", *ours(None, samplers.Polytope(A, b)), "hopsy", hopsy_walk(A, b))


def main():
    columns = [cell for chains in CHAINS for cell in (f"{chains} chains, ESS/s", "warm-up, s", "ratio")]
    publish("sampling", ["Target", "Kernel", "Peer", "Peer, ESS/s", "warm-up, s", *columns], rows())
